"""A table of large-scale gains, and signs that it holds something else."""

import numpy as np

from cfquant.files.layout import FileLayout

_ABSENT = {"linear": "0", "dB": "-inf", "loss-dB": "inf"}  # by the value of `draw --gains`
_WEAK, _HUGE = -40.0, 40.0  # dB. Between them lie gains that were divided by the noise.


def linear_gains(table: np.ndarray, kind: str, layout: FileLayout) -> tuple[np.ndarray, list[str]]:
    """The power gains for a table (setups, K, L) that `layout` gave, and warnings."""
    array, found = layout.array, [f"{one}; check --axes" for one in layout.contradictions()]
    if np.isnan(table).any():
        where = _first(np.isnan(table))
        raise ValueError(
            f"a gain is NaN{array.gap}: {where}; write {_ABSENT[kind]} for an absent link"
        )
    if kind == "linear" and (table < 0).any():
        raise ValueError(
            f"a gain is {table.min():g}, which is not linear: {_first(table == table.min())}; "
            "try --gains dB"
        )
    with np.errstate(divide="ignore", over="ignore"):
        decibels = {"dB": table, "loss-dB": -table}.get(kind)
        decibels = 10 * np.log10(table) if decibels is None else decibels
        gains = table if kind == "linear" else 10 ** (decibels / 10)
    if (endless := np.isinf(gains)).any():
        raise ValueError(
            f"a gain is infinite: {_first(endless)} is {table[endless][0]:g}; with --gains {kind}, "
            f"write {_ABSENT[kind]} for an absent link"
        )
    known = decibels[np.isfinite(decibels)]
    if not known.size:
        return gains, found
    middle = float(np.median(known))
    if kind == "linear" and (array.units.startswith("dB") or 30 < table.min() <= table.max() < 400):
        found.append("the table looks like losses in dB; if so, give --gains loss-dB")
    elif kind != "linear" and ((table >= 0) & (table < 1)).all():
        found.append("all values are from 0 to 1; if they are not in dB, give --gains linear")
    elif kind != "linear" and middle > _HUGE:
        other = "loss-dB" if kind == "dB" else "dB"
        found.append(f"the median gain is +{middle:.0f} dB; the table may need --gains {other}")
    elif np.percentile(known, 25) < _WEAK:
        for noun, others in (("user", (0, 2)), ("AP", (0, 1))):
            if odd := np.flatnonzero((decibels >= 0).mean(others) >= 0.5).tolist():
                found.append(
                    f"the gains of {noun} {', '.join(map(str, odd[:8]))} (counting from 0) are "
                    "0 dB or more, so they may be positions or stand-ins for absent links; "
                    f"--select leaves some out, and {_ABSENT[kind]} marks an absent link"
                )
    return gains, found


def _first(cells: np.ndarray) -> str:
    setup, user, ap = np.argwhere(cells)[0]
    within = f" in setup {setup}" * (len(cells) > 1)
    return f"that of user {user} and AP {ap}{within} (counting from 0)"
