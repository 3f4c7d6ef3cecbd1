"""What keeps a network from doing worse than the exact algorithm on problems unlike the paper's.

A few thousand weights serve the paper's size well, and most others, but not all. So elsewhere 15
exact iterations are run too, and each sample keeps the design with the higher real SE.
"""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.operators import plans
from cfquant.networks.earlier.layers import is_nowhere
from cfquant.networks.earlier.problem_features import mean_bits, mean_snr
from cfquant.problem.objectives import rate_objective
from cfquant.problem.options import Inputs
from cfquant.problem.plan import WHOLE, Plan
from cfquant.problem.rows import Rows
from cfquant.record import Design
from cfquant.solver.better_design import real_se
from cfquant.support.fields import present
from cfquant.support.tensors import per_sample

_ITERATIONS = 15
_USUAL_SIZES = (range(14, 19), range(14, 19), range(4, 5))  # K, L and N
_USUAL_BITS, _USUAL_SNR = (0.45, 5.0), (22.0, 50.0)  # a coefficient; and in dB


def safeguarded(design: Design, inputs: Inputs, plan: Plan) -> Design:
    """The better of the exact design and a network's, which was started by this plan."""
    doubtful, goal = _is_doubtful(inputs), rate_objective(plan.objective)
    if is_nowhere(doubtful):
        return dataclasses.replace(design, safeguarded=doubtful)
    # The kernel skips a sample with a bad value, so no GPU has to be asked which are doubtful.
    rest = inputs._replace(noise=inputs.noise.where(doubtful, math.nan))
    plan = plan._replace(
        stages=WHOLE, rounds=_ITERATIONS, objective="mse" if goal.linear else plan.objective
    )
    found: dict[str, Any] = plans.run(present(rest), plan)
    del found["objective"]  # the record keeps the network's, which has one entry for each layer
    with torch.no_grad():
        ours, theirs = (
            real_se(one, inputs, Rows()) for one in (design, dataclasses.replace(design, **found))
        )
        # Unless it is linear, a cost is huge for a user whom the exact design does not serve.
        lead = (goal.cost(ours) - goal.cost(theirs)) * (goal.linear | (theirs > 0))
        better = (lead if inputs.priority is None else lead * inputs.priority).sum(-1) > 0
    for name, part in found.items():
        found[name] = part.where(per_sample(better, part.ndim - better.ndim), getattr(design, name))
    return dataclasses.replace(design, **found, safeguarded=better)


def _is_doubtful(inputs: Inputs) -> Tensor:
    sizes = zip(inputs.channel.shape[-3:], _USUAL_SIZES, strict=True)
    untrained = inputs.bits, inputs.ap_budget, inputs.mask, inputs.priority
    usual = all(size in span for size, span in sizes) and all(x is None for x in untrained)
    bits, snr = mean_bits(inputs), mean_snr(inputs)
    return (bits != bits.clamp(*_USUAL_BITS)) | (snr != snr.clamp(*_USUAL_SNR)) | (not usual)
