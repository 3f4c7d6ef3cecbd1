"""The stages of a plan on one sample, forward and backward. See `reference.loop`."""

import numpy as np

from cfquant.backends.kernel.balance import balance, balance_adjoint, has_quiet_user
from cfquant.backends.kernel.bits import update_bits, update_bits_adjoint
from cfquant.backends.kernel.combining import (
    combine,
    recombine,
    recombine_adjoint,
    store_d_ports,
    take_ports,
)
from cfquant.backends.kernel.costs import cost, cost_adjoint
from cfquant.backends.kernel.finish import finish, finish_adjoint
from cfquant.backends.kernel.joint import stiffen, update_jointly, update_jointly_adjoint
from cfquant.backends.kernel.normalization import normalize, normalize_adjoint
from cfquant.backends.kernel.objectives import MAX_MIN
from cfquant.backends.kernel.products import copy, fill
from cfquant.backends.kernel.reception import receive, receive_adjoint
from cfquant.backends.kernel.shaping.passes import passes_adjoint, run_passes
from cfquant.backends.kernel.start import start, start_adjoint
from cfquant.backends.kernel.sweep import update_precoder, update_precoder_adjoint
from cfquant.backends.kernel.transfer import (
    load,
    load_differentiable,
    load_iterate,
    store,
    store_iterate,
)
from cfquant.backends.kernel.users import update_gains, update_gains_adjoint
from cfquant.backends.kernel.workspace import Snapshot, Work, record_iterate, with_counted_rows
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import inlined, step
from cfquant.backends.simd.lanes import absolute
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.records import as_table
from cfquant.backends.simd.tables import barrier
from cfquant.problem.constants import FIRST_BALANCES
from cfquant.problem.plan import BITS, FINISH, GAINS, PRECODER, ROUND, START


@step
def forward(whole: Work) -> None:
    """Write the outputs, which are NaN for a bad sample."""
    work = with_counted_rows(whole)
    valid = _descend(work)
    if work.stages & FINISH:
        finish(work, valid)
    store_iterate(work.results, work.iterate, valid, np.nan)
    store(work.results.objective, work.costs, valid, np.nan)


@step
def backward(whole: Work) -> None:
    """Descend again with a tape, and write the gradients, which are 0 for a bad sample."""
    work = with_counted_rows(whole)
    stages, tape, valid = work.stages, work.tape, _descend(work)
    fill(as_table(work.grad), 0.0)
    fill(as_table(work.d_problem), 0.0)
    load_differentiable(work.grad, work.seeds)
    if valid and stages & FINISH:
        finish_adjoint(work)
    if valid and stages & ROUND:
        if stages & FINISH:
            copy(work.grad.best_precoder, work.grad.precoder)
            fill(work.grad.precoder, 0.0)
        passes_adjoint(work)
    if has(work.given.ports):
        fill(work.combining.d_ports, 0.0)
    for t in range(work.rounds - 1, -1, -1):
        if valid and has(work.given.ports):
            combine(work, _before(work, t))
        if valid and stages & BITS:
            _end_round_adjoint(work, t)
        if valid and stages & PRECODER:
            if work.jointly and t < work.joints:
                update_jointly_adjoint(work, t)
            else:
                update_precoder_adjoint(work, t)
        if valid and stages & GAINS:
            update_gains_adjoint(work, tape[2 * t], t)
        if valid and has(work.given.ports):
            receive_adjoint(work, tape[2 * t])
            recombine_adjoint(work, _before(work, t))
    if valid and stages & GAINS:
        receive_adjoint(work, tape[0])
    if valid and stages & START:
        balanced = work.objective == MAX_MIN
        if balanced:
            _balance_start_adjoint(work)
        start_adjoint(work, work.unbalanced[work.rounds] if balanced else tape[0])
    store(work.results.init, work.grad.precoder, valid, 0.0)
    store_iterate(work.results, work.grad, valid, 0.0)
    normalize_adjoint(work, valid)
    if has(work.results.ports):
        store_d_ports(work, valid)


