"""Version 4 of the weight files, with our head and with a user's."""

import pytest
import safetensors.torch
import torch

from cfquant import Quantizer, Unrolled
from cfquant.networks import weight_files
from cfquant.networks.head import FEATURES, OUTPUTS, GraphHead
from cfquant.training import Learner
from tests.support import FORMATS
from tests.training.ddp_probe import small_data, trainer


class Mine(torch.nn.Linear):
    def __init__(self):
        super().__init__(len(FEATURES), len(OUTPUTS))


def same(one, other):
    assert one.settings() == other.settings()
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("head", [Mine, lambda: GraphHead(5)])
def test_another_head_must_be_given_again(head, tmp_path):
    network = Unrolled(2, head=head(), quantizer=Quantizer.uniform(), objective="fair").double()
    network.save(path := tmp_path / "w.safetensors")
    same(Unrolled.load(path, head=head()), network)
    with pytest.raises(ValueError, match=r"head=Mine\(\)" if head is Mine else "do not fit"):
        Unrolled.load(path)
    with pytest.raises(ValueError, match="do not fit its settings and that head"):
        Unrolled.load(path, head=torch.nn.Linear(2, 2))
    with pytest.raises(ValueError, match="cannot take another head"):
        Unrolled.load(FORMATS / "weights_v3.safetensors", head=head())


def test_no_code_that_a_file_names_is_imported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "named_by_a_file.py").write_text("raise SystemExit")
    Unrolled(1, head=Mine()).save(path := tmp_path / "w.safetensors")
    tensors, notes = weight_files.read_state(path)
    safetensors.torch.save_file(
        tensors, other := tmp_path / "o", notes | {"head": "named_by_a_file.Head"}
    )
    with pytest.raises(ValueError, match="a head of your own"):
        Unrolled.load(other)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("head", [None, Mine])
def test_a_checkpoint_gives_its_network_without_the_file_that_it_started_from(head, tmp_path):
    def network():
        return Unrolled(2, model="paper", quantizer="matched", head=head and head())

    network().save(start := tmp_path / "start.safetensors")
    learner, fitter = Learner(network=head and network(), start=str(start)), trainer()
    fitter.fit(learner, small_data())
    fitter.save_checkpoint(path := tmp_path / "last.ckpt")
    start.unlink()
    given = {"network": network()} if head else {}
    same(Learner.load_from_checkpoint(path, **given).network, learner.network)
    if head:
        with pytest.raises(ValueError, match="as network="):
            Learner.load_from_checkpoint(path)
