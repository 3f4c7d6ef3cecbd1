"""The second generation's head, which sees across APs and users. See `reference.heads`."""

from cfquant.backends.kernel.dense import (
    accumulate,
    add_dense,
    bias_adjoint,
    dense_adjoint,
    set_bias,
)
from cfquant.backends.kernel.joint import stiffen
from cfquant.backends.kernel.products import fill, sum_rows
from cfquant.backends.kernel.workspace import Head, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.jit import Buffer, Lanes, Table, inlined, step
from cfquant.backends.simd.lanes import absolute, clamp, maximum, mul_add, quotient, where
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, filled, local, tiles
from cfquant.problem import tweaks as layout
from cfquant.problem.tweaks import (
    GRAPH_BIAS,
    GRAPH_DIRECT,
    GRAPH_FEATURES,
    GRAPH_HIDDEN,
    MOST_OUTPUT,
    OFFSET,
    OUTPUTS,
    OVER_APS,
    OVER_USERS,
    OWN,
    READOUT,
)

_SCORE, _LOADING, _WEIGHT_BOOST, _GAIN_BOOST = layout.OUTPUT_OCTAVES
_MIXING = (GRAPH_HIDDEN, GRAPH_FEATURES)
_READOUT, _DIRECT = (OUTPUTS, GRAPH_HIDDEN), (OUTPUTS, GRAPH_FEATURES)


@step
def evaluate(work: Work, t: int) -> None:
    """From the features to the outputs and the scores."""
    head, values, shared = work.head, work.given.tweaks[t], work.given.heads[t]
    _take_means(work)
    set_bias(head.user_drive, values, GRAPH_BIAS, GRAPH_HIDDEN)
    _mix(head.user_drive, shared, OVER_APS, head.user_means, head)
    fill(head.ap_drive, 0.0)
    _mix(head.ap_drive, shared, OVER_USERS, head.ap_means, head)
    barrier(head.ap_drive)
    for l in range(work.scores.shape[0]):
        _set_hidden(head, shared, l)
        for k in tiles(work.scores):
            _set_outputs(head, values, shared, l, k)
            work.scores[l, k] = _SCORE * _held(head.outputs[l, 0, k])


@on_demand
def steer(work: Work) -> None:
    """Hand the other outputs to the next round."""
    head, iterate = work.head, work.iterate
    for k in tiles(head.power):
        weight_boost = gain_boost = filled(head.power, 0.0)
        for l in range(head.power.shape[0]):
            iterate.loading[l, k] = _LOADING * _held(head.outputs[l, 1, k])
            weight_boost = mul_add(head.power[l, k], _held(head.outputs[l, 2, k]), weight_boost)
            gain_boost = mul_add(head.power[l, k], _held(head.outputs[l, 3, k]), gain_boost)
        iterate.weight_boost[k] = _WEIGHT_BOOST * weight_boost / head.stream_power[k]
        iterate.gain_boost[k] = _GAIN_BOOST * gain_boost / head.stream_power[k]
    stiffen(iterate)


@step
def adjoint(work: Work, t: int) -> None:
    """Through `steer` and `evaluate`, to the adjoints of the features and the powers."""
    head, d_head, values, shared = work.head, work.d_head, work.given.tweaks[t], work.given.heads[t]
    d_values, d_shared = work.d_problem.tweaks, work.d_problem.heads
    _steer_adjoint(work)
    for l in range(work.scores.shape[0]):
        seeds, features, d_features = d_head.outputs[l], head.features[l], d_head.features[l]
        _set_hidden(head, shared, l)
        fill(d_head.hidden, 0.0)
        bias_adjoint(d_values, seeds, OFFSET, OUTPUTS)
        dense_adjoint(d_features, d_values, seeds, values, GRAPH_DIRECT, features, _DIRECT)
        dense_adjoint(d_head.hidden, d_shared, seeds, shared, READOUT, head.hidden, _READOUT)
        for h in range(GRAPH_HIDDEN):
            sums = filled(seeds, 0.0)
            for k in tiles(seeds):
                d_head.hidden[h, k] = seed = where(head.hidden[h, k] > 0, d_head.hidden[h, k], 0)
                d_head.user_drive[h, k] += seed
                sums += seed
            d_head.ap_drive.each[h, l] = total(sums)
        dense_adjoint(d_features, d_shared, d_head.hidden, shared, OWN, features, _MIXING)
    bias_adjoint(d_values, d_head.user_drive, GRAPH_BIAS, GRAPH_HIDDEN)
    means = head.user_means
    dense_adjoint(d_head.user_means, d_shared, d_head.user_drive, shared, OVER_APS, means, _MIXING)
    dense_adjoint(
        d_head.ap_means, d_shared, d_head.ap_drive, shared, OVER_USERS, head.ap_means, _MIXING
    )
    _means_adjoint(head, d_head)


