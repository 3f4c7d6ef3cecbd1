"""The LightningModule."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from cfquant.networks.loading import evaluating, load_weights, resolved
from cfquant.networks.unrolled import Unrolled, out_of_reach
from cfquant.problem.arguments import check_choice, check_count, check_softness
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.objectives import rate_name
from cfquant.problem.size_limits import NO_MPS
from cfquant.quantizer.grid import Quantizer, plain_or_own
from cfquant.training import board
from cfquant.training.batches import Batch
from cfquant.training.goals import Goal
from cfquant.training.gradients import Task, backpropagate, estimate, has_tweaks
from cfquant.training.starts import as_of_version_1, first_network
from cfquant.training.validation import HeldOutScores, judge

CHECKPOINT_VERSION = 2
FRESH_RATE, _TUNING_RATE = 0.015, 0.003
_WARM_UP = 20  # steps
_PATIENCE = 50  # steps that a run waits for its first gradient
_SHARPNESS = 8  # the power of the SE in a rate finder's loss


class Learner(lightning.LightningModule):
    """Trains a network with no labels, and judges it by the SE that it really achieves.

    Validation logs `val/se_ratio`: the objective over that of 15 exact iterations, as a mean over
    the budgets. With a function as the objective, that ratio is of the sum SE, and the best weights
    are those with the highest `val/objective`: the function's mean on the real SE.
    A `TensorBoardLogger` also gets the plots.

    A run stops with an error if no gradient has arrived after 50 steps or at its end, or if an
    `Unrolled` is too far from its sizes for its weights to act on the held-out problems.

    Args:
        layers: as for `Unrolled`, unless `start` says otherwise.
        quantizer: likewise; "fixed" unless `start` or the designs of `network` say otherwise.
            It may be a `Quantizer`, or MODULE:NAME of one or of a function that makes one.
        learn: likewise; "both" unless `start` says otherwise.
        start: weights to fine-tune: a file, or the name of released ones, such as
            "fixed-sum-rate-3". They keep their generation.
        learning_rate: Adam's highest: by default 0.015, or 0.003 with `start`. It rises for 20
            steps, and falls along a cosine to 0 at the trainer's last step.
        pairs: for evolution, how many opposite pairs of nudges each channel is solved with.
        nudge: their standard deviation.
        network: any module that is called like `BCD` and returns a `Design` or a pair (precoder,
            bits), in place of an `Unrolled`. It is judged in `.eval()` mode, in which its design
            must not be soft.
        gradient: "backprop" on `expected_se`, or "evolution" on the real SE. The default is
            evolution for `Unrolled`, and backprop for any other network. The third generation
            refuses backprop through its passes.
        objective: "sum-rate" for the log of the sum SE, "fair" for the mean log of user SE, or
            "max-min" for the log of the worst user's SE. Or your own `function(se, design)`, or
            MODULE:FUNCTION, from the users' SE (S, K) to a figure (S,) to maximize. In training,
            its `design.bits` have the slope of the fractional bits. The default is the one that a
            given `Unrolled` iterates on, or else "sum-rate". A new one iterates on this objective,
            on "fair" for "max-min", and on "sum-rate" for a function.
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
        has_learned: whether a finite gradient other than 0 has arrived in this run.
    """

    def __init__(
        self,
        layers: int | None = None,
        quantizer: str | Quantizer | None = None,
        learn: str | None = None,
        start: str | None = None,
        learning_rate: float | None = None,
        pairs: int = 3,
        nudge: float = 0.04,
        *,
        network: nn.Module | None = None,
        gradient: str | None = None,
        objective: str | Callable[..., Any] | None = None,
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
        if learning_rate is None:
            learning_rate = _TUNING_RATE if start else FRESH_RATE
        if not (0 < learning_rate < math.inf and 0 < nudge < math.inf):
            raise ValueError("learning_rate and nudge must be finite and above 0")
        self.learning_rate = self.hparams["learning_rate"] = learning_rate
        self.nudge = nudge
        self.pairs, self.quantizer = check_count("pairs", pairs), quantizer
        goal = Goal.of("sum-rate" if objective is None else objective)
        self.described: dict[str, Any] = {}
        if network is None:
            named = {"layers": layers, "quantizer": quantizer, "learn": learn, "sweeps": sweeps}
            named |= {"generation": generation, "passes": passes}
            self._first_network = functools.partial(first_network, start, goal.name, seed, **named)
            self._take(self._first_network())
        elif (layers, learn, sweeps, generation, passes) != (None,) * 5:
            raise ValueError(
                "layers, learn, sweeps, generation and passes describe an Unrolled, so they cannot "
                "go with network"
            )
        else:
            self.network: Any = _checked(network, start)
        if objective is None:
            is_ours = isinstance(self.network, Unrolled)
            goal = Goal(rate_name(self.network.objective)) if is_ours else goal
            objective = self.hparams["objective"] = goal.name
        self.objective, self._task = objective, Task(goal, quantizer or "fixed")
        usual = "evolution" if has_tweaks(self.network) else "backprop"
        self.gradient = check_choice("gradient", gradient or usual, ("backprop", "evolution"))
        self.softness, self.skipped_steps = check_softness(softness), 0
        self.curves: dict[str, Tensor] = {}
        self.ratio = self.score = math.nan
        self._held_out_scores: HeldOutScores | None = None
        self.has_learned, self._idle_steps = False, 0
        self._is_tuning = False
        self._probe: tuple[Batch, Tensor] | None = None

    def setup(self, stage: str) -> None:
        """Refuse a device or a precision in which nothing could be solved, and begin a run."""
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(f'{NO_MPS}: give the trainer accelerator="cpu"')
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision {self.trainer.precision} would round the budgets, the noise and each "
                "step of the weights; use 32-true, 64-true or a mixed precision"
            )
        if self.trainer.precision == "64-true":  # Lightning converts after it has loaded weights
            self.double()
        if stage == "fit":  # Lightning's finders take their trial steps before `on_fit_start`
            _check_gradient(self.network, self.gradient, self.softness)
            self.has_learned, self._idle_steps, self._is_tuning = False, 0, True

    def on_fit_start(self) -> None:
        """The trial steps are over."""
        self._is_tuning, self._probe = False, None

    def on_train_start(self) -> None:
        """Take up a rate that a finder has set, or the later end of a run that is made longer."""
        if not self.network.training:  # in which it would not soften its gates
            self.network.train()
        self.hparams["learning_rate"] = self.learning_rate
        schedule: Any = self.lr_schedulers()
        if getattr(schedule, "lr_lambdas", None) == [self._rate_factor]:
            schedule.base_lrs = [self.learning_rate]
            rate = self.learning_rate * self._rate_factor(self.global_step)
            schedule.optimizer.param_groups[0]["lr"] = rate

    def training_step(self, batch: Batch) -> Tensor:
        """One estimate of the gradient."""
        # Whatever the network draws follows the batch, so a resumed run ends as an unbroken one.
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
        loss = loss * batch.weight
        return loss - loss.detach() + self._trial_loss(batch) if self._is_tuning else loss

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Lightning judges a last, short epoch only if it is asked to stop."""
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip a step whose gradient is not finite. It is already averaged, so all ranks agree."""
        gradients = [part.grad for part in self.parameters() if part.grad is not None]
        largest = float(torch.stack([x.abs().max().double() for x in gradients if x.numel()]).max())
        if not math.isfinite(largest):
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        if not (self.has_learned or self._is_tuning):
            self.has_learned = 0 < largest < math.inf
            self._idle_steps = 0 if self.has_learned else self._idle_steps + 1
            if self._idle_steps == _PATIENCE or self.global_step + 1 == self.trainer.max_steps:
                self._check_learning()

    def on_train_end(self) -> None:
        """A callback or a count of epochs may end a run before its patience does."""
        self._check_learning()

    def validation_step(self, batch: Batch) -> None:
        """Every method on the held-out channels, at each budget."""
        if self.trainer.state.fn == "fit" and isinstance(self.network, Unrolled):
            _check_reach(self.network, batch)
        held_out_scores = judge(
            self.network, batch, self._task, self.trainer.strategy, self._held_out_scores
        )
        if self.quantizer not in (None, used := held_out_scores.quantizer):
            raise ValueError(f"quantizer is {self.quantizer!r}, but the network's is {used!r}")
        self._held_out_scores, self.curves, self.ratio = (
            held_out_scores,
            held_out_scores.curves,
            held_out_scores.ratio,
        )
        # TensorBoard gets it below, where the start and the step's number are not lost.
        own = held_out_scores.goal.function is not None
        self.score = held_out_scores.own_objective() if own else self.ratio
        for name, value, shown in (("se_ratio", self.ratio, True), ("objective", self.score, own)):
            self.log(f"val/{name}", value, shown, logger=False, sync_dist=True, batch_size=1)

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        """Draw in TensorBoard, while any average of the weights is still in their place."""
        for logger in self.loggers if self.trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger) and self._held_out_scores:
                writer, step = logger.experiment, self.global_step
                writer.add_scalar("train/skipped_steps", self.skipped_steps, step)
                board.show(writer, self.network, self._held_out_scores, step)

    def configure_optimizers(self) -> Any:
        """Adam, with a short warm-up and a cosine decay."""
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._rate_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the format's version, and how the steps have gone."""
        checkpoint["cfquant"] = {
            "format_version": CHECKPOINT_VERSION,
            "skipped_steps": self.skipped_steps,
            "has_learned": self.has_learned,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take those up, with the run's rate, and the network that an earlier release meant."""
        if (version := checkpoint["cfquant"]["format_version"]) > CHECKPOINT_VERSION:
            raise ValueError(f"a checkpoint of format version {version} needs a newer cfquant")
        if version == 1 and "generation" in self.described:
            meant = as_of_version_1(checkpoint["hyper_parameters"])
            if not meant.items() <= self.described.items():
                self._take(self._first_network(**meant))
        self.skipped_steps = checkpoint["cfquant"]["skipped_steps"]
        self.has_learned = checkpoint["cfquant"].get("has_learned", False)
        if "loops" in checkpoint:
            _close_epoch(checkpoint["loops"]["fit_loop"])
        self.learning_rate = checkpoint["hyper_parameters"]["learning_rate"]

    def _take(self, network: Unrolled) -> None:
        """What is stored names the network, so that it means the same under other defaults."""
        self.network = network
        self.described = {"generation": network.generation, "layers": network.layers}
        self.hparams.update(self.described)

    def _check_learning(self) -> None:
        if not self._idle_steps:
            return
        if self.skipped_steps >= self._idle_steps:
            cause = "it was never finite; look for NaN in the network, the objective or the data"
        elif self.gradient == "evolution":
            cause = (
                "no nudge changed the objective; check that the design depends on the weights in "
                ".eval() mode, or raise nudge"
            )
        else:
            cause = (
                "it was 0 for every weight; check for rounding, saturation or a design that "
                'ignores the weights, or train with gradient="evolution"'
            )
        raise ValueError(f"no gradient arrived in {self._idle_steps} steps: {cause}")

    def _trial_loss(self, batch: Batch) -> Tensor:
        """For a rate finder, which needs a loss above 0 that falls by a large factor.

        It is taken on one batch throughout, since batches differ by far more than a step gains.
        """
        batch = self._probe[0] if self._probe else batch
        with evaluating([self.network]):
            level = self._task.really(self.network, batch)[0].mean()
        level = level if self._task.goal.function is None else level.asinh()  # like a logarithm
        self._probe = self._probe or (batch, level)
        return (_SHARPNESS * (self._probe[1] - level)).exp()

    def _rate_factor(self, step: int) -> float:
        return min((step + 1) / _WARM_UP, self._decay(step))

    def _decay(self, step: int) -> float:
        if step == 0:  # asking for the last step now would start the loader before a resume
            return 1.0
        trainer = self.trainer
        last = trainer.max_steps if trainer.max_steps > 0 else trainer.estimated_stepping_batches
        return (1 + math.cos(math.pi * min(step / last, 1))) / 2


def _close_epoch(loop: dict[str, Any]) -> None:
    """Make a checkpoint from an epoch's end stand at the start of the next.

    Lightning would begin with an empty epoch, which counts, and in which callbacks find no scores.
    """
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    if batches["is_last_batch"] and epochs["total"]["processed"] == epochs["total"]["started"]:
        batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}
        for counts in epochs.values():
            counts["completed"] = counts["processed"]


def _check_gradient(network: nn.Module, gradient: str, softness: float) -> None:
    """The slope through the passes is blind to the bits, and following it lost up to 23% of SE."""
    if isinstance(network, Unrolled) and network.passes and gradient == "backprop":
        advice = 'train it with gradient="evolution", the default'
        if not softness:
            raise ValueError(
                "backprop cannot see what this Unrolled's bits are worth after its passes of "
                f"rounding, and would lower its SE; {advice}"
            )
        warnings.warn(f"softness leaves out the passes, so the SE may fall; {advice}", stacklevel=1)


def _check_reach(network: Unrolled, batch: Batch) -> None:
    """Batches of other sizes might give a gradient, but no weight would act where it is wanted."""
    if unmet := out_of_reach(network, batch.seen, batch.budget, **batch.given_to(network)):
        raise ValueError(
            "no gradient can arrive from the held-out problems: the third generation's weights act "
            f"only near {' and '.join(unmet)}. Use BCD(objective=..., passes=8) there, or train "
            "a network of your own"
        )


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
