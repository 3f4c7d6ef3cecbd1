"""`cfquant.compare`."""

import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.prediction import predict
from cfquant.evaluate.capabilities import cautions, objection
from cfquant.evaluate.common_quantizer import on_one_quantizer
from cfquant.evaluate.comparison import Comparison
from cfquant.evaluate.methods import Method
from cfquant.evaluate.outputs import AnyQuantizer
from cfquant.evaluate.problems import AXES, COUNTS, Chunk, checked_counts, chunk_size, varies
from cfquant.evaluate.runner import measure
from cfquant.evaluate.scores import Score
from cfquant.evaluate.se_counting import SeCounting
from cfquant.evaluate.seeds import seeds_by_name
from cfquant.fronthaul.oran.weights import PER_PRB
from cfquant.problem.arguments import (
    CHANNEL_AXES,
    Array,
    as_complex,
    as_tensor,
    check_count,
    over_samples,
)
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.options import sound_samples
from cfquant.problem.rows import Rows, as_rows, for_whole_bands
from cfquant.problem.utility import UTILITIES, as_utility
from cfquant.quantizer.grid import plain_or_own
from cfquant.support.fields import present


def compare(
    methods: Mapping[str, Callable[..., Any] | str | Sequence[Callable[..., Any] | str]],
    channel: Array,
    budgets: Iterable[float] | None = None,
    *,
    budget_bytes: Iterable[int] | None = None,
    block_bytes: Iterable[float] | None = None,
    per_prb: int = PER_PRB,
    estimate: Array | None = None,
    history: Array | None = None,
    quantizer: AnyQuantizer | None = None,
    by_iteration: bool = False,
    hardening: bool = False,
    pilots: int | None = None,
    coherence: int | None = None,
    metrics: Mapping[str, Score] | None = None,
    repeats: int = 1,
    **problem: Any,
) -> Comparison:
    """Run methods on the same channels, and judge each by the precoder that it really radiates.

    A method that breaks its budget, a cap, the mask or the power raises a ValueError. So does one
    that is for another quantizer than `quantizer`. Modules run in `.eval()` mode with no gradients,
    and are left as they were.

    Args:
        methods: by name; the first is the reference. Each is called on chunks (S, K, L, N) as
            `method(channel, budget, **problem)`. It returns a `Design`, or a pair of a precoder
            (S, L, N, K) and its bits (S, L, K). Whole bits are taken as they are, and a pair with
            fractional ones goes through `Design.from_precoder`. A third part, like
            `Design.variance`, gives the scales of "matched". A precoder alone is radiated as it
            is, and is labelled as unquantized.
            A text, such as "bcd:5+matched", is read as by the command. A list holds the runs of
            one method from several training seeds, and gets one row with their mean and spread.
        channel: the true H, (..., K, L, N) complex. Of several sample axes, the first runs over
            setups, as from `Scenario.draw`, and intervals take only those to be independent.
            With `bundle` or `block_bytes`, each sample is a band: (..., F, K, L, N).
        budgets: values of the paper's Btot; in a band, each bundle's.
        budget_bytes: in their place, real bytes that each sample's packets must fit. A method is
            then called with a Btot for each sample, (S,), and its SE comes from decoded packets.
        block_bytes: the same for bands, as bytes for each resource block. Without `bundle`, a
            callable is given the whole band's bytes and returns `oran.Weights`. Bands need no
            budget at all if no method takes one, as with "practice" and "oran:4@48".
        per_prb: how many entries of a band make a resource block.
        estimate: of the channel's shape, for the methods to design from in its place.
        history: measurements (..., T, K, L, N), or of bands (..., T, F, K, L, N), oldest first. A
            method with a parameter `history` gets them. Unless an `estimate` is given, all methods
            design from what `predict` expects one interval later. Those that take an `error_cov`
            get that too. A text with "+last" gets the last measurement.
        quantizer: for all methods: "fixed", "matched", a `Quantizer`, or any function that
            `transmit` takes. Texts and `BCD` modules design for it, and a callable with a
            parameter `quantizer` is told it. By default each design names its own, and a text that
            names none takes that of your own methods, or else "fixed".
        by_iteration: also stop each method early, for `plot("iteration")`. This sets the attribute
            `iterations` on a copy of it, or passes the keyword of that name.
        hardening: also compare by `hardening_se` over each setup's realizations, which gives the
            result's `hardening`. Designs from an estimate then have `known_gain=False`, unless
            you give that keyword.
        pilots, coherence: charge every SE for pilots, as `charge_pilots` does.
        metrics: further columns, by name. Each is `function(se, design)`, from the users' real SE
            (S, K) to one value for each sample. `design` is None for a method with no bit map.
        repeats: how often each call is timed, for the spread of the times.
        problem: `power` and `noise`, linear, and any other keyword of `BCD.forward` but `bits`,
            or the formats' `ap_bytes` and `full_scale`.
            Methods get exactly these. The errors of `phase_error` are drawn here, for the true
            channel alone, so `channel` must not hold them already.
            Every SE is capped at `max_rate`. With `min_rate` the result gains the metrics "reached"
            and "all_reached", the shares of users and of samples that do. With `bit_price` it gains
            "net_se", the sum SE less the price. A method that cannot design for these three, such
            as the paper's model, is not told of them, and the table says so.

    Returns:
        The result, with `se`, `sum_se`, `ratio`, `metrics`, `plot`, `to_csv` and `to_latex`.
    """
    units = {"budgets": budgets, "budget_bytes": budget_bytes, "block_bytes": block_bytes}
    given = [name for name, values in units.items() if values is not None]
    runs = seeds_by_name(methods)
    ready = {name: [_method(name, one, quantizer) for one in own] for name, own in runs.items()}
    every = [method for seeds in ready.values() for method in seeds]
    if not (
        metrics is None or (isinstance(metrics, Mapping) and all(map(callable, metrics.values())))
    ):
        raise TypeError('metrics must map names to functions, as in {"least": function}')
    is_band = block_bytes is not None or problem.get("bundle") is not None
    is_band |= any(method.entry.whole_band for method in every)
    needs_budgets = not is_band or any(method.entry.budgeted for method in every)
    if len(given) > 1 or (needs_budgets and not given):
        raise TypeError("give exactly one of budgets and budget_bytes, or for bands block_bytes")
    amounts, in_bytes = _amounts(given[0], units[given[0]]) if given else [0.0], budgets is None
    if is_band and budget_bytes is not None:
        raise TypeError("a band's bytes are counted by resource block; give them as block_bytes")
    axes = ("subcarriers",) * is_band + CHANNEL_AXES
    channel = as_complex("channel", channel, axes).detach()
    samples = channel.shape[: -len(axes)]
    if 0 in samples:
        raise ValueError(f"channel has no samples: its shape is {tuple(channel.shape)}")
    known = channel if estimate is None else as_complex("estimate", estimate, axes)
    if known.shape != channel.shape:
        raise ValueError(f"estimate must have the channel's shape, got {tuple(known.shape)}")
    if not samples:
        channel, known, samples = channel[None], known[None], torch.Size([1])
    keywords = _keywords(problem, channel, is_band)
    if history is not None:
        keywords["history"] = _history(history, channel, axes)
    counting, each = SeCounting(hardening, pilots, coherence), math.prod(samples[1:])
    if history is not None or (hardening and "error_cov" in keywords):
        keywords.setdefault("known_gain", counting.known_gain)
    predicting = history is not None and estimate is None
    if predicting and "error_cov" in keywords:
        raise ValueError("a prediction has an error_cov of its own; give yours with its estimate=")
    if estimate is not None and _is_turned(channel, known, keywords.get("phase_error")):
        warnings.warn(
            "the APs' phases in channel differ from the estimate's already, and phase_error draws "
            "errors on top of that; give a channel without them",
            stacklevel=2,
        )
    if "error_cov" in keywords and estimate is None:
        warnings.warn(
            "SE is on the estimate, which flatters it; pass that as estimate=, beside the truth",
            stacklevel=2,
        )
    if doubt := counting.check(keywords, is_band, each):
        warnings.warn(doubt, stacklevel=2)
    names = {*keywords, *["error_cov"] * predicting}
    for method in every:
        if refusal := objection(method, names, in_bytes, is_band=is_band, flags=False):
            raise ValueError(refusal)
        for caution in cautions(method, names, hardening):
            warnings.warn(caution, stacklevel=2)

    # One realization a setup is as good as independent samples.
    setups = samples[0] if each > 1 else None
    chunks = _chunks(channel, known.detach().to(channel), keywords, samples, setups)
    chunks = map(Chunk.with_drawn_phases, map(_predicted, chunks) if predicting else chunks)
    chunks = (chunk._replace(per_prb=check_count("per_prb", per_prb)) for chunk in chunks)
    first = next(chunks)
    result = measure(
        ready if quantizer or in_bytes else on_one_quantizer(ready, first, amounts[0]),
        itertools.chain([first], chunks),
        amounts,
        in_bytes=in_bytes,
        setups=setups,
        by_iteration=by_iteration,
        keep=True,
        counting=counting,
        metrics=metrics,
        stated=names,
        repeats=check_count("repeats", repeats),
    )
    used = {result.schemes[name] for name, own in runs.items() if not isinstance(own[0], str)}
    if len({scheme for scheme in used if scheme.endswith(QUANTIZERS)}) > 1:
        warnings.warn("the methods use different quantizers; give quantizer= for all", stacklevel=2)
    return result