@inlined
def _held(output: Lanes) -> Lanes:
    return clamp(output, -MOST_OUTPUT, MOST_OUTPUT)


@step
def _mix(out: Table, shared: Buffer, first: int, inputs: Table, head: Head) -> None:
    add_dense(out, shared, first, inputs, _MIXING, head.sums)


@step
def _set_hidden(head: Head, shared: Buffer, l: int) -> None:
    sums = local(head.sums)
    group = sums.shape[0]
    for k in tiles(head.hidden):
        for h in range(0, GRAPH_HIDDEN, group):
            for j in unrolled(group):
                sums[j, 0] = head.user_drive[h + j, k] + head.ap_drive.shared[h + j, l]
            first = OWN + h * GRAPH_FEATURES
            accumulate(sums, 0, shared, first, head.features[l], k, (group, GRAPH_FEATURES))
            for j in unrolled(group):
                head.hidden[h + j, k] = maximum(sums[j, 0], 0)


@inlined
def _set_outputs(head: Head, values: Buffer, shared: Buffer, l: int, k: int) -> None:
    """The two paths have sums of their own, so that neither waits for the other."""
    sums = local(head.sums)
    for o in unrolled(OUTPUTS):
        sums[o, 0], sums[OUTPUTS + o, 0] = values.each[OFFSET + o], 0
    accumulate(sums, 0, values, GRAPH_DIRECT, head.features[l], k, _DIRECT)
    accumulate(sums, OUTPUTS, shared, READOUT, head.hidden, k, _READOUT)
    for o in unrolled(OUTPUTS):
        head.outputs[l, o, k] = sums[o, 0] + sums[OUTPUTS + o, 0]


@step
def _take_means(work: Work) -> None:
    head, summands = work.head, work.summands
    for f in range(GRAPH_FEATURES):
        for k in tiles(head.power):
            sums = filled(summands, 0.0)
            for l in range(head.power.shape[0]):
                term = head.power[l, k] * head.features[l, f, k]
                sums, summands[l, 0] = sums + term, term + summands[l, 0] if k else term
            head.user_means[f, k] = sums / head.stream_power[k]
        sum_rows(head.ap_means[f], summands)
        for l in tiles(head.ap_power):
            head.ap_means[f, l] = quotient(head.ap_means[f, l], head.ap_power[l])


@step
def _means_adjoint(head: Head, d_head: Head) -> None:
    for f in range(GRAPH_FEATURES):
        for l in tiles(head.ap_power):
            d_head.ap_means[f, l] = quotient(d_head.ap_means[f, l], head.ap_power[l])
            d_head.ap_power[l] -= d_head.ap_means[f, l] * head.ap_means[f, l]
        for k in tiles(head.power):
            d_sum = d_head.user_means[f, k] / head.stream_power[k]
            d_head.stream_power[k] -= d_sum * head.user_means[f, k]
            for l in range(head.power.shape[0]):
                seed = d_sum + d_head.ap_means.each[f, l]
                d_head.features[l, f, k] = mul_add(seed, head.power[l, k], d_head.features[l, f, k])
                d_head.power[l, k] = mul_add(seed, head.features[l, f, k], d_head.power[l, k])


@step
def _steer_adjoint(work: Work) -> None:
    """Back through `steer` and the scores, to the outputs before they are held."""
    head, d_head, grad = work.head, work.d_head, work.grad
    for k in tiles(head.power):
        d_weight_boost = _WEIGHT_BOOST * grad.weight_boost[k] / head.stream_power[k]
        d_gain_boost = _GAIN_BOOST * grad.gain_boost[k] / head.stream_power[k]
        for l in range(head.power.shape[0]):
            outputs, seeds, power = head.outputs[l], d_head.outputs[l], head.power[l, k]
            seeds[0, k], seeds[1, k] = (
                _SCORE * work.d_problem.scores[l, k],
                _LOADING * grad.loading[l, k],
            )
            seeds[2, k], seeds[3, k] = d_weight_boost * power, d_gain_boost * power
            for o in range(OUTPUTS):
                seeds[o, k] = where(absolute(outputs[o, k]) > MOST_OUTPUT, 0, seeds[o, k])
            d_head.power[l, k] = d_weight_boost * _held(outputs[2, k]) + d_gain_boost * _held(
                outputs[3, k]
            )
            d_head.stream_power[k] -= d_head.power[l, k] * power / head.stream_power[k]
            grad.loading[l, k] = 0
        grad.weight_boost[k] = grad.gain_boost[k] = 0
