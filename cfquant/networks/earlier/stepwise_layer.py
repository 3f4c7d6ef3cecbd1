"""A network's layer one stage at a time, for the problems that the fused loop does not take."""

from typing import Any

from cfquant.backends.reference.heads import apply_head
from cfquant.backends.reference.learned import Tweaks
from cfquant.problem.normalization import normalize
from cfquant.problem.objectives import rate_objective
from cfquant.problem.plan import Iterate
from cfquant.quantizer.codebooks import hull
from cfquant.solver.descent import Descent, updated, with_update, with_weights
from cfquant.solver.finishing import with_bits
from cfquant.support.fields import present
from cfquant.support.tensors import finite_samples, only_valid


def with_layer(state: Descent, kernel_inputs: dict[str, Any], joint: bool, last: bool) -> Descent:
    """One round with the `tweaks` (..., 1, TWEAKS), `heads` (..., 1, HEAD) and `sweeping` given."""
    state = with_weights(state, None)
    inputs, loading = state.inputs, state.iterate.loading
    tweaked = inputs._replace(**kernel_inputs)
    state = with_update(state.but(inputs=tweaked._replace(heads=None)), joint, loading)
    iterate, valid = state.iterate, finite_samples(state.iterate.precoder, 3)

    tweaked = tweaked._replace(channel=inputs.channel.to(iterate.precoder.dtype))
    problem = normalize(tweaked, valid, state.plan)
    own = Tweaks.of(problem, 0)
    assert own is not None
    sound = Iterate(**{name: only_valid(valid, x, 0.0) for name, x in present(iterate).items()})
    scores, next_round = apply_head(problem, sound, own)
    state = updated(
        state,
        {name: getattr(next_round, name) for name in ("loading", "weight_boost", "gain_boost")},
    )

    budget = None if last or inputs.budget is None else inputs.budget * own.spending[..., 0].exp2()
    if budget is not None and rate_objective(state.plan.objective).serves_all:
        # As in the fused loop, a layer does not save on the users' reserved branches.
        _, antennas, streams = iterate.precoder.shape[-3:]
        reserved = antennas * (streams // state.plan.streams) * hull(state.plan.levels)[0][0]
        budget = budget.maximum(present(inputs)["budget"].clamp(max=reserved))
    return with_bits(state.but(inputs=inputs), state.real(scores), budget=budget)
