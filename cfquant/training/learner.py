"""The LightningModule."""

import math
import os
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from cfquant.networks.head import GraphHead
from cfquant.networks.loading import UNROLLED, evaluating, is_earlier, rebuilt, settings_of
from cfquant.networks.unrolled import Unrolled
from cfquant.problem.arguments import check_choice, check_count, check_softness
from cfquant.problem.objectives import rate_name
from cfquant.problem.size_limits import NO_MPS
from cfquant.quantizer.grid import Quantizer
from cfquant.training import board, earlier_runs
from cfquant.training.batches import Batch
from cfquant.training.goals import Goal
from cfquant.training.gradients import Task, backpropagate, estimate, has_tweaks, weights_of
from cfquant.training.starts import first_network, given_network, named_quantizer
from cfquant.training.validation import HeldOutScores, judge

CHECKPOINT_VERSION = 3
_RATES = (0.015, 0.003)  # from scratch, and with a start
_UNROLLED_RATES, _UNROLLED_SOFTNESS = (0.005, 0.001), 1.0
_WARM_UP = 20  # steps
# An `Unrolled`'s gradient is clipped to a multiple of the median length in so many steps. Its rare
# long ones tell that a user is about to be dropped, so a lower one teaches it to drop them.
_NORMS, _CLIP = 50, 3
_PATIENCE = 50  # steps that a run waits for its first gradient
_SHARPNESS = 8  # the power of the SE in a rate finder's loss