@on_demand
def _descend(work: Work) -> bool:
    """Run the stages up to the finish. Returns whether the sample is sound and stays finite."""
    stages = work.stages
    barrier(work.psi)  # the sample before may still be read
    if not (normalize(work) and _take_up(work)):
        return False
    if stages & START and not start(work):
        return False
    if stages & START and work.objective == MAX_MIN:
        _balance_start(work)
    if stages & GAINS:
        receive(work, 0)
    if has(work.given.ports):
        take_ports(work)
    for t in range(work.rounds):
        if has(work.given.ports):
            record_iterate(_before(work, t), work)
            recombine(work)
            receive(work, t)
        if stages & GAINS:
            update_gains(work, t)
        record_iterate(work.tape[2 * t], work)
        if stages & PRECODER:
            if work.jointly and t < work.joints:
                update_jointly(work, t)
            else:
                update_precoder(work, t)
        record_iterate(work.tape[2 * t + 1], work)
        if stages & BITS:
            _end_round(work, t)
            work.costs.each[t] = value = cost(work)
            if not absolute(value) < np.inf:
                return False
    record_iterate(work.tape[2 * work.rounds], work)
    if has(work.given.ports):
        record_iterate(_before(work, work.rounds), work)
    if stages & ROUND:
        if not run_passes(work):
            return False
        if stages & FINISH:
            copy(work.iterate.precoder, work.iterate.best_precoder)
    return True


@on_demand
def _balance_start(work: Work) -> None:
    receive(work, 0)
    record_iterate(work.unbalanced[work.rounds], work)
    for done in range(FIRST_BALANCES if has_quiet_user(work, work.iterate) else 0):
        balance(work)
        receive(work, 0)
        record_iterate(work.unbalanced[work.rounds + done + 1], work)


@on_demand
def _balance_start_adjoint(work: Work) -> None:
    count = FIRST_BALANCES if has_quiet_user(work, work.unbalanced[work.rounds]) else 0
    for place in range(work.rounds + count - 1, work.rounds - 1, -1):
        balance_adjoint(work, work.unbalanced[place], work.unbalanced[place + 1])
        receive_adjoint(work, work.unbalanced[place])


@inlined
def _before(work: Work, t: int) -> Snapshot:
    """What the rounds before t left. With `ports`, new combiners change it before the gains do."""
    return work.tape[2 * work.rounds + 1 + t if has(work.given.ports) else 2 * t]


@inlined
def _take_up(work: Work) -> bool:
    """The caller's iterate, with 0 for the octaves that it lacks. Returns whether it is finite."""
    iterate = work.iterate
    fill(iterate.weight_boost, 0.0)
    if work.reserves:
        fill(iterate.multipliers, 0.0)
    if work.loaded:
        fill(iterate.loading, 0.0)
    if work.stages & ROUND:
        fill(iterate.pass_prices, 1.0)
    load(work.scores, work.given.scores)
    finite = load_iterate(iterate, work.given)
    if work.loaded:
        stiffen(iterate)
    return finite


@inlined
def _end_round(work: Work, t: int) -> None:
    """The stage BITS, up to its cost."""
    if has(work.given.budget):
        update_bits(work, t)
    receive(work, t)
    if work.objective == MAX_MIN:
        record_iterate(work.unbalanced[t], work)
        balance(work)
        receive(work, t)


@step
def _end_round_adjoint(work: Work, t: int) -> None:
    swept, after = work.tape[2 * t + 1], _before(work, t + 1)
    if has(work.seeds.objective):
        cost_adjoint(work, after, swept.gain, work.seeds.objective.each[t])
    receive_adjoint(work, after)
    if work.objective == MAX_MIN:
        balance_adjoint(work, work.unbalanced[t], after)
        receive_adjoint(work, work.unbalanced[t])
    if has(work.given.budget):
        update_bits_adjoint(work, swept, after.gate)
