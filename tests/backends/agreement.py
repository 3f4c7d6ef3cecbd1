"""Problems on which the two back ends must agree, with their gradients."""

import torch

from cfquant.backends.operators import plans
from cfquant.problem.drift import with_drift
from cfquant.problem.normalization import normalize
from cfquant.problem.options import OPTIONS as INPUTS
from cfquant.problem.options import Inputs
from cfquant.problem.plan import BITS, GIVEN, WHOLE, Plan, outputs_of
from cfquant.problem.rows import as_rows
from cfquant.problem.sinr import radiate
from cfquant.support.fields import present
from cfquant.support.tensors import per_sample
from tests.options import uniform, with_options
from tests.support import assert_near, rayleigh

REGIMES = {
    "usual": ((5, 3, 2), 1, 1.7, 1e-9),
    "ample bits": ((3, 2, 4), 1, 10.3, 1e-8),
    "no gain": ((5, 3, 2), 1, 1.7, 1e-9),
    "more users than antennas": ((9, 2, 2), 1, 1.7, 1e-9),
    "100 dB": ((4, 3, 3), 10**4.5, 4.1, 1e-6),
    "crowded at 100 dB": ((8, 2, 2), 10**4.5, 3.1, 1e-4),
    "several tiles": ((19, 5, 4), 1, 1.2, 1e-9),
    "many antennas": ((2, 2, 17), 1, 2.3, 1e-8),
    "small bundle": ((3, 3, 4), 1, 1.7, 1e-9),
    "compressed bundle": ((3, 2, 2), 1, 1.7, 1e-9),
}


BUNDLES = {"small bundle": 3, "compressed bundle": 17}


def problem(regime, option):
    shape, scale, bits, _ = REGIMES[regime]
    channel = rayleigh(3, *shape, seed=11) * scale
    channel, budget, keywords = with_options(channel, bits * channel[0].numel(), option)
    plan = Plan(WHOLE, 1, "torch", keywords.pop("objective", "mse"))
    plan = plan._replace(floored=option in ("max-min", "all"))
    if bundle := BUNDLES.get(regime):  # smooth in two samples, and rough in the last
        drift = rayleigh(3, *shape, seed=12)[:, None] * torch.linspace(0, 1, bundle).view(
            -1, 1, 1, 1
        )
        channel = channel[:, None] + drift
        channel[-1] += rayleigh(bundle, *shape, seed=13)
        keywords["bundle"], plan = bundle, plan._replace(bundle=bundle)
    given = present(with_drift(as_rows(channel, budget, keywords)[0]))
    return {name: part[:, 0] for name, part in given.items()} if bundle else given, plan


def outputs_and_gradients(given, plan):
    leaves = {
        name: tensor.clone().requires_grad_()
        for name, tensor in given.items()
        if GIVEN[name].differentiable
    }
    given = given | leaves
    if plan.stages == BITS:  # the kernel updates G·P, where the reference forms it anew
        channel = normalize(Inputs._make(map(given.get, INPUTS)), True, plan).channel
        given["received"] = radiate(channel, given["precoder"])
    outputs, loss, table = plans.run(given, plan), 0, outputs_of(plan.stages)
    for seed, (name, output) in enumerate(outputs.items()):
        if table[name].differentiable and output.numel():
            if "entries" in given and "rows" in table[name].axes:  # the others are left alone
                counted = torch.arange(output.shape[1]) < 3 * given["entries"].unsqueeze(-1)
                output = output * per_sample(counted, output.ndim - 2)
            parts = torch.view_as_real(output) if output.is_complex() else output
            scale = parts.detach().abs().max().clamp(min=1e-100)
            loss = loss + (parts * (uniform(*parts.shape, seed=seed) - 0.5)).sum() / scale
    found = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    return outputs, dict(zip(leaves, found, strict=True))


def assert_back_ends_agree(given, plan, tolerance):
    outputs, found = outputs_and_gradients(given, plan._replace(backend="kernel"))
    expected, truth = outputs_and_gradients(given, plan._replace(backend="torch"))
    for name in outputs.keys() - {"multipliers"}:
        assert_near(outputs[name], expected[name], tolerance)
    # Each gradient in units of the loss, where one that should cancel is zero to rounding error.
    effects = {name: given[name].abs().max().clamp(min=1e-30) for name in found}
    floor = 1e-4 * max(1, *((truth[name] * effects[name]).abs().max() for name in found))
    for name, gradient in found.items():
        if name == "odds":  # a dropped branch has none
            gradient, truth[name] = gradient * (given[name] > 0), truth[name] * (given[name] > 0)
        error = ((gradient - truth[name]) * effects[name]).abs().max()
        assert error <= tolerance * max((truth[name] * effects[name]).abs().max(), floor), name
