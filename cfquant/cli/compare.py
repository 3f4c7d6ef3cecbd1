"""`cfquant compare`: methods side by side on the same channels."""

import argparse
import itertools
import math

import torch

from cfquant.cli import common
from cfquant.cli.sources import Source, open_source
from cfquant.evaluate import comparison_plots, drawing, ranks
from cfquant.evaluate.capabilities import cautions, objection
from cfquant.evaluate.common_quantizer import on_one_quantizer
from cfquant.evaluate.comparison import Comparison
from cfquant.evaluate.methods import Method
from cfquant.evaluate.registry import YARDSTICK
from cfquant.evaluate.runner import measure
from cfquant.evaluate.seeds import for_each_seed
from cfquant.files.selection import printable
from cfquant.problem.constants import USUAL_BITS
from cfquant.support.atomic import check_folder

# The paper's method comes first, and then the best unlearned one and the best network.
_FOR_BITS = ("bcd", "shaped", "learned")
_FOR_BYTES = (*_FOR_BITS, "shaped+matched", "learned+matched", "codec", "wmmse")
_FOR_BUNDLES = ("bcd", "shaped", "learned", "wmmse", YARDSTICK)
_FOR_BLOCKS = (YARDSTICK, "oran", "band-codec")


def run(options: argparse.Namespace) -> None:
    """Measure, print and save."""
    check_folder("--out", options.out)
    methods = {
        name: [Method.parse(text, options.quantizer, options.passes) for text in texts]
        for name, texts in _texts_by_name(options).items()
    }
    every = [method for seeds in methods.values() for method in seeds]
    bands = bool(options.bundle or options.block_bytes)
    bands |= any(method.entry.whole_band for method in every)
    if bands and options.bytes:
        raise ValueError("a band's bytes are counted by resource block; give --block-bytes")
    given = options.bytes or options.block_bytes or options.budgets
    in_bytes = bool(options.bytes or options.block_bytes)
    if bands and not (given or any(method.entry.budgeted for method in every)):
        given, in_bytes = [0], True  # each method then has bytes of its own
    rank, count = ranks.joined()
    with open_source(options, bands) as source:
        counting = source.counting()
        _warn_of_idle_options(options, every, source)
        if YARDSTICK in methods and "error_cov" in source.names and not options.methods:
            methods[YARDSTICK] = [Method.named(YARDSTICK, trusting=True)]  # as basebands are
        for name, seeds in list(methods.items()):
            if refusal := objection(seeds[0], source.names, in_bytes, is_band=bands):
                if options.methods or len(methods) == 1:
                    raise ValueError(refusal)
                common.warn(f"{name} is left out: {refusal}")
                del methods[name]
            else:
                for caution in cautions(seeds[0], source.names, options.hardening):
                    common.warn(caution)
        _move(methods, source.device)
        outside = not all(method.own for method in every)
        coefficients = source.layers * math.prod(source.shape[1:])
        budgets = sorted(set(given or [bits * coefficients for bits in USUAL_BITS]))
        with (
            common.progress(source.samples * len(budgets), hidden=rank > 0) as bar,
            common.blaming(outside),
        ):
            chunks = source.chunks(rank, count)
            first = next(chunks, None)  # a rank may get none
            if not in_bytes:
                methods = on_one_quantizer(methods, first, budgets[0])
                _move(methods, source.device)
            result = measure(
                methods,
                itertools.chain([first] if first else [], chunks),
                budgets,
                in_bytes=in_bytes,
                setups=source.setups,
                by_iteration=options.by_iteration,
                counting=counting,
                stated=source.names,
                repeats=options.repeats,
                advance=lambda done: bar.update(done * count),
            )
        if count > 1:
            result.prepare(source.users)
            result.add_up(ranks.summed)
    if rank == 0:
        _publish(options, source, result)


def _move(methods: dict[str, list[Method]], device: torch.device) -> None:
    for method in itertools.chain(*methods.values()):
        if isinstance(method.call, torch.nn.Module):
            method.call.to(device)


def _texts_by_name(options: argparse.Namespace) -> dict[str, list[str]]:
    """Each row's texts, of which it has one for each training seed."""
    texts = options.methods or _usual_methods(options)
    names = [printable(name) for name in options.names or texts]
    if options.names and len(names) != len(options.methods or ()):
        raise ValueError(
            f"--names has {len(names)} names for {len(options.methods or ())} --methods. Give one "
            "for each, and put a name with spaces in quotes"
        )
    if options.names and len({name.strip() for name in names} - {""}) < len(names):
        raise ValueError("--names must all differ, and none may be empty")
    runs = for_each_seed(texts, options.training_seeds)
    return {name: runs[text] for name, text in zip(names, texts, strict=True)}


def _usual_methods(options: argparse.Namespace) -> tuple[str, ...]:
    if options.block_bytes:
        return _FOR_BLOCKS
    if options.bundle:
        return _FOR_BUNDLES
    return _FOR_BYTES if options.bytes else _FOR_BITS


def _warn_of_idle_options(
    options: argparse.Namespace, methods: list[Method], source: Source
) -> None:
    drawn = None if source.file else source.scenario
    for name, is_idle, why in (
        (
            "passes",
            not any(one.entry.rounds_in_passes for one in methods),
            "no method is bcd or shaped",
        ),
        ("quantizer", not any(one.has_bit_map for one in methods), "no method has a bit map"),
        ("lag", drawn and not (drawn.speed or options.history), "nobody moves; give --speed"),
        ("spacing", drawn and not source.subcarriers, "no band is drawn"),
    ):
        common.warn_of_idle(options, [name] if is_idle else [], f"since {why}")


def _publish(options: argparse.Namespace, source: Source, result: Comparison) -> None:
    if source.file:
        result.caveat = ", if independent"
    print(f"\n{result}")
    if options.error_cov and not options.estimate:
        common.warn(common.ON_THE_ESTIMATE)
    rows = list(result.rows())
    for name in result.whole:
        if counts := [
            f"{row['silent_samples']} at {row['budget']:g}"
            for row in rows
            if row["method"] == name and row["silent_samples"]
        ]:
            common.warn(f"{name} serves no user in some samples: {', '.join(counts)} {result.unit}")
    result.to_csv(options.out / "compare.csv")
    common.write_latex(result, options.out / "compare")
    if options.hardening:
        result.hardening.to_csv(options.out / "hardening.csv")
    views = {"compare": None, "cdf": "cdf", "se_vs_time": "time"}
    if len(result.series) > len(result.whole):
        views["se_vs_iteration"] = "iteration"
    elif options.by_iteration:
        common.warn("no method can stop early, so there is no plot against the iteration")
    for name, against in views.items():
        figure = comparison_plots.figure([result], against, result.title, options.style)
        for suffix in ("png", "pdf"):
            drawing.save(figure, options.out / f"{name}.{suffix}")
    tables = "compare.csv, compare.tex, compare_compact.tex" + ", hardening.csv" * options.hardening
    print(f"\nWrote {tables}, and {', '.join(views)} as .png and .pdf, to {options.out}")
