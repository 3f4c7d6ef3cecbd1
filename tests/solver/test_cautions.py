"""A limit that shows in the problem is said, once, and an ordinary problem hears nothing."""

import pytest
import torch

import cfquant
from cfquant import steps
from cfquant.solver import cautions
from tests.support import PAPER, UNIT, paper_channels, rayleigh


@pytest.fixture
def said(caplog):
    cautions._say.cache_clear()
    return lambda: [x for x in caplog.messages if x.startswith("The shaped model")]


@pytest.mark.parametrize(
    ("shape", "decibels", "more", "words"),
    [
        ((16, 2, 2), 40, {}, "outnumber"),
        ((3, 1, 8), 40, {}, "one AP"),
        ((1, 16, 1), -10, {}, "one user"),
        ((3, 4, 2), 70, {"quantizer": "matched"}, "above 62 dB"),
        ((3, 4, 2), 10, {"bits": torch.ones(4, 3)}, "bit map"),
        ((6, 3, 4, 2), 10, {"bundle": 3}, "bundles"),
        ((100, 2, 2), 0, {}, "100 users"),
    ],
)
def test_a_weak_region_is_named_once(shape, decibels, more, words, said):
    channel = (
        rayleigh(6, *shape[-3:]).expand(2, *[-1] * 4) if "bundle" in more else rayleigh(2, *shape)
    )
    noise = shape[-2] * shape[-1] / 10 ** (decibels / 10)
    for _ in range(2):
        budget = None if "bits" in more else 64
        steps.start(channel, budget, model="shaped", power=1, noise=noise, **more)
    (message,) = said()
    assert words in message


def test_the_layer_says_it_too_but_only_there(said):
    layer = cfquant.BCD(1, model="shaped")
    layer(paper_channels(2), 1024, **PAPER)
    layer(rayleigh(2, 16, 2, 2), 64, **UNIT)  # crowded, but at a low SNR
    cfquant.BCD(1)(rayleigh(2, 16, 2, 2), 64, power=1, noise=1e-4)
    assert said() == []
    layer(rayleigh(1, 16, 2, 2)[0], 64, power=1, noise=1e-4)
    assert len(said()) == 1


def test_the_hardening_bound_warns_of_free_phases():
    channel = rayleigh(100, 2, 2, 2)[None]
    with pytest.warns(UserWarning, match="shaped leaves the phase") as caught:
        cfquant.compare({"a": "bcd", "b": "shaped"}, channel, [16], hardening=True, **UNIT)
    assert len(caught) == 1


@pytest.mark.parametrize(("objective", "is_told"), [("sum-rate", True), ("fair", False)])
def test_the_report_says_how_to_serve_all(objective, is_told, cli):
    torch.save(paper_channels(2), "h.pt")
    words = "--axes", "sample user ap antenna", "--power", "2W", "--noise", "-92dBm"
    words += "--budget", 256, "--method", f"shaped+{objective}"
    assert ("--objective fair" in cli("design", "h.pt", *words)[1]) == is_told
