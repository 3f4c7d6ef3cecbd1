"""`cfquant compare`: methods side by side on the same channels."""

import argparse
import contextlib
import math
import os
from collections.abc import Iterator

import torch
import torch.distributed

from cfquant.cli import common
from cfquant.cli.sources import Source, open_source
from cfquant.core.atomic import check_folder
from cfquant.core.constants import USUAL_BITS
from cfquant.files.selection import printable
from cfquant.files.tables import write_csv
from cfquant.studies import comparison_plots, drawing
from cfquant.studies.capabilities import objection
from cfquant.studies.comparison import Comparison
from cfquant.studies.methods import Method
from cfquant.studies.registry import RIVALS, YARDSTICK
from cfquant.studies.runner import measure

_FOR_BITS = ("bcd", "bcd:5", "learned", *RIVALS)
_FOR_BYTES = (
    "bcd",
    "bcd+matched",
    "bcd+sum-rate",
    "learned",
    "shaped",
    "shaped+matched",
    "bcd+feedback",
    "codec",
    "strongest-aps+sum-rate+matched",
    "wmmse",
)
_FOR_BUNDLES = (
    "bcd",
    "bcd+middle",
    "bcd+sum-rate+joint",
    "shaped+joint",
    "uniform-rzf",
    "wmmse",
    YARDSTICK,
)
_FOR_BLOCKS = (YARDSTICK, "oran", "band-codec")


def run(options: argparse.Namespace) -> None:
    """Measure, print and save."""
    check_folder("--out", options.out)
    names = options.methods or _usual_methods(options)
    methods = {
        printable(name): Method.parse(name, options.quantizer, options.passes) for name in names
    }
    bands = bool(options.bundle or options.block_bytes)
    bands |= any(method.entry.whole_band for method in methods.values())
    if bands and options.bytes:
        raise ValueError("a band's bytes are counted by resource block; give --block-bytes")
    given = options.bytes or options.block_bytes or options.budgets
    in_bytes = bool(options.bytes or options.block_bytes)
    if bands and not (given or any(method.entry.budgeted for method in methods.values())):
        given, in_bytes = [0], True  # each method then has bytes of its own
    with _ranks(options) as (rank, ranks), open_source(options, bands) as source:
        conventions = source.conventions()
        if YARDSTICK in methods and "error_cov" in source.names and not options.methods:
            methods[YARDSTICK] = Method.named(YARDSTICK, trusting=True)  # as basebands are
        for name, method in list(methods.items()):
            if refusal := objection(method, source.names, in_bytes, is_band=bands):
                if options.methods or len(methods) == 1:
                    raise ValueError(refusal)
                common.warn(f"{name} is left out: {refusal}")
                del methods[name]
            elif isinstance(method.call, torch.nn.Module):
                method.call.to(source.device)
        outside = not all(method.own for method in methods.values())
        coefficients = source.users * source.counts.get("streams", 1) * math.prod(source.shape[1:])
        budgets = sorted(set(given or [bits * coefficients for bits in USUAL_BITS]))
        with (
            common.progress(source.samples * len(budgets), hidden=rank > 0) as bar,
            common.blaming(outside),
        ):
            result = measure(
                methods,
                source.chunks(rank, ranks),
                budgets,
                in_bytes=in_bytes,
                setups=source.setups,
                by_iteration=options.by_iteration,
                conventions=conventions,
                advance=lambda done: bar.update(done * ranks),
            )
        if ranks > 1:
            result.prepare(source.users)
            result.add_up(_summed)
    if rank == 0:
        _publish(options, source, result)


def _usual_methods(options: argparse.Namespace) -> tuple[str, ...]:
    if options.block_bytes:
        return _FOR_BLOCKS
    if options.bundle:
        return _FOR_BUNDLES
    return _FOR_BYTES if options.bytes else _FOR_BITS


def _summed(values: torch.Tensor) -> torch.Tensor:
    torch.distributed.all_reduce(values)
    return values


@contextlib.contextmanager
def _ranks(options: argparse.Namespace) -> Iterator[tuple[int, int]]:
    """This process's rank and the number of them, under `torchrun`."""
    if int(os.environ.get("WORLD_SIZE") or 1) < 2:
        yield 0, 1
        return
    torch.distributed.init_process_group("gloo")
    try:
        yield torch.distributed.get_rank(), torch.distributed.get_world_size()
    finally:
        torch.distributed.destroy_process_group()


def _publish(options: argparse.Namespace, source: Source, result: Comparison) -> None:
    if source.file:
        result.caveat = ", if independent"
    print(f"\n{result}")
    if options.error_cov and not options.estimate:
        common.warn(common.ON_THE_ESTIMATE)
    rows = list(result.rows())
    for name in result.whole:
        if counts := [
            f"{row['unserved']} at {row['budget']:g}"
            for row in rows
            if row["method"] == name and row["unserved"]
        ]:
            common.warn(f"{name} serves no user in some samples: {', '.join(counts)} {result.unit}")
    write_csv(options.out / "compare.csv", rows)
    if options.hardening:
        write_csv(options.out / "hardening.csv", list(result.hardening.rows()))
    views = {"compare": None, "cdf": "cdf", "se_vs_time": "time"}
    if len(result.series) > len(result.whole):
        views["se_vs_iteration"] = "iteration"
    elif options.by_iteration:
        common.warn("no method can stop early, so there is no plot against the iteration")
    for name, against in views.items():
        figure = comparison_plots.figure([result], against, result.title)
        for suffix in ("png", "pdf"):
            drawing.save(figure, options.out / f"{name}.{suffix}")
    tables = "compare.csv" + ", hardening.csv" * options.hardening
    print(f"\nWrote {tables}, and {', '.join(views)} as .png and .pdf, to {options.out}")
