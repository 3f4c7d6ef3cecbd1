"""The released weights give the designs that they gave when the kernel ran them, at a813435."""

import json
from pathlib import Path

import pytest
import torch

from cfquant import Unrolled
from tests.options import with_options
from tests.support import UNIT, rayleigh

STORED = Path(__file__).with_name("stored_designs.json")
CHANNEL = 10 * rayleigh(3, 6, 5, 2)
NETWORKS = [(quantizer, "sum-rate", 1) for quantizer in ("fixed", "matched")]
NETWORKS += [(x, y, n) for x, _, _ in NETWORKS for y in ("sum-rate", "fair") for n in (2, 3)]


def problems(generation):
    for option in ("plain", "bits", "all"):
        channel, budget, keywords = with_options(CHANNEL, 130, option)
        left_out = {"objective", "antenna_power" if generation < 3 else None}
        yield option, channel, budget, {x: y for x, y in keywords.items() if x not in left_out}
    yield "soft", CHANNEL, 130, UNIT | {"softness": 0.5}
    yield "mixed budgets", CHANNEL, torch.tensor([130, 700, 30]), UNIT
    yield "under a bit a user", CHANNEL, torch.tensor([7, 11, 13]), UNIT
    yield "only caps", CHANNEL, None, UNIT | {"ap_budget": 26}
    if generation == 3:
        band = CHANNEL.unsqueeze(1) + rayleigh(3, 5, 6, 5, 2, seed=1)
        yield "bundles", band, 130, UNIT | {"bundle": 3}
        yield "streams", CHANNEL, 130, UNIT | {"user_antennas": 2, "streams": 2}


@torch.no_grad()
def fingerprints(quantizer, objective, generation):
    """For each problem, one random projection of all of its design."""
    network, found = Unrolled.pretrained(quantizer, objective=objective, generation=generation), {}
    for name, channel, budget, keywords in problems(generation):
        design = network(channel, budget, **keywords)
        parts = (design.precoder, design.bits, design.eta, design.gain, design.objective)
        found[name] = sum(float((x * rayleigh(*x.shape, 1)[..., 0]).real.sum()) for x in parts)
    return found


@pytest.mark.parametrize("network", NETWORKS, ids=str)
def test_designs_are_as_stored(network):
    stored = json.loads(STORED.read_text())["{}-{}-{}".format(*network)]
    assert fingerprints(*network) == pytest.approx(stored, abs=1e-4)
