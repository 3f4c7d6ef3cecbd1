"""The LightningModule."""

import math
from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor

from cfquant.baselines import uniform_iterative, uniform_rzf
from cfquant.core.arguments import check_count
from cfquant.core.constants import QUANTIZERS
from cfquant.core.limits import samples_at_once
from cfquant.layer import BCD
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import transmit
from cfquant.record import Design
from cfquant.training.data import Batch
from cfquant.training.estimator import estimate
from cfquant.unrolled import Unrolled

CHECKPOINT_VERSION = 1
LEARNED, EXACT = "learned", "exact, 15 iterations"


class Learner(lightning.LightningModule):
    """Trains an `Unrolled` network for the mean log sum SE that it really achieves, with no labels.

    Args:
        layers: as for `Unrolled`; 5 unless `start` says otherwise.
        quantizer: likewise; "fixed" unless `start` says otherwise.
        learn: likewise; "both" unless `start` says otherwise.
        start: weights to fine-tune: "fixed" or "matched" for the released ones, or a file.
        learning_rate: Adam's at the start. It falls along a cosine to 0 at the trainer's last step.
        pairs: how many opposite pairs of nudges each channel is solved with.
        nudge: their standard deviation.
    """

    def __init__(
        self,
        layers: int | None = None,
        quantizer: str | None = None,
        learn: str | None = None,
        start: str | None = None,
        learning_rate: float = 0.015,
        pairs: int = 3,
        nudge: float = 0.04,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        if not (0 < learning_rate < math.inf and 0 < nudge < math.inf):
            raise ValueError("learning_rate and nudge must be finite and above 0")
        self.learning_rate, self.pairs, self.nudge = (
            learning_rate,
            check_count("pairs", pairs),
            nudge,
        )
        named: dict[str, Any] = {"layers": layers, "quantizer": quantizer, "learn": learn}
        given = {name: value for name, value in named.items() if value is not None}
        if start is None:
            self.network = Unrolled(**given)
        else:
            self.network = (
                Unrolled.pretrained(start) if start in QUANTIZERS else Unrolled.load(start)
            )
            for name, value in given.items():
                if getattr(self.network, name) != value:
                    raise ValueError(
                        f"{name} is {value!r}, but start has {getattr(self.network, name)!r}"
                    )
        self.skipped_steps = 0
        self.curves: dict[str, Tensor] = {}  # each method's mean sum SE at the validation budgets
        self.ratio = math.nan  # the mean over those budgets of learned over exact

    def training_step(self, batch: Batch) -> Tensor:
        """One estimate of the gradient."""
        loss, se = estimate(self.network, batch, self.pairs, self.nudge)
        self.log("train/sum_se", se.float(), sync_dist=True, batch_size=len(batch.channel))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip a step whose gradient is not finite. It is already averaged, so all ranks agree."""
        gradients = [part.grad for part in self.parameters() if part.grad is not None]
        if not torch.stack([gradient.isfinite().all() for gradient in gradients]).all():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1

    def on_validation_start(self) -> None:
        """Forget the network's last curve. The others do not change."""
        self.curves.pop(LEARNED, None)

    def validation_step(self, batch: Batch) -> None:
        """Each method's mean sum SE at each budget, over the channels of all ranks."""
        layers = self.network.layers
        methods: dict[str, Callable[..., Design]] = {
            LEARNED: self.network,
            f"exact, {layers} iterations": BCD(layers),
            EXACT: BCD(15),
            "uniform iterative": uniform_iterative,
            "uniform RZF": uniform_rzf,
        }
        count = self._summed(batch.budget.new_tensor(len(batch.channel)))
        self.curves = {
            name: self.curves[name]
            if name in self.curves
            else self._summed(self._total_se(method, batch)) / count
            for name, method in methods.items()
        }
        sent = self.curves[EXACT] > 0
        self.ratio = float((self.curves[LEARNED] / self.curves[EXACT])[sent].mean())
        self.log(
            "val/se_ratio", self.ratio, prog_bar=True, logger=False, sync_dist=True, batch_size=1
        )

    def configure_optimizers(self) -> Any:
        """Adam, with a short warm-up and a cosine decay."""
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)

        def factor(step: int) -> float:
            last = self.trainer.max_steps
            decay = (1 + math.cos(math.pi * min(step / last, 1))) / 2 if last > 0 else 1.0
            return min((step + 1) / 20, decay)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the format's version and the count of skipped steps."""
        checkpoint["cfquant"] = {
            "format_version": CHECKPOINT_VERSION,
            "skipped_steps": self.skipped_steps,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take up the count of skipped steps."""
        self.skipped_steps = checkpoint["cfquant"]["skipped_steps"]

    def _total_se(self, method: Callable[..., Design], batch: Batch) -> Tensor:
        totals = torch.zeros_like(batch.budget)
        for channel in batch.channel.split(samples_at_once(*batch.channel.shape[1:])):
            for index, budget in enumerate(batch.budget):
                design = method(channel, budget, power=batch.power, noise=batch.noise)
                radiated = transmit(design, self.network.quantizer)
                totals[index] += (
                    spectral_efficiency(channel, radiated, noise=batch.noise).double().sum()
                )
        return totals

    def _summed(self, values: Tensor) -> Tensor:
        return torch.as_tensor(self.trainer.strategy.reduce(values, reduce_op="sum")).cpu()
