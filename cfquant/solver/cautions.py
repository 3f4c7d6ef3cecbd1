"""The limits of the shaped model that show in a problem. The logger "cfquant" names each once.

The regions are those of the maps in docs/shaped.md.
"""

import functools
import logging
from collections.abc import Iterator
from typing import Any

import torch

from cfquant.problem.options import Inputs
from cfquant.problem.rows import Rows
from cfquant.support.dispatch import is_unobserved

_LOW_SNR, _HIGH_SNR, _EXTREME_SNR = 0, 30, 62  # dB
_MANY, _CROWD = 16, 100
_SAMPLES = 8  # that the SNR is taken from


def say_limits(inputs: Inputs, rows: Rows, grid: str) -> None:
    """Only for a plain tensor on the CPU, since a GPU would have to wait for the SNR."""
    if is_unobserved(inputs.channel) and inputs.channel.is_cpu and inputs.channel.numel():
        for text in _limits(inputs, rows, grid):
            _say(text)


def _limits(inputs: Inputs, rows: Rows, grid: str) -> Iterator[str]:
    users, (aps, antennas) = rows.users(inputs.channel), inputs.channel.shape[-2:]
    snr, is_fixed = _snr(inputs), grid == "fixed"
    is_crowded = users >= max(aps * antennas, _MANY) or (aps == 1 and users > 1)
    for applies, text in (
        (snr > _EXTREME_SNR, f"can give 20% less SE at an SNR above {_EXTREME_SNR} dB"),
        (
            is_fixed and is_crowded and snr > _HIGH_SNR,
            'can give up to 46% less SE with "fixed" at a high SNR, if there is one AP or the '
            "users outnumber the antennas",
        ),
        (
            is_fixed and users == 1 and aps >= _MANY and snr < _LOW_SNR,
            'can give up to 27% less SE with "fixed" to one user of many APs at a low SNR',
        ),
        (
            is_fixed and inputs.bits is not None,
            'can give up to 20% less SE with "fixed" and a bit map of your own',
        ),
        (rows.bundle > 1, "has no kernel for bundles, and takes many times as long"),
        (users >= _CROWD, f"takes many times as long with {_CROWD} users or more"),
    ):
        if applies:
            yield text


def _snr(inputs: Inputs) -> float:
    """The users' median, in dB, of what all APs together would deliver at full power."""
    first: Any = (slice(_SAMPLES), *[0] * inputs.channel.ndim)[: inputs.channel.ndim - 3]
    with torch.no_grad():
        gains = torch.linalg.vector_norm(inputs.channel[first], dim=(-2, -1)).double().square()
        snr = gains * (inputs.power[first] / inputs.noise[first]).unsqueeze(-1)
        return float(10 * snr.nanmedian().log10())


@functools.cache
def _say(text: str) -> None:
    logging.getLogger("cfquant").warning(
        f"The shaped model {text}. Set it against the paper's model with passes: "
        'BCD(objective="sum-rate", passes=8), or in commands bcd+sum-rate+passes.'
    )
