"""Against the results of a separate float64 implementation."""

import pytest
import torch

import cfquant
from tests.support import FIELDS, GOLDEN, PAPER, assert_near, golden, paper_channels, sum_se


def levels(case):
    return {"power": case["power"], "noise": case["noise"]}


def test_all_cases_are_present():
    assert len(GOLDEN) == 7


@pytest.mark.parametrize("name", GOLDEN)
def test_double_precision_matches_every_output(name, backend):
    case = golden(name)
    design = cfquant.BCD(backend=backend)(case["channel"], case["budget"], **levels(case))
    assert torch.equal(design.bits, case["bits"].long())
    for field in FIELDS:
        assert_near(getattr(design, field), case[field], 1e-6)
    torch.testing.assert_close(design.eta, case["eta"], rtol=1e-6, atol=0)
    for quantizer in ("fixed", "matched"):
        radiated = cfquant.transmit(design, quantizer)
        assert_near(radiated, case[f"radiated_{quantizer}"], 1e-6)
        se = cfquant.spectral_efficiency(case["channel"], radiated, noise=case["noise"])
        assert_near(se, case[f"se_{quantizer}"], 1e-6)


@pytest.mark.parametrize("name", GOLDEN)
def test_single_precision_gives_the_same_se(name, backend):
    case = golden(name)
    channel = case["channel"].to(torch.complex64)
    design = cfquant.BCD(backend=backend)(channel, case["budget"], **levels(case))
    for quantizer in ("fixed", "matched"):
        se = sum_se(channel, design, case["noise"], quantizer).mean()
        assert_near(se, case[f"se_{quantizer}"].sum(-1).mean(), 0.005)


@pytest.mark.parametrize("method", ["uniform_iterative", "uniform_rzf"])
@pytest.mark.parametrize("name", GOLDEN)
def test_baselines(name, method):
    case = golden(name)
    design = getattr(cfquant, method)(case["channel"], case["budget"], **levels(case))
    if f"{method}_precoder" in case:
        assert_near(design.precoder, case[f"{method}_precoder"], 1e-6)
    else:
        assert not design.bits.any()
        assert not cfquant.transmit(design).any()


@pytest.mark.parametrize(
    ("budget", "fixed", "matched"),
    [(512, 66, 83), (2048, 88, 135), (4096, 101, 156), (8192, 164, 169)],
)
def test_mean_se_agrees_with_the_reference_table(budget, fixed, matched):
    channel = paper_channels(300)
    design = cfquant.BCD()(channel, budget, **PAPER)
    for quantizer, reference in (("fixed", fixed), ("matched", matched)):
        # The reference has a standard error of about 1.
        assert sum_se(channel, design, PAPER["noise"], quantizer).mean() == pytest.approx(
            reference, abs=3
        )
