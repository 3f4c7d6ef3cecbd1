"""Every row of the table of objectives is sound, and works wherever an objective is named."""

import pytest
import torch

import cfquant
from cfquant.problem.objectives import RATE_OBJECTIVES, SUMS
from tests.support import UNIT, assert_near, assert_same_design, rayleigh

H = rayleigh(4, 4, 3, 2)


@pytest.mark.parametrize("name", SUMS)
def test_its_three_formulas_fit_one_another(name):
    row, rate = RATE_OBJECTIVES[name], torch.linspace(0, 12, 25).double().requires_grad_()
    (slope,) = torch.autograd.grad(row.cost(rate).sum(), rate)
    assert_near(row.log_slope(rate), (-slope).log2(), 1e-9)
    assert_near(row.rate(row.cost(rate)), rate, 1e-9)
    assert row.linear == bool((slope == slope[0]).all())


@pytest.mark.parametrize("name", RATE_OBJECTIVES)
def test_the_kernel_has_the_same_formulas(name):
    designs, gradients = [], []
    for backend in ("kernel", "torch"):
        channel = H.clone().requires_grad_()
        designs.append(cfquant.BCD(3, objective=name, backend=backend)(channel, 70, **UNIT))
        gradients += torch.autograd.grad(designs[-1].objective.sum(), channel)
    assert_same_design(*designs, 1e-8)
    assert_near(*gradients, 1e-7)


@pytest.mark.parametrize("name", [name for name in SUMS if name != "sum-rate"])
@pytest.mark.parametrize(
    ("method", "budget"),
    [
        ("bcd", "budgets"),
        ("shaped", "budgets"),
        ("codec", "budget_bytes"),
        ("band-codec", "block_bytes"),
        ("oran", "block_bytes"),
    ],
)
def test_each_design_gains_by_its_own_objective(method, budget, name):
    channel = rayleigh(8, *[1] * (budget == "block_bytes"), 5, 2, 2)  # more users than antennas
    amounts = {"budgets": [160], "budget_bytes": [40], "block_bytes": [720]}[budget]
    methods = {one: f"{method}+{one}" for one in (name, "sum-rate")}
    result = cfquant.compare(methods, channel, **{budget: amounts}, **UNIT)
    own, other = (RATE_OBJECTIVES[name].merit(se).mean() for se in result.se.values())
    assert own > other
