"""What keeps a network from doing worse than the exact algorithm on problems unlike the paper's.

A few thousand weights serve the paper's size well, and most others, but not all. So elsewhere 15
exact iterations are run too, and each sample keeps the design with the higher real SE.
"""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from cfquant.core.constants import RATE_FLOOR
from cfquant.core.fields import present
from cfquant.core.options import Inputs
from cfquant.core.plan import WHOLE, Plan
from cfquant.core.rows import Rows
from cfquant.core.tensors import per_sample
from cfquant.ops import bcd, plans
from cfquant.ops.dispatch import is_unobserved
from cfquant.record import Design
from cfquant.verdicts import real_se

_ITERATIONS = 15
_USUAL_SIZES = (range(14, 19), range(14, 19), range(4, 5))  # K, L and N
_USUAL_BITS, _USUAL_SNR = (0.45, 5.0), (22.0, 50.0)  # a coefficient; and in dB


def safeguarded(
    design: Design, inputs: Inputs, figures: Tensor, objective: str, backend: str
) -> Design:
    """The better of a network's design and the exact one. `figures` are its `wide_situation`."""
    doubtful = _is_doubtful(inputs, figures)
    if doubtful.is_cpu and is_unobserved(doubtful) and not doubtful.any():
        return design
    # The kernel skips a sample with a bad value, so no GPU has to be asked which are doubtful.
    rest = inputs._replace(noise=inputs.noise.where(doubtful, math.nan))
    plan = Plan(WHOLE, _ITERATIONS, backend, "fair" if objective == "fair" else "mse")
    found: dict[str, Any] = plans.run(present(rest), plan, bcd.call)
    del found["objective"]  # the record keeps the network's, which has one entry for each layer
    with torch.no_grad():
        ours, theirs = (
            real_se(one, inputs, Rows()) for one in (design, dataclasses.replace(design, **found))
        )
        lead = theirs - ours
        if objective == "fair":  # for the users whom the exact design serves
            lead = ((theirs + RATE_FLOOR) / (ours + RATE_FLOOR)).log() * (theirs > 0)
        better = (lead if inputs.priority is None else lead * inputs.priority).sum(-1) > 0
    for name, part in found.items():
        found[name] = part.where(per_sample(better, part.ndim - better.ndim), getattr(design, name))
    return dataclasses.replace(design, **found)


def _is_doubtful(inputs: Inputs, figures: Tensor) -> Tensor:
    sizes = zip(inputs.channel.shape[-3:], _USUAL_SIZES, strict=True)
    untrained = inputs.bits, inputs.ap_budget, inputs.mask, inputs.priority
    usual = all(size in span for size, span in sizes) and all(x is None for x in untrained)
    bits, snr = (figures[..., 0] + 1).exp2(), 40 + 15 * figures[..., 1]
    return (bits != bits.clamp(*_USUAL_BITS)) | (snr != snr.clamp(*_USUAL_SNR)) | (not usual)
