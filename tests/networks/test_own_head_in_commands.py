"""A command finds a whole `Unrolled` from its head's class and its file of weights."""

from pathlib import Path

import pytest
from torch import nn

import cfquant
from cfquant.networks.head import FEATURES, OUTPUTS
from cfquant.networks.loading import imported
from cfquant.training import Learner


class Head(nn.Sequential):
    def __init__(self, width: int = 4):
        super().__init__(nn.Linear(len(FEATURES), width), nn.Linear(width, len(OUTPUTS)))


class Whole(cfquant.Unrolled):
    def __init__(self):
        super().__init__(2, rounds=1, head=Head())


RECIPE = f"""
model:
  network:
    class_path: cfquant.Unrolled
    init_args:
      layers: 2
      rounds: 3
      quantizer: matched
      head: {{class_path: "{__name__}:Head", init_args: {{width: 7}}}}
data: {{scenario: {{users: 3, aps: 4}}, varied: 0, budgets: [48], validation_size: 4}}
trainer: {{max_steps: 1, logger: false}}
"""


def test_a_recipes_head_comes_back_with_its_arguments(cli):
    Path("mine.yaml").write_text(RECIPE, encoding="utf-8")
    status, output, _ = cli("train", "--config", "mine.yaml", "--out", "run")
    assert (status, "Over the shaped model, which learns nothing" in output) == (0, True)
    network = imported(f"{__name__}:Head:run/best.safetensors")
    assert (network.layers, network.rounds, network.quantizer) == (2, 3, "matched")
    assert network.head[0].out_features == 7
    assert not network.training


@pytest.mark.parametrize("name", ["Head", "Whole"])
def test_weights_from_python_open_by_either_class(name, tmp_path):
    (saved := Whole()).save(tmp_path / "mine.safetensors")
    found = imported(f"{__name__}:{name}:{tmp_path / 'mine.safetensors'}").state_dict()
    assert all(weights.equal(found[key]) for key, weights in saved.state_dict().items())


@pytest.mark.parametrize("other", [{"rounds": 2}, {"quantizer": "matched"}, {"objective": "fair"}])
def test_a_whole_network_must_be_the_one_that_was_trained(other, tmp_path):
    cfquant.Unrolled(2, head=Head(), **{"rounds": 1} | other).save(tmp_path / "mine.safetensors")
    with pytest.raises(ValueError, match=f"are for {next(iter(other))}="):
        imported(f"{__name__}:Whole:{tmp_path / 'mine.safetensors'}")


wide = Head(9)


def test_a_head_with_other_arguments_is_named_by_an_instance(tmp_path):
    cfquant.Unrolled(1, head=Head(9)).save(path := tmp_path / "mine.safetensors")
    with pytest.raises(ValueError, match="MODULE:head:WEIGHTS"):
        imported(f"{__name__}:Head:{path}")
    assert imported(f"{__name__}:wide:{path}").head[0].out_features == 9


@pytest.mark.parametrize("given", [{"network": Whole()}, {"start": "shaped-fixed-sum-rate"}])
def test_a_fair_loss_needs_fair_rounds(given):
    with pytest.raises(ValueError, match="own rounds are for the sum rate"):
        Learner(objective="fair", **given)
