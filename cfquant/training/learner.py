"""The LightningModule."""

import functools
import math
from collections.abc import Callable
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from cfquant.core.arguments import check_choice, check_count, check_softness
from cfquant.core.constants import QUANTIZERS
from cfquant.core.limits import NO_MPS
from cfquant.quantizer.grid import Quantizer, plain_or_own
from cfquant.studies.networks import load_weights, resolved
from cfquant.training import board
from cfquant.training.batches import Batch
from cfquant.training.estimator import Task, backpropagate, estimate, has_tweaks
from cfquant.training.goals import Goal
from cfquant.training.starts import as_of_version_1, first_network
from cfquant.training.validation import Verdict, judge
from cfquant.unrolled import Unrolled

CHECKPOINT_VERSION = 2


class Learner(lightning.LightningModule):
    """Trains a network with no labels, and judges it by the SE that it really achieves.

    Validation logs `val/se_ratio`: the objective over that of 15 exact iterations, as a mean over
    the budgets. With a function as the objective, that ratio is of the sum SE, and the best weights
    are those with the highest `val/objective`: the function's mean on the real SE.
    A `TensorBoardLogger` also gets the plots.

    Args:
        layers: as for `Unrolled`, unless `start` says otherwise.
        quantizer: likewise; "fixed" unless `start` or the designs of `network` say otherwise.
            It may be a `Quantizer`, or MODULE:NAME of one or of a function that makes one.
        learn: likewise; "both" unless `start` says otherwise.
        start: weights to fine-tune: a file, or the name of released ones, such as
            "fixed-sum-rate-3". They keep their generation.
        learning_rate: Adam's at the start. It falls along a cosine to 0 at the trainer's last step.
        pairs: for evolution, how many opposite pairs of nudges each channel is solved with.
        nudge: their standard deviation.
        network: any module that is called like `BCD` and returns a `Design` or a pair (precoder,
            bits), in place of an `Unrolled`. It is judged in `.eval()` mode, in which its design
            must not be soft.
        gradient: "backprop" on `expected_se`, or "evolution" on the real SE. The default is
            evolution for `Unrolled`, and backprop for any other network.
        objective: "sum-rate" for the log of the sum SE, "fair" for the mean log of user SE, or
            "max-min" for the log of the worst user's SE. Or your own `function(se, design)`, or
            MODULE:FUNCTION, from the users' SE (S, K) to a figure (S,) to maximize. In training,
            its `design.bits` have the slope of the fractional bits.
        sweeps: as for `Unrolled`.
        softness: for backprop, a keyword that the network is called with if it is above 0. It
            falls along a cosine to a quarter of this.
        generation, passes: as for `Unrolled`. The third may `start` from weights of the second,
            even from those for another quantizer.
        seed: likewise, unless there is a `start`.

    Attributes:
        curves: after a validation, each method's mean sum SE (budgets,) in bit/s/Hz.
        ratio: the latest `val/se_ratio`.
        score: the latest `val/objective`, which is that ratio unless the objective is a function.
    """

    def __init__(
        self,
        layers: int | None = None,
        quantizer: str | Quantizer | None = None,
        learn: str | None = None,
        start: str | None = None,
        learning_rate: float = 0.015,
        pairs: int = 3,
        nudge: float = 0.04,
        *,
        network: nn.Module | None = None,
        gradient: str | None = None,
        objective: str | Callable[..., Any] = "sum-rate",
        sweeps: int | None = None,
        softness: float = 0.0,
        generation: int | None = None,
        passes: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        quantizer = quantizer.code if isinstance(quantizer, Quantizer) else quantizer
        code = ["network", *["objective"] * callable(objective)]  # it would be pickled
        self.save_hyperparameters(ignore=code, logger=False)
        quantizer = None if quantizer is None else _quantizer(quantizer)
        if not (0 < learning_rate < math.inf and 0 < nudge < math.inf):
            raise ValueError("learning_rate and nudge must be finite and above 0")
        self.learning_rate, self.nudge = learning_rate, nudge
        self.pairs, self.quantizer = check_count("pairs", pairs), quantizer
        self.objective, self._task = objective, Task(Goal.of(objective), quantizer or "fixed")
        self.described: dict[str, Any] = {}
        if network is None:
            named = {"layers": layers, "quantizer": quantizer, "learn": learn, "sweeps": sweeps}
            named |= {"generation": generation, "passes": passes}
            self._first_network = functools.partial(
                first_network, start, self._task.goal.name, seed, **named
            )
            self._take(self._first_network())
        elif (layers, learn, sweeps, generation, passes) != (None,) * 5:
            raise ValueError(
                "layers, learn, sweeps, generation and passes describe an Unrolled, so they cannot "
                "go with network"
            )
        else:
            self.network: Any = _checked(network, start)
        usual = "evolution" if has_tweaks(self.network) else "backprop"
        self.gradient = check_choice("gradient", gradient or usual, ("backprop", "evolution"))
        self.softness, self.skipped_steps = check_softness(softness), 0
        self.curves: dict[str, Tensor] = {}
        self.ratio = self.score = math.nan
        self._verdict: Verdict | None = None

    def setup(self, stage: str) -> None:
        """Refuse a device on which nothing could be solved."""
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(f'{NO_MPS}: give the trainer accelerator="cpu"')

    def on_train_start(self) -> None:
        """Lightning leaves a module in `.eval()` mode, in which it would not soften its gates."""
        if not self.network.training:
            self.network.train()

    def training_step(self, batch: Batch) -> Tensor:
        """One estimate of the gradient."""
        # Whatever the network draws follows the step, so a resumed run ends as an unbroken one.
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(batch.seed)
            if self.gradient == "backprop":
                softness = self.softness * (1 + 3 * self._decay(self.global_step)) / 4
                more = {"softness": softness} if softness else {}
                loss, se = backpropagate(self.network, batch, self._task, **more)
            else:
                loss, se = estimate(self.network, batch, self.pairs, self.nudge, self._task)
        name = "train/expected_sum_se" if self.gradient == "backprop" else "train/sum_se"
        self.log(name, se.float(), sync_dist=True, batch_size=len(batch.channel))
        return loss * batch.weight

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Lightning judges a last, short epoch only if it is asked to stop."""
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip a step whose gradient is not finite. It is already averaged, so all ranks agree."""
        gradients = [part.grad for part in self.parameters() if part.grad is not None]
        if not torch.stack([gradient.isfinite().all() for gradient in gradients]).all():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1

    def validation_step(self, batch: Batch) -> None:
        """Every method on the held-out channels, at each budget."""
        verdict = judge(self.network, batch, self._task, self.trainer.strategy, self._verdict)
        if self.quantizer not in (None, used := verdict.quantizer):
            raise ValueError(f"quantizer is {self.quantizer!r}, but the network's is {used!r}")
        self._verdict, self.curves, self.ratio = verdict, verdict.curves, verdict.ratio
        # TensorBoard gets it below, where the start and the step's number are not lost.
        own = verdict.goal.function is not None
        self.score = verdict.own_objective() if own else self.ratio
        for name, value, shown in (("se_ratio", self.ratio, True), ("objective", self.score, own)):
            self.log(f"val/{name}", value, shown, logger=False, sync_dist=True, batch_size=1)

    def on_validation_end(self) -> None:
        """Draw in TensorBoard."""
        for logger in self.loggers if self.trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger) and self._verdict:
                writer, step = logger.experiment, self.global_step
                writer.add_scalar("train/skipped_steps", self.skipped_steps, step)
                board.show(writer, self.network, self._verdict, step)

    def configure_optimizers(self) -> Any:
        """Adam, with a short warm-up and a cosine decay."""
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)

        def factor(step: int) -> float:
            return min((step + 1) / 20, self._decay(step))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the format's version and the count of skipped steps."""
        checkpoint["cfquant"] = {
            "format_version": CHECKPOINT_VERSION,
            "skipped_steps": self.skipped_steps,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take up the count of skipped steps, and the network of an earlier release's run."""
        if (version := checkpoint["cfquant"]["format_version"]) > CHECKPOINT_VERSION:
            raise ValueError(f"a checkpoint of format version {version} needs a newer cfquant")
        if version == 1 and "generation" in self.described:
            meant = as_of_version_1(checkpoint["hyper_parameters"])
            if not meant.items() <= self.described.items():
                self._take(self._first_network(**meant))
        self.skipped_steps = checkpoint["cfquant"]["skipped_steps"]

    def _take(self, network: Unrolled) -> None:
        """What is stored names the network, so that it means the same under other defaults."""
        self.network = network
        self.described = {"generation": network.generation, "layers": network.layers}
        self.hparams.update(self.described)

    def _decay(self, step: int) -> float:
        last = self.trainer.max_steps
        return (1 + math.cos(math.pi * min(step / last, 1))) / 2 if last > 0 else 1.0


def _quantizer(given: Any) -> str | Quantizer:
    if isinstance(given, str) and ":" in given and given.partition(":")[0] not in QUANTIZERS:
        given = resolved(given)
        given = given() if callable(given) else given
    return plain_or_own(given, "training")


def _checked(network: object, start: str | None) -> nn.Module:
    if not isinstance(network, nn.Module):
        hint = f"; make one, as in {network.__name__}()" if isinstance(network, type) else ""
        raise TypeError(f"network must be a torch.nn.Module, got {network!r:.60}{hint}")
    if not any(part.requires_grad for part in network.parameters()):
        raise ValueError(f"the network, a {type(network).__name__}, has no weights to train")
    if start is not None:
        load_weights(network, start)
    return network
