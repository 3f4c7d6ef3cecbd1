"""The O-RAN integers in a result file of `cfquant design`, or in one of `oran.write_integers`."""

import math

import numpy as np
import torch
from torch import Tensor

from cfquant.files import results
from cfquant.files.lazy_array import Stored, Variables
from cfquant.files.reading import stored_count
from cfquant.fronthaul.oran.weights import MOST_WIDTH, Weights

_GRID = ("bundle", "subcarriers", "per_prb", "full_scale")
_DAMAGED = "the file is damaged: its O-RAN weights do not fit together"


def weight_arrays(weights: Weights) -> dict[str, Tensor]:
    """The file's arrays for some samples."""
    return {
        "mantissa": weights.mantissa.short(),
        "exponent": weights.exponent.byte(),
        "width": weights.width.byte(),
    }


def weight_settings(weights: Weights) -> dict[str, int]:
    """Those that all samples share."""
    return {name: getattr(weights, name) for name in _GRID}


def weight_shape(variables: Variables) -> tuple[int, ...]:
    """(S, B, L, N, K) of a file that has a `mantissa`."""
    if stored_count(variables, "format_version") not in results.VERSIONS:
        raise ValueError("the file's format_version is missing, or too new here")
    shape = variables["mantissa"].shape
    if len(shape) != 6 or shape[-1] != 2 or 0 in shape:
        raise ValueError(_DAMAGED)
    return shape[:-1]


def read_weights(variables: Variables, rows: slice) -> Weights:
    """A range of the file's samples."""
    samples, bundles, aps, antennas, layers = weight_shape(variables)
    grid = {name: stored_count(variables, name) or 0 for name in _GRID}
    power = variables.get("power") or variables.get("ap_power")
    if not (
        all(grid.values()) and power and power.size in (1, aps, samples * aps)
    ) or bundles != math.ceil(grid["subcarriers"] / grid["bundle"]):
        raise ValueError(_DAMAGED)
    mantissa, exponent, width = (
        _integers(variables.get(name), (samples, *own), rows)
        for name, own in (
            ("mantissa", (bundles, aps, antennas, layers, 2)),
            ("exponent", (bundles, aps, layers)),
            ("width", (aps, layers)),
        )
    )
    if (width < 0).any() or (exponent < 0).any() or (exponent + width[:, None] > MOST_WIDTH).any():
        raise ValueError("the file is damaged: a width or an exponent is out of range")
    half = (2**width // 2)[:, None, :, None, :, None]
    if ((mantissa < -half) | (mantissa > (half - 1).clamp(min=0))).any():
        raise ValueError("the file is damaged: a mantissa does not fit its width")
    powers = torch.from_numpy(power.whole().real.astype(float)).reshape(-1, min(power.size, aps))
    powers = powers.expand(samples, aps)[rows]
    if not ((powers > 0) & powers.isfinite()).all():
        raise ValueError("the file is damaged: its power is not finite and above 0")
    return Weights(mantissa=mantissa, exponent=exponent, width=width, power=powers, **grid)


def _integers(array: Stored | None, shape: tuple[int, ...], rows: slice) -> Tensor:
    """MATLAB may have dropped last axes of size one, and made doubles of the integers."""
    if array is None or array.is_complex or (array.shape + (1,) * 6)[:6] != (shape + (1,) * 6)[:6]:
        raise ValueError(_DAMAGED)
    values = array.rows(rows).astype(float)
    if not ((abs(values) <= 2**MOST_WIDTH) & (values == np.rint(values))).all():
        raise ValueError("the file is damaged: its O-RAN weights are not all small whole numbers")
    return torch.from_numpy(values.astype(np.int64)).reshape(-1, *shape[1:])
