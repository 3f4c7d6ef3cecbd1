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
from cfquant.studies import figures, plots
from cfquant.studies.comparison import Comparison
from cfquant.studies.methods import Method
from cfquant.studies.registry import RIVALS
from cfquant.studies.runner import measure

_FOR_BITS = ("bcd", "bcd:5", "learned", *RIVALS)
_FOR_BYTES = (
    "bcd",
    "bcd+matched",
    "bcd+sum-rate",
    "learned",
    "bcd+feedback",
    "codec",
    "strongest-aps+sum-rate+matched",
    "wmmse",
)


def run(options: argparse.Namespace) -> None:
    """Measure, print and save."""
    check_folder("--out", options.out)
    in_bytes = options.bytes is not None
    names = options.methods or (_FOR_BYTES if in_bytes else _FOR_BITS)
    methods = {printable(name): Method.parse(name, options.quantizer) for name in names}
    with _ranks(options) as (rank, ranks), open_source(options) as source:
        for name, method in list(methods.items()):
            if objection := method.objection(source.names, in_bytes):
                if options.methods:
                    raise ValueError(objection)
                common.warn(f"{name} is left out: {objection}")
                del methods[name]
            elif isinstance(method.call, torch.nn.Module):
                method.call.to(source.device)
        outside = not all(method.own for method in methods.values())
        usual = [bits * math.prod(source.shape) for bits in USUAL_BITS]
        budgets = sorted(set(options.bytes or options.budgets or usual))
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
                advance=lambda done: bar.update(done * ranks),
            )
        if ranks > 1:
            result.add_up(_summed)
    if rank == 0:
        _publish(options, source, result)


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
    write_csv(options.out / "compare.csv", list(result.rows()))
    views = {"compare": None, "cdf": "cdf", "se_vs_time": "time"}
    if len(result.series) > len(result.whole):
        views["se_vs_iteration"] = "iteration"
    elif options.by_iteration:
        common.warn("no method can stop early, so there is no plot against the iteration")
    for name, against in views.items():
        figure = plots.figure([result], against, result.title)
        for suffix in ("png", "pdf"):
            figures.save(figure, options.out / f"{name}.{suffix}")
    print(f"\nWrote compare.csv, and {', '.join(views)} as .png and .pdf, to {options.out}")
