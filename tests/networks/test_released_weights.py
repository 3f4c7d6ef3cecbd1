"""The released weights, on channels that training never drew."""

import pytest
import torch

from cfquant import BCD, Unrolled
from cfquant.networks import weight_files
from tests.support import PAPER, ROOT, paper_channels, user_se

BUDGETS = torch.tensor([[512], [1024], [2048]])


def merit(layer, channel, budget, objective):
    with torch.no_grad():
        se = user_se(channel, layer(channel, budget, **PAPER), PAPER["noise"]).flatten(-2)
    return se.mean(-1) if objective == "sum-rate" else (se + 0.01).log().mean(-1).exp()


@pytest.mark.parametrize("name", weight_files.RELEASED)
def test_they_are_trained_and_hold_their_place(name):
    model, quantizer, objective = name.split("-", 2)
    own = {"model": model, "objective": objective}
    network, channel = Unrolled.pretrained(quantizer, **own), paper_channels(48)
    assert network.settings() == Unrolled(quantizer=quantizer, **own).settings()
    assert network.head.output.weight.any()
    assert f"train/{name}.yaml" in (ROOT / "checkpoints" / f"{name}.md").read_text()

    ours, exact = (
        merit(one, channel.expand(3, -1, -1, -1, -1), BUDGETS, objective)
        for one in (network, BCD(quantizer=quantizer, **own))
    )
    least = 0.99 if model == "shaped" else {"fixed": 1.15, "matched": 1.02}[quantizer]
    assert (ours > least * exact).all()


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_they_serve_more_users_than_training_had(quantizer):
    channel = paper_channels(4, users=48, aps=24, antennas=4)
    layers = Unrolled.pretrained(quantizer), BCD(model="shaped", quantizer=quantizer)
    ours, exact = (merit(one, channel, 4608, "sum-rate") for one in layers)
    assert ours > 0.985 * exact


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantizer": "other"}, "quantizer"),
        ({"objective": "max-min"}, "objective"),
        ({"model": "other"}, "model"),
        ({"generation": 4}, "1, 2 or 3"),
        ({"generation": 3, "model": "shaped"}, "paper's model"),
    ],
)
def test_weights_that_do_not_exist_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Unrolled.pretrained(**arguments)
