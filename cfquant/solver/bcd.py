"""The algorithm as a layer."""

from typing import Any, Unpack

from torch import nn

from cfquant import backends
from cfquant.backends.operators import bcd, plans
from cfquant.problem.arguments import Array, PerSample, check_choice, check_count
from cfquant.problem.constants import UPDATES
from cfquant.problem.drift import with_drift
from cfquant.problem.keywords import Keywords, lists_keywords, with_defaults
from cfquant.problem.objectives import objective_of
from cfquant.problem.options import Inputs
from cfquant.problem.plan import ROUND, WHOLE, Plan
from cfquant.problem.rows import Rows, as_rows
from cfquant.problem.shaping import USUAL_BREADTH, check_breadth
from cfquant.problem.utility import Utility, refuse_utility, with_utility
from cfquant.quantizer.grid import Quantizer, as_quantizer, plain_or_own
from cfquant.quantizer.shaped_tuning import USUAL_BEAM, usual_passes, usual_rounds
from cfquant.record import Design, as_design
from cfquant.solver import descent, finishing, steps
from cfquant.solver.cautions import say_limits
from cfquant.solver.shaped_descent import ShapedDescent
from cfquant.solver.shaped_design import shaped_design
from cfquant.solver.utility_descent import UtilityDescent
from cfquant.support.fields import present

# Far above real use. A slip of a few zeros would otherwise run for days, or fill the memory.
MOST_ITERATIONS, MOST_PASSES = 100_000, 10_000


def check_passes(passes: object, least: int = 0) -> int:
    """A number of passes of shaped rounding."""
    return _at_most("passes", check_count("passes", passes, least), MOST_PASSES)


def _at_most(name: str, count: int, most: int) -> int:
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}, got {count:,}")
    return count


