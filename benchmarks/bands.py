"""What designing for a whole bundle gains over practice, and how much of it survives.

python -m benchmarks.bands [--bands 200] [--city POOL.npz]... [TABLE ...]

A pool's `H` is (user, subcarrier, ap, antenna), as `trace_city.py` writes it.
"""

import argparse
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

import cfquant
from benchmarks import cities
from cfquant.files.tables import markdown

SCENARIO, SUBCARRIERS = cfquant.Scenario(), 96
LEVELS: dict[str, Any] = {"power": SCENARIO.power, "noise": SCENARIO.noise}
WALKING, DRIVING = 3 / 3.6, 30 / 3.6  # m/s
Rows = Iterator[dict[str, str]]


def over_practice(band: Tensor, estimate: Tensor | None = None, **known: Any) -> dict[str, str]:
    """`wmmse` on bundles of two blocks. Both it and practice design from the same estimate."""
    methods = {"practice": "practice", "wmmse": "wmmse"}
    if known:
        methods = {"practice": "practice+trusting", "wmmse": "wmmse", "trusting": "wmmse+trusting"}
    result = cfquant.compare(methods, band, estimate=estimate, bundle=24, **LEVELS, **known)
    weak = [f"{result.se[name].quantile(0.05):.2f}" for name in ("practice", "wmmse")]
    ratios = {name: result.ratio(name, "practice")[0].text(3) for name in methods}
    line = {
        "practice": result.sum_se("practice")[0].text(1),
        "`wmmse`": result.sum_se("wmmse")[0].text(1),
        "ratio": ratios["wmmse"],
        "5% user SE": " → ".join(weak),
    }
    return line | ({"ratio, trusting": ratios["trusting"]} if known else {})


def known_channels(bands: int, pools: list[Path]) -> Rows:
    """Channels that are known exactly on every subcarrier."""
    kinds = {"the scenario": SCENARIO.draw_band(bands, 1, SUBCARRIERS)[:, 0]}
    kinds |= {pool.stem: cities.ray_traced(pool, bands) for pool in pools}
    for name, band in kinds.items():
        zero = (band == 0).all(-1).all(1).float().mean()
        yield {"channels": name, "links zero": f"{zero:.0%}", **over_practice(band)}


def quantized(bands: int, _pools: list[Path]) -> Rows:
    """Btot = 4096 for each bundle of four blocks, with the matched quantizer."""
    band = SCENARIO.draw_band(bands, 1, SUBCARRIERS)[:, 0]
    for update in ("sweep", "joint"):
        whole = f"bcd+sum-rate+matched+{update}"
        methods = {"middle": f"{whole}+middle", "whole": whole}
        result = cfquant.compare(methods, band, [4096], bundle=48, **LEVELS)
        yield {
            "update": update,
            "for the middle": result.sum_se("middle")[0].text(1),
            "for the bundle": result.sum_se("whole")[0].text(1),
            "ratio": result.ratio("whole", "middle")[0].text(3),
        }


def estimated(bands: int, _pools: list[Path]) -> Rows:
    """The scenario's bands as pilots, sparse estimates and ageing leave them."""
    cases: dict[str, dict[str, Any]] = {
        "16 pilots": {"pilots": 16},
        "8 pilots": {"pilots": 8},
        "one estimate a block": {"estimate_every": 12},
        "16 pilots, one estimate a block": {"pilots": 16, "estimate_every": 12},
    }
    for speed in (WALKING, DRIVING):
        cases |= {_age(speed, lag): {"speed": speed, "lag": lag} for lag in (1e-3, 5e-3)}
    for name, changes in cases.items():
        drawn = dataclasses.replace(SCENARIO, **changes).draw_estimates(
            bands, 1, SUBCARRIERS, seed=0
        )
        line = over_practice(drawn.channel, drawn.estimate, error_cov=drawn.error_cov)
        yield {"what is known": name, **line}


def on_umi(bands: int, _pools: list[Path]) -> Rows:
    """Sionna's UMi. An old channel is trusted as it is, since no covariance comes with it."""
    for speed in (WALKING, DRIVING):
        first, *later = cities.umi(SCENARIO, bands, SUBCARRIERS, speed, [0, 1e-3, 5e-3])
        if speed == WALKING:
            yield {"what is known": "everything", **over_practice(first)}
        for lag, band in zip((1e-3, 5e-3), later, strict=True):
            yield {"what is known": _age(speed, lag), **over_practice(band, first)}


def _age(speed: float, lag: float) -> str:
    return f"{1000 * lag:g} ms ago, at {3.6 * speed:g} km/h"


TABLES = {"known": known_channels, "quantized": quantized, "estimated": estimated, "umi": on_umi}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)} (all)")
    parser.add_argument("--bands", type=int, default=200, help="in each row (200)")
    parser.add_argument("--city", type=Path, action="append", default=[], help="a ray-traced pool")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)!r}")
    for name in options.tables or TABLES:
        rows = list(TABLES[name](options.bands, options.city))
        print(f"\n{TABLES[name].__doc__}\n")
        print(markdown(list(rows[0]), [list(row.values()) for row in rows]), flush=True)


if __name__ == "__main__":
    main()