def _method(name: str, given: Any, quantizer: AnyQuantizer | None) -> Method:
    if callable(quantizer):
        return _method(name, given, None).through(quantizer)
    grid = None if quantizer is None else plain_or_own(quantizer)
    return Method.parse(given, grid) if isinstance(given, str) else Method.of(name, given, grid)


def _amounts(name: str, values: Any) -> list[float]:
    plain = values.tolist() if isinstance(values, Tensor | np.ndarray) else values
    amounts = list(plain) if isinstance(plain, Iterable) else [plain]
    if not (
        amounts and all(isinstance(x, numbers.Real) and 0 <= float(x) < math.inf for x in amounts)
    ):
        raise ValueError(f"{name} must be finite numbers of at least 0, got {values!r:.80}")
    return amounts


def _keywords(problem: Mapping[str, Any], channel: Tensor, is_band: bool) -> dict[str, Any]:
    """Checked, with arrays as tensors. Those that vary are expanded to the channel's samples."""
    given = {name: value for name, value in problem.items() if value is not None}
    known = [name for name in (*AXES, *COUNTS) if name not in ("bits", "history")]
    for name in given:
        if name not in known:
            raise TypeError(
                f"compare takes no keyword {name!r}; those of the problem are {', '.join(known)}"
            )
    counts = checked_counts(channel.shape, **{name: given.pop(name, None) for name in COUNTS})
    for name, value in given.items():
        if not isinstance(value, numbers.Real):
            given[name] = as_tensor(name, value).detach().to(channel.device)
    band = channel if is_band else channel.unsqueeze(-4)
    inputs = (
        for_whole_bands(band, given | counts) if is_band else as_rows(channel, 0, given | counts)
    )[0]
    _check_utility(given, band.select(-4, 0), counts)
    for name, value in given.items():
        if name == "error_cov" and is_band:
            given[name] = inputs.error_cov
        elif varies(name, value):  # the solver's own are for each stream, and in other types
            own = value.shape[value.ndim - len(AXES[name]) :]
            given[name] = over_samples(name, value, band.select(-4, 0), own)
    return given | counts