class BCD(nn.Module):
    """Joint precoding and bit allocation by block coordinate descent. It has no weights.

    The signal model is y = H·P·s + n, with no conjugate. See `forward` for shapes and units.

    `BCD()` is the paper's algorithm. `BCD(model="shaped")` designs for a rounding that steers its
    errors to where no user hears them, and gives far more SE from the same bits.

    Args:
        iterations: how often the gains, the precoder and the bits are each updated, up to 100,000.
            By default 15, or for the shaped model 16, and 32 with "max-min".
        model: of the rounding. The "paper" takes it for white noise. "shaped" is in docs/shaped.md.
            Its gradient is that of its smooth precoder, and does not reach the bits.
        objective: "mse" (the paper's sum MSE), "sum-rate", "fair" (the sum of log rates), or
            "max-min" (the least rate over its user's priority). By default "mse", or "sum-rate"
            for the shaped model.
        quantizer: "fixed", "matched" or a `Quantizer`. It is noted in the record for `transmit`.
            In the paper's model the first two give the same design, unless there are `passes` or
            it is for "max-min".
        backend: "kernel" (CPU and CUDA), "torch" (any device), or "auto" for the first that runs.
            The shaped model's kernel is for CPUs. Gradients and bundles take PyTorch's operators.
        update: "sweep", the default, is the paper's: one AP after another. With "joint", all
            iterations but the last update all APs at once, which converges in far fewer. The
            shaped model always updates them at once.
        passes: of shaped rounding after the iterations, as in `steps.round_precoder`, up to 10,000.
            With the paper's default of 0, each coefficient is rounded alone; eight get most of the
            gain. The shaped model needs one, and takes three for "max-min".
        breadth: how many phases each pass tries for a stream, by default 4. In the shaped model it
            is also the width of a beam search, by default 16.
    """

    def __init__(
        self,
        iterations: int | None = None,
        *,
        model: str = "paper",
        objective: str | None = None,
        quantizer: str | Quantizer = "fixed",
        backend: str = "auto",
        update: str | None = None,
        passes: int | None = None,
        breadth: int | None = None,
    ) -> None:
        objective, usual = objective_of(model, objective), (15, "sweep", 0, USUAL_BREADTH)
        if model == "shaped":
            if update == "sweep":
                raise ValueError(
                    'the shaped model has no update="sweep": it updates all APs at once'
                )
            usual = (usual_rounds(objective), "joint", usual_passes(objective), USUAL_BEAM)
        given = (iterations, update, passes, breadth)
        own: list[Any] = [x if y is None else y for x, y in zip(usual, given, strict=True)]
        super().__init__()
        self.iterations = _at_most("iterations", check_count("iterations", own[0]), MOST_ITERATIONS)
        self.update, self.objective = check_choice("update", own[1], UPDATES), objective
        self.quantizer = plain_or_own(quantizer, "the design")
        self.backend = check_choice("backend", backend, backends.CHOICES)
        self.model, self.breadth = model, check_breadth(own[3])
        self.passes = check_passes(own[2], least=int(model == "shaped"))

    @lists_keywords
    def forward(
        self, channel: Array, budget: PerSample | None, **given: Unpack[Keywords]
    ) -> Design:
        """Design a precoder and a bit map for each sample.

        Args:
            channel: H, (..., K, L, N) complex64 or complex128: users, APs, antennas.
            budget: the paper's Btot = N·Σ bits, a number or (...). None with `bits`, or if
                `ap_budget` or `bit_price` is the only limit.
            power: each AP's power limit, linear, a number or (...). It has no default.
            noise: the noise power at each user, in the unit of `power`, a number or (...).
            init: a precoder (..., L, N, K) to start from, in √(unit of power). η starts afresh,
                so this does not continue an earlier call; `cfquant.steps` does.
            bits: a bit map (..., L, K) of whole numbers from 0 to 12, to hold fixed.
            ap_power: (..., L), in place of `power`. An AP at 0 sends nothing.
            user_noise: (..., K), in place of `noise`.
            ap_budget: a cap on N·Σ bits for each AP's own link, a number or (..., L).
            priority: (..., K), each user's weight in the objective. At 0 a user is not served.
            mask: (..., L, K) bool, true where an AP may serve a user.
            error_cov: (..., K, L, N, N), E[eᴴe] for the row e = (H − channel)[k, l], if `channel`
                is an estimate. Errors are taken to be uncorrelated between APs.
            antenna_power: a further limit on each antenna, in the unit of `power`, a number or
                (..., L, N). It holds for what `transmit` radiates, and an entry of 0 silences its
                antenna. An AP's real limit is at most the sum of its antennas'. The "fixed" grid
                follows that, and the design's `ap_power` holds it.
            bundle: how many subcarriers of a band (..., F, K, L, N) share one precoder. The
                design's last sample axis then runs over the bundles, of which the last may be
                short. `budget` is each bundle's, and `power` and `noise` each subcarrier's. An
                argument with one sample axis more runs over the bundles; `error_cov` over F.
            user_antennas: how many consecutive rows of `channel` and `error_cov` are one user's.
                Users combine by MMSE. `user_noise`, `priority` and `mask` stay one for each user.
            streams: for each user, up to `user_antennas`. K of `init`, `bits` and the design
                counts streams.
            known_gain: whether users know their own complex gain, as `spectral_efficiency` takes
                them to. `error_cov` then does not count against a user's own stream. Make it
                False for the hardening bound.
            phase_error: the standard deviation of each AP's phase in degrees, a number or (..., L).
                It adds to any `error_cov`.
            max_rate: the most that a user can use, in bit/s/Hz, a number or (..., K). More counts
                for nothing. This and the next two need the shaped model; see docs/rates.md.
            min_rate: likewise, a least rate. As many users as can be reach it, and the objective
                gets the rest.
            bit_price: bit/s/Hz for a unit of Btot, a number or (...). A design spends only the
                bits that are worth it, and `budget` is then a limit.

        Returns:
            The design. It is differentiable once, in all inputs but `bits` and `mask`. A sample
            with a bad value in any tensor gets NaN, and the other samples are not affected.
        """
        problem = with_defaults("forward", given)
        if self.model == "shaped":
            return self._shaped(*with_utility(channel, budget, problem, self.objective))
        refuse_utility(problem)
        if self._needs_steps(problem):
            return self._step_by_step(channel, budget, problem)
        return self._design(*as_rows(channel, budget, problem))

    def _plan(self, rows: Rows) -> Plan:
        joints = self.iterations - 1 if self.update == "joint" else 0
        plan = Plan(WHOLE, self.iterations, self.backend, self.objective, 0.0, joints, rows.bundle)
        grid = as_quantizer(self.quantizer)
        plan = plan.on(grid.scale, grid.text)
        if not self.passes:
            return plan
        return plan._replace(stages=WHOLE | ROUND, passes=self.passes, breadth=self.breadth)

    def _design(self, inputs: Inputs, rows: Rows) -> Design:
        plan, inputs = self._plan(rows), with_drift(inputs)
        plain = not (plan.joints or plan.floored or plan.passes or plan.levels)
        public = plain and inputs.entries is None and inputs.known_gain is None
        results = plans.run(present(inputs), plan, bcd.call if public else None)
        return as_design(results, inputs, rows, self.quantizer)

    def _shaped(self, inputs: Inputs, rows: Rows, utility: Utility | None) -> Design:
        plan = self._plan(rows)._replace(streams=rows.streams)
        say_limits(inputs, rows, plan.grid)
        if utility is None:
            return shaped_design(ShapedDescent.finished(inputs, rows, plan, self.quantizer))
        state = UtilityDescent.begun(inputs, rows, plan, self.quantizer, utility)
        state = state.with_rounds(plan.rounds)
        return shaped_design(state.with_passes(plan.passes, plan.breadth, None))

    def _needs_steps(self, problem: dict[str, Any]) -> bool:
        """One call lacks the first combiners, antennas' prices, and a whole bundle's SE."""
        rounds_bundles = self.passes > 0 and problem["bundle"] is not None
        return (
            rounds_bundles or problem["user_antennas"] != 1 or problem["antenna_power"] is not None
        )

    def _step_by_step(self, channel: Array, budget: PerSample | None, problem: Any) -> Design:
        own = {name: getattr(self, name) for name in ("objective", "quantizer", "backend")}
        state, joints = steps.start(channel, budget, **own, **problem), self._plan(Rows()).joints
        if finishing.can_fuse(state._paper):
            state = steps.State(finishing.with_rounds(state._paper, self.iterations, joints))
        else:
            for t in range(self.iterations):
                update = steps.update_jointly if t < joints else steps.update_precoder
                state = steps.update_bits(update(steps.update_gains(state)))
        if self.passes and state._paper.rows == Rows():
            ready = finishing.ready_to_send(state._paper)
            return steps.finish(steps.State(descent.with_passes(ready, self.passes, self.breadth)))
        for _ in range(self.passes):
            state = steps.round_precoder(state, breadth=self.breadth)
        return steps.finish(state)

    def extra_repr(self) -> str:
        names: tuple[str, ...] = ("iterations", "objective", "quantizer", "backend")
        names += ("model",) if self.model == "shaped" else ("update",)
        names += ("passes", "breadth") if self.passes else ()
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
