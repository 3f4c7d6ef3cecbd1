"""From each user's SE to the figures of a row."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cfquant.evaluate import statistics
from cfquant.evaluate.leaderboard.tracks import Problem
from cfquant.evaluate.method_results import columns
from cfquant.evaluate.statistics import UNKNOWN, Estimate, Means


def users_se(results: Sequence[dict[str, Any]]) -> np.ndarray:
    """(seeds, samples, K), from a problem's results on each block."""
    return np.concatenate([np.array(result["se"]) for result in results], 1)


def row_of(problem: Problem, results: Sequence[Any], paired: bool) -> dict[str, Any]:
    """The figures of one problem, given each block's results.

    Intervals are over the samples, each of which is first averaged over the seeds. A method that
    cannot solve one block gets no figures, so it cannot pick its channels. `paired` says whether
    the reference solved the same problem.
    """
    if refusals := [result for result in results if isinstance(result, str)]:
        return {**problem._asdict(), "cannot": refusals[0]}
    se = users_se(results)
    sums = se.sum(-1)
    geometric = statistics.geometric_mean(se)
    means = Means(["own", "reference"])
    references = np.concatenate([result["reference_se"] for result in results])
    means.count({"own": sums.mean(0), "reference": references}, None)
    seconds, theirs = (
        np.array([result[key] for result in results]) for key in ("seconds", "reference_seconds")
    )
    return {
        **problem._asdict(),
        **columns("sum_se", means.mean("own")),
        **columns("ratio", means.ratio("own", "reference") if paired else UNKNOWN),
        **columns("geometric_mean", statistics.mean(geometric.mean(0))),
        **columns("user_se_p5", percentile(se, 5)),
        **columns("unserved", statistics.mean(statistics.unserved_share(se).mean(0))),
        "seed_spread": _spread(sums.mean(1)),
        "time": float(seconds.sum() / theirs.sum()) if theirs.any() else math.nan,
        "time_spread": _spread(seconds / theirs) if theirs.all() else math.nan,
        "seconds": float(seconds.sum()) / se.shape[1],
        "bytes": float(np.mean([result["bytes"] for result in results])),
        "quantized": all(result["quantized"] for result in results),
        "budgeted": results[0]["budgeted"],
        "parameters": math.nan if (count := results[0]["parameters"]) is None else count,
        "samples": se.shape[1],
        "first_block": float(users_se(results[:1]).sum(-1).mean()),
    }


def percentile(se: np.ndarray, percent: float) -> Estimate:
    """Of all users' SE (seeds, samples, K), with the wider half of its 95% interval.

    Users of one sample are not independent. So, after Woodruff, the interval is found for the
    samples' shares of users below the percentile, and then carried over to the SE.
    """
    share = percent / 100
    value = float(np.quantile(se, share, method="inverted_cdf"))
    below = np.zeros(se.size)
    below[np.argsort(se, None, kind="stable")[: math.ceil(share * se.size)]] = 1
    width = statistics.mean(below.reshape(se.shape).mean((0, 2))).margin
    if math.isnan(width):
        return Estimate(value, math.nan)
    ends = np.quantile(se, np.clip([share - width, share + width], 0, 1), method="inverted_cdf")
    return Estimate(value, float(np.abs(ends - value).max()))


def _spread(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan
