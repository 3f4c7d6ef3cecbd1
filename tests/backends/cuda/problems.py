"""Each kind of call that reaches the kernel, as `solve(backend, channel, budget, **keywords)`."""

import math
from functools import partial

import torch

import cfquant
from cfquant import steps
from tests.options import uniform, with_options
from tests.support import FIELDS, rayleigh


def exact(backend, channel, budget, objective="mse", update="sweep", shaped=None, **keywords):
    own = {"passes": 2, "breadth": 2, "quantizer": shaped} if shaped else {}
    layer = cfquant.BCD(2, objective=objective, backend=backend, update=update, **own)
    return layer(channel, budget, **keywords)


def stepwise(backend, channel, budget, **keywords):
    """The caller's factors follow from the state, so their gradients count too."""
    state = steps.start(channel, budget, backend=backend, **keywords)
    state = steps.update_gains(state, 1 + state.rate)
    state = steps.update_jointly(state, state.psi.tanh())
    state = steps.update_bits(state, state.bits / 4, softness=0.5)
    state = steps.update_precoder(steps.update_gains(state, 1 + state.rate))
    return steps.finish(steps.update_bits(state))


def stepwise_passes(backend, channel, budget, **keywords):
    state = steps.start(channel, budget, backend=backend, quantizer="matched", **keywords)
    state = steps.round_precoder(state, state.psi.tanh())
    return steps.finish(steps.round_precoder(steps.update_gains(state, 1 + state.rate), breadth=2))


def bundled(backend, channel, budget, **keywords):
    """Sixteen subcarriers, of which the smooth samples count half, and a short bundle of one."""
    turns = torch.linspace(0, 1, 17).view(-1, 1, 1, 1).to(channel)
    band = channel.unsqueeze(1) + turns * _another(channel).unsqueeze(1)
    band[-1, ::2] *= 1.5
    if "error_cov" in keywords:
        keywords["error_cov"] = keywords["error_cov"].unsqueeze(1).expand(*band.shape, -1)
    return exact(backend, band, budget, update="joint", bundle=16, **keywords)


def two_streams(backend, channel, budget, **keywords):
    """Users with two antennas. Their streams must start apart, or they would tie."""
    if "init" in keywords:
        keywords["init"] = torch.cat([keywords["init"], 0.2 * _another(keywords["init"])], -1)
    if "bits" in keywords:
        keywords["bits"] = keywords["bits"].repeat_interleave(2, -1)
    if "error_cov" in keywords:
        keywords["error_cov"] = keywords["error_cov"].repeat_interleave(2, -4)
    rows = torch.stack([channel, _another(channel)], -3).flatten(-4, -3)
    return exact(backend, rows, budget, user_antennas=2, streams=2, **keywords)


def _another(like):
    return rayleigh(*like.shape, seed=12).to(like)


SOLVERS = {
    "sweep": exact,
    "joint": partial(exact, update="joint"),
    "steps": stepwise,
    "bundles": bundled,
    "two streams": two_streams,
    "passes": partial(exact, shaped="fixed"),
    "passes as steps": stepwise_passes,
    "passes on bundles": partial(bundled, shaped="matched"),
}


def fields(design):
    return {name: getattr(design, name) for name in FIELDS}


def with_gradients(solve, backend, inputs):
    """A design's fields, and the gradients of a loss on all of them in every input that has one."""
    leaves = {
        name: torch.as_tensor(value, device=inputs["channel"].device).detach().requires_grad_()
        for name, value in inputs.items()
        if name not in ("bits", "mask", "objective", "known_gain") and value is not None
    }
    found, loss = fields(solve(backend, **inputs | leaves)), 0
    for seed, name in enumerate(("precoder", "gain", "eta", "objective")):
        parts = torch.view_as_real(found[name]) if name == "precoder" else found[name]
        loss = loss + (parts * (uniform(*parts.shape, seed=seed) - 0.5).to(parts)).nansum()
    gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    found |= {f"by {name}": gradient for name, gradient in zip(leaves, gradients, strict=True)}
    return {name: part.detach() for name, part in found.items()}


def problem(shape, option="plain", samples=3, dtype=torch.complex128):
    channel = rayleigh(samples, *shape, seed=11, dtype=dtype)
    channel, budget, keywords = with_options(channel, 1.7 * math.prod(shape), option)
    inputs = {"channel": channel, "budget": budget, **keywords}
    numbers = (name for name in inputs if isinstance(inputs[name], float))
    return inputs | {name: torch.tensor(inputs[name], dtype=torch.float64) for name in numbers}
