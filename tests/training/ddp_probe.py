"""Run by `test_training` under torchrun: trains briefly, and saves what each rank saw."""

import lightning
import torch

from cfquant import Scenario
from cfquant.training import Channels, Learner
from tests.own_network import Rescorer


def small_data():
    return Channels(
        Scenario(users=3, aps=3, antennas=2),
        varied=0,
        budgets=[30, 60],
        batch_size=8,
        validation_size=7,
    )


class Recorder(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, learner, batch, index):
        self.seen.append(batch.channel)


def trainer(**settings):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(
        accelerator="cpu",
        max_steps=4,
        limit_train_batches=2,
        **quiet,
        **settings,
    )


if __name__ == "__main__":
    learner, recorder = Learner(layers=2, rounds=1, polish_after=2), Recorder()
    fitter = trainer(strategy="ddp", devices=2, callbacks=[recorder])
    fitter.fit(learner, small_data())
    torch.save(
        (torch.cat(recorder.seen), learner.state_dict(), learner.curves),
        f"rank{fitter.global_rank}.pt",
    )
    for gradient in ("backprop", "evolution"):  # each rank draws other first weights
        learner = Learner(network=Rescorer(), gradient=gradient)
        trainer(strategy="ddp", devices=2).fit(learner, small_data())
        torch.save((learner.state_dict(), learner.ratio), f"{gradient}{fitter.global_rank}.pt")
    # Lightning leaves Gloo's threads running, and one that outlives Python aborts the process.
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