def _check_utility(given: Mapping[str, Any], channel: Tensor, counts: Mapping[str, int]) -> None:
    """A bad value would spoil a sample's SE even for the methods that are not told of it."""
    stated = {name: given[name] for name in UTILITIES if name in given}
    utility = as_utility(stated, channel, Rows(antennas=counts.get("user_antennas", 1)))
    for name, values in present(utility).items():
        if not sound_samples(UTILITIES, {name: values}).all():
            limit = "above 0" if name == "max_rate" else "finite and at least 0"
            raise ValueError(f"{name} must be {limit} in every sample")


def _history(history: Array, channel: Tensor, axes: tuple[str, ...]) -> Tensor:
    past = as_complex("history", history, ("steps", *axes)).detach().to(channel)
    past = past[None] if past.ndim == len(axes) + 1 else past
    samples, own = channel.shape[: -len(axes)], channel.shape[-len(axes) :]
    if past.shape != (*samples, past.shape[-len(axes) - 1], *own) or not past.numel():
        raise ValueError(
            f"history must have the channel's shape with an axis of steps before {tuple(own)}, "
            f"got {tuple(past.shape)}"
        )
    return past


def _predicted(chunk: Chunk) -> Chunk:
    forecast = predict(chunk.keywords["history"], bands=bool(chunk.subcarriers))
    return chunk._replace(estimate=forecast.estimate).with_keywords(error_cov=forecast.error_cov)


def _is_turned(channel: Tensor, estimate: Tensor, degrees: Any) -> bool:
    """Whether the APs' phases are as far from the estimate's as errors of this size would be."""
    if degrees is None or not (least := 0.8 * torch.as_tensor(degrees).double().mean()) > 0:
        return False
    angles = (channel.sgn() * estimate.to(channel).sgn().conj()).sum((-3, -1)).angle().rad2deg()
    return bool(angles.square().mean().sqrt() > least)


def _chunks(
    channel: Tensor,
    estimate: Tensor,
    keywords: Mapping[str, Any],
    samples: torch.Size,
    setups: int | None,
) -> Iterator[Chunk]:
    count, size = math.prod(samples), chunk_size(channel.shape[len(samples) :])
    for first in range(0, count, size):
        rows = np.arange(first, min(first + size, count))
        index = tuple(axis.tolist() for axis in np.unravel_index(rows, samples))
        own = {name: x[index] if varies(name, x) else x for name, x in keywords.items()}
        yield Chunk(
            channel[index], estimate[index], own, rows, np.array(index[0]) if setups else None
        )