class Learner(lightning.LightningModule):
    """Trains a network with no labels, and judges it by the SE that it really achieves.

    Validation logs `val/se_ratio`: the objective over that of the paper's `BCD(15)`, as a mean over
    the budgets. With a function as the objective, that ratio is of the sum SE, and the best weights
    are those with the highest `val/objective`: the function's mean on the real SE. The utility of
    the data's `max_rate`, `min_rate` or `bit_price` counts as such a function.
    A `TensorBoardLogger` also gets the plots.

    The gradient of an `Unrolled` has long tails, so it is clipped to three times the median
    length of the last 50. A run stops with an error if no gradient has arrived after 50 steps, or
    at its end.

    Args:
        layers: as for `Unrolled`, unless `start` says otherwise.
        quantizer: "fixed" unless `start` or the designs of `network` say otherwise.
            It may be a `Quantizer`, or MODULE:NAME of one or of a function that makes one.
        learn: as for `Unrolled`; "both" unless `start` says otherwise.
        start: weights to fine-tune: a file, or the name of released ones, such as
            "shaped-fixed-sum-rate".
        learning_rate: Adam's highest. By default it is 0.005 for `Unrolled` and 0.015 for any other
            network, or a fifth of that with `start`. It rises for 20 steps, and falls along a
            cosine to 0 at the trainer's last step.
        pairs: for evolution, how many opposite pairs of nudges each channel is solved with.
        nudge: their standard deviation.
        model, rounds: as for `Unrolled`, unless `start` says otherwise.
        network: any module that is called like `BCD` and returns a `Design` or a pair (precoder,
            bits), such as an `Unrolled` with your own head. It is judged in `.eval()` mode, in
            which its design must not be soft.
        gradient: "backprop" on `expected_se`, the default, or "evolution" on the real SE.
        objective: "sum-rate" for the log of the sum SE, "fair" for the mean log of user SE, or
            "max-min" for the log of the worst user's SE. Or your own `function(se, design)`, or
            MODULE:FUNCTION, from the users' SE (S, K) to a figure (S,) to maximize. In training,
            its `design.bits` have the slope of the fractional bits. The default is the one that a
            given `Unrolled` iterates on, or else "sum-rate". A new one iterates on this objective,
            on "fair" for "max-min", and on "sum-rate" for a function.
        softness: for backprop, a keyword that the network is called with if it is above 0. It
            falls along a cosine to a quarter of this. By default 1 for `Unrolled`, or else 0.
        passes: of rounding, as for `Unrolled`, unless `start` says otherwise.
        seed: of a new network's first weights.
        polish_after: the step at which backprop ends. Evolution then polishes the weights until
            the trainer's last step, with a fresh Adam, a warm-up and a cosine of its own.
        polish_rate: Adam's highest rate for that.
        nudged: the names of the weights or submodules that evolution moves. By default they are
            "tweaks", "head.direct" and "head.closing" for `Unrolled`, with all of a head of your
            own, and all weights of any other network. A named matrix with n inputs gets 2/√n of
            the nudge, if that is less.

    Attributes:
        curves: after a validation, each method's mean sum SE (budgets,) in bit/s/Hz.
        ratio: the latest `val/se_ratio`.
        over_rival: at each budget, the latest objective over that of `BCD(model="shaped")`.
        score: the latest `val/objective`, which is that ratio unless there is a function.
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
        model: str | None = None,
        rounds: int | None = None,
        network: nn.Module | None = None,
        gradient: str | None = None,
        objective: str | Callable[..., Any] | None = None,
        softness: float | None = None,
        passes: int | None = None,
        seed: int = 0,
        polish_after: int | None = None,
        polish_rate: float = 0.003,
        nudged: list[str] | None = None,
    ) -> None:
        super().__init__()
        quantizer = quantizer.code if isinstance(quantizer, Quantizer) else quantizer
        code = ["network", *["objective"] * callable(objective)]  # it would be pickled
        self.save_hyperparameters(ignore=code, logger=False)
        self.quantizer = named_quantizer(quantizer)
        goal = Goal.of("sum-rate" if objective is None else objective)
        named: dict[str, Any] = {"layers": layers, "learn": learn, "model": model}
        named |= {"rounds": rounds, "passes": passes}
        self._builds_network = network is None
        if network is None:
            named["quantizer"] = self.quantizer
            network = first_network(Unrolled, start, goal.name, seed, **named)
        elif any(value is not None for value in named.values()):
            raise ValueError(
                f"{', '.join(named)} describe an Unrolled, so they cannot go with network"
            )
        else:
            network = given_network(network, start)
        self._asked = {"gradient": gradient, "softness": softness, "nudged": nudged}
        self._take(network, **self._asked)
        if objective is None:
            goal = Goal(rate_name(network.objective)) if isinstance(network, UNROLLED) else goal
            objective = goal.name
        elif isinstance(network, Unrolled) and network.objective == "sum-rate" != goal.name:
            raise ValueError(
                f"objective is {goal.name!r}, but the network's own rounds are for the sum rate, "
                "and no head can undo that. Make the Unrolled with that objective, in a recipe "
                "under its init_args, or start from weights for it"
            )
        self.objective, self._task = objective, Task(goal, self.quantizer or "fixed")
        if learning_rate is None:
            rates = _UNROLLED_RATES if isinstance(network, Unrolled) else _RATES
            learning_rate = rates[bool(start)]
        if not all(0 < one < math.inf for one in (learning_rate, polish_rate, nudge)):
            raise ValueError("learning_rate, polish_rate and nudge must be finite and above 0")
        self.learning_rate, self.polish_rate, self.nudge = learning_rate, polish_rate, nudge
        self.pairs, self.skipped_steps = check_count("pairs", pairs), 0
        self.polish_after = polish_after
        if polish_after is not None:
            check_count("polish_after", polish_after)
            if self.gradient != "backprop":
                raise ValueError('polish_after ends a backprop, but gradient is "evolution"')
        self.hparams.update(self.chosen)
        self.curves: dict[str, Tensor] = {}
        self.over_rival: dict[float, float] = {}
        self.ratio = self.score = math.nan
        self._held_out_scores: HeldOutScores | None = None
        self.has_learned, self._idle_steps = False, 0
        self._is_tuning, self._lengths = False, list[float]()
        self._probe: tuple[Batch, Tensor] | None = None

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **given: Any) -> "Learner":
        """As Lightning's. A network with any code of your own must be given as `network`."""
        if "network" not in given and isinstance(checkpoint_path, str | os.PathLike):
            with get_filesystem(path := os.fspath(checkpoint_path)).open(path, "rb") as file:
                network = _network_in(torch.load(file, "cpu", weights_only=True))
            if network is None and cls is Learner:  # a subclass may make its own
                raise ValueError(
                    f"{path} holds the weights of your own module; give one as network="
                )
            given = given if network is None else given | {"network": network}
        if "network" in given:  # the checkpoint has the weights, and its start may be gone
            given = dict.fromkeys(("layers", "rounds", "learn", "model", "passes", "start")) | given
        return super().load_from_checkpoint(checkpoint_path, *arguments, **given)

    @property
    def chosen(self) -> dict[str, Any]:
        """What defaults have decided, so that a stored run means the same under other defaults."""
        chosen = {name: getattr(self, name) for name in ("learning_rate", *self._asked)}
        if isinstance(self.objective, str):
            chosen["objective"] = self.objective
        if self._builds_network and not is_earlier(self.network):
            chosen |= {name: getattr(self.network, name) for name in ("model", "layers", "rounds")}
        return chosen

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
            if is_smooth := self.gradient == "backprop" and not self._polishes(self.global_step):
                softness = self.softness * (1 + 3 * self._decay(self.global_step)) / 4
                more = {"softness": softness} if softness else {}
                loss, se = backpropagate(self.network, batch, self._task, **more)
            else:
                nudges = self.pairs, self.nudge, self._task, self.nudged
                loss, se = estimate(self.network, batch, *nudges)
        name = "train/expected_sum_se" if is_smooth else "train/sum_se"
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
        norm = torch.stack([x.abs().double().norm() for x in gradients]).norm()
        if self.global_step == self.polish_after:  # or momentum would move what is not nudged
            optimizer.state.clear()
            self._lengths = []
        if math.isfinite(length := float(norm)):
            self.log("train/gradient_norm", length)
            if isinstance(self.network, Unrolled) and length and not self._is_tuning:
                self._lengths = [*self._lengths, length][-_NORMS:]
                nn.utils.clip_grads_with_norm_(
                    self.parameters(), _CLIP * statistics.median(self._lengths), norm
                )
        else:
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        if not (self.has_learned or self._is_tuning):
            self.has_learned = 0 < length < math.inf
            self._idle_steps = 0 if self.has_learned else self._idle_steps + 1
            if self._idle_steps == _PATIENCE or self.global_step + 1 == self.trainer.max_steps:
                self._check_learning()

    def on_train_end(self) -> None:
        """A callback or a count of epochs may end a run before its patience does."""
        self._check_learning()

    def validation_step(self, batch: Batch) -> None:
        """Every method on the held-out channels, at each budget."""
        scores = judge(
            self.network, batch, self._task, self.trainer.strategy, self._held_out_scores
        )
        if self.quantizer not in (None, used := scores.quantizer):
            raise ValueError(f"quantizer is {self.quantizer!r}, but the network's is {used!r}")
        self._held_out_scores, self.curves, self.ratio = scores, scores.curves, scores.ratio
        self.over_rival = dict(zip(scores.own.budgets, scores.over_rival().tolist(), strict=True))
        # TensorBoard gets it below, where the start and the step's number are not lost.
        own = scores.goal.function is not None
        self.score = scores.own_objective() if own else self.ratio
        known = [x for x in self.over_rival.values() if not math.isnan(x)] or [math.nan]
        for name, value, shown in (
            ("se_ratio", self.ratio, False),
            ("objective", self.score, own),
            ("over_shaped", statistics.fmean(known), True),
        ):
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
        betas = 0.9, 0.99 if isinstance(self.network, Unrolled) else 0.999
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._rate_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the format's version, and how the steps have gone."""
        checkpoint["cfquant"] = {
            "format_version": CHECKPOINT_VERSION,
            "skipped_steps": self.skipped_steps,
            "has_learned": self.has_learned,
            "gradient_lengths": self._lengths,
            "network": settings_of(self.network),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take those up, with the run's rate, and the network that an earlier release meant."""
        _version_of(checkpoint)
        if self._builds_network and is_earlier(network := _network_in(checkpoint)):
            self._take(network, **self._asked)
            self.hparams.update(self.chosen)
        self.skipped_steps = checkpoint["cfquant"]["skipped_steps"]
        self.has_learned = checkpoint["cfquant"].get("has_learned", False)
        self._lengths = checkpoint["cfquant"].get("gradient_lengths", [])
        if "loops" in checkpoint:
            _close_epoch(checkpoint["loops"]["fit_loop"])
        self.learning_rate = checkpoint["hyper_parameters"]["learning_rate"]

    def _take(self, network: Any, gradient: Any, softness: Any, nudged: Any) -> None:
        """With its defaults for those that are None."""
        self.network = network
        usual = "evolution" if has_tweaks(network) else "backprop"
        self.gradient = check_choice("gradient", gradient or usual, ("backprop", "evolution"))
        is_ours = isinstance(network, Unrolled)
        self.softness = check_softness(
            _UNROLLED_SOFTNESS * is_ours if softness is None else softness
        )
        if nudged is None and is_ours:
            readouts = ["head.direct", "head.closing"]
            nudged = ["tweaks", *(readouts if isinstance(network.head, GraphHead) else ["head"])]
        elif nudged is not None and has_tweaks(network):
            raise ValueError("this network has its tweaks nudged for each channel, so drop nudged")
        weights_of(network, nudged)
        self.nudged = nudged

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

    def _polishes(self, step: int) -> bool:
        return self.polish_after is not None and step >= self.polish_after

    def _rate_factor(self, step: int) -> float:
        first, share = 0, 1.0
        if self._polishes(step):
            first, share = self.polish_after or 0, self.polish_rate / self.learning_rate
        return share * min((step - first + 1) / _WARM_UP, self._decay(step, first))

    def _decay(self, step: int, first: int = 0) -> float:
        """From 1 to 0, over the backprop or over the polishing."""
        if step == first:  # asking for the last step at 0 would start the loader before a resume
            return 1.0
        trainer = self.trainer
        last = trainer.max_steps if trainer.max_steps > 0 else trainer.estimated_stepping_batches
        last = last if first else min(last, self.polish_after or last)
        return (1 + math.cos(math.pi * (step - first) / max(last - first, step - first))) / 2


def _version_of(checkpoint: dict[str, Any]) -> int:
    if (version := checkpoint["cfquant"]["format_version"]) > CHECKPOINT_VERSION:
        raise ValueError(f"a checkpoint of format version {version} needs a newer cfquant")
    return version


def _network_in(checkpoint: dict[str, Any]) -> Any:
    """As yet without its weights, or None if it is a user's."""
    if (version := _version_of(checkpoint)) >= 3:
        return (settings := checkpoint["cfquant"]["network"]) and rebuilt(settings)
    is_ours = "network.adaptation" in checkpoint["state_dict"]
    return earlier_runs.network_of(checkpoint["hyper_parameters"], version) if is_ours else None


def _close_epoch(loop: dict[str, Any]) -> None:
    """Make a checkpoint from an epoch's end stand at the start of the next.

    Lightning would begin with an empty epoch, which counts, and in which callbacks find no scores.
    """
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    if batches["is_last_batch"] and epochs["total"]["processed"] == epochs["total"]["started"]:
        batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}
        for counts in epochs.values():
            counts["completed"] = counts["processed"]


def _check_gradient(network: Any, gradient: str, softness: float) -> None:
    """The slope through passes of rounding is blind to the bits, and following it lowers the SE."""
    if not (isinstance(network, UNROLLED) and network.passes and gradient == "backprop"):
        return
    advice = 'train it with gradient="evolution"' if is_earlier(network) else "give it softness"
    if not softness:
        raise ValueError(
            "backprop cannot see what this Unrolled's bits are worth after its passes of "
            f"rounding, and would lower its SE; {advice}"
        )
    if is_earlier(network):
        warnings.warn(f"softness leaves out the passes, so the SE may fall; {advice}", stacklevel=1)
