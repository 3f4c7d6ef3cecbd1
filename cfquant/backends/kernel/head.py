"""The heads of the unrolled networks, and the first generation's. See `reference.heads`."""

from cfquant.backends.kernel import graph_head
from cfquant.backends.kernel.dense import add_dense, bias_adjoint, dense_adjoint, set_bias
from cfquant.backends.kernel.features import describe, describe_adjoint
from cfquant.backends.kernel.products import fill
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Buffer, step
from cfquant.backends.simd.lanes import absolute, clamp, maximum, mul_add, rsqrt, sqrt, where
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.records import as_table
from cfquant.backends.simd.tables import tiles
from cfquant.problem.tweaks import BIAS, DIRECT, FEATURES, HIDDEN, MIXING, MOST_BOOST, OUTPUT


@on_demand
def apply_head(work: Work, iterate: Snapshot, t: int) -> None:
    """Set `work.scores`. What else a graph head finds waits for `graph_head.steer`."""
    describe(work, iterate)
    if has(work.given.heads):
        graph_head.evaluate(work, t)
        return
    for l in range(work.scores.shape[0]):
        _evaluate(work, work.given.tweaks[t], l)
        for k in tiles(work.scores):
            work.scores[l, k] = clamp(4 * work.head.outputs[l, 0, k], -MOST_BOOST, MOST_BOOST)


@on_demand
def head_adjoint(work: Work, iterate: Snapshot, t: int) -> None:
    """After `apply_head` on the same iterate. This uses up `d_head.scores`."""
    fill(as_table(work.d_head), 0.0)
    if has(work.given.heads):
        graph_head.adjoint(work, t)
    else:
        _adjoint(work, work.given.tweaks[t])
    describe_adjoint(work, iterate)
    fill(work.d_problem.scores, 0.0)


@step
def _evaluate(work: Work, values: Buffer, l: int) -> None:
    """For the branches of one AP."""
    head, hidden, output = work.head, work.head.hidden, work.head.outputs[l]
    set_bias(hidden, values, BIAS, HIDDEN)
    add_dense(hidden, values, MIXING, head.features[l], (HIDDEN, FEATURES), head.sums)
    for k in tiles(hidden):
        output[0, k] = 0
        for h in range(HIDDEN):
            hidden[h, k] *= rsqrt(mul_add(hidden[h, k], hidden[h, k], 1))
    add_dense(output, values, DIRECT, head.features[l], (1, FEATURES), head.sums)
    add_dense(output, values, OUTPUT, hidden, (1, HIDDEN), head.sums)


@step
def _adjoint(work: Work, values: Buffer) -> None:
    head, d_head, d_values = work.head, work.d_head, work.d_problem.tweaks
    for l in range(work.scores.shape[0]):
        _evaluate(work, values, l)
        seeds, features, d_features = d_head.outputs[l], head.features[l], d_head.features[l]
        for k in tiles(seeds):
            held = absolute(4 * head.outputs[l, 0, k]) > MOST_BOOST
            seeds[0, k] = where(held, 0, 4 * work.d_problem.scores[l, k])
        fill(d_head.hidden, 0.0)
        dense_adjoint(d_head.hidden, d_values, seeds, values, OUTPUT, head.hidden, (1, HIDDEN))
        dense_adjoint(d_features, d_values, seeds, values, DIRECT, features, (1, FEATURES))
        for k in tiles(seeds):
            for h in range(HIDDEN):
                flatness = maximum(1 - head.hidden[h, k] * head.hidden[h, k], 0)
                d_head.hidden[h, k] *= flatness * sqrt(flatness)
        shape = (HIDDEN, FEATURES)
        dense_adjoint(d_features, d_values, d_head.hidden, values, MIXING, features, shape)
        bias_adjoint(d_values, d_head.hidden, BIAS, HIDDEN)
