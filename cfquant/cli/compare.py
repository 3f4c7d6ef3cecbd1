"""`cfquant compare`: methods side by side on the same channels."""

import argparse
import contextlib
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed

from cfquant.cli import common
from cfquant.cli.sources import Source, open_source
from cfquant.codec.batches import link_bytes
from cfquant.core.atomic import check_folder
from cfquant.core.constants import USUAL_BITS
from cfquant.files.selection import printable
from cfquant.files.tables import markdown, write_csv
from cfquant.studies import figures
from cfquant.studies.methods import Method
from cfquant.studies.running import Chunk, Outcome, solve
from cfquant.studies.tally import Tally

_FOR_BITS = ("bcd", "bcd:5", "learned", "uniform-iterative", "uniform-rzf")
_FOR_BYTES = ("bcd", "bcd+matched", "bcd+sum-rate", "learned", "bcd+feedback", "codec", "wmmse")

Tallies = dict[tuple[float, str], Tally]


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
        usual = [bits * math.prod(source.shape) for bits in USUAL_BITS]
        budgets = sorted(set(options.bytes or options.budgets or usual))
        tallies = _measure(source, methods, budgets, in_bytes, rank, ranks)
        for tally in tallies.values() if ranks > 1 else ():
            torch.distributed.all_reduce(torch.from_numpy(tally.sums))
    if rank == 0:
        _publish(options, source, methods, tallies, in_bytes)


@contextlib.contextmanager
def _ranks(options: argparse.Namespace) -> Iterator[tuple[int, int]]:
    """This process's rank and the number of them, under `torchrun`."""
    if int(os.environ.get("WORLD_SIZE") or 1) < 2:
        yield 0, 1
        return
    if options.device is None and torch.cuda.is_available():
        options.device = (
            f"cuda:{int(os.environ.get('LOCAL_RANK') or 0) % torch.cuda.device_count()}"
        )
    torch.distributed.init_process_group("gloo")
    try:
        yield torch.distributed.get_rank(), torch.distributed.get_world_size()
    finally:
        torch.distributed.destroy_process_group()


def _measure(
    source: Source,
    methods: dict[str, Method],
    budgets: list[float],
    in_bytes: bool,
    rank: int,
    ranks: int,
) -> Tallies:
    tallies = {key: Tally() for key in itertools.product(budgets, methods)}
    with common.progress(source.samples * len(tallies), " designs", hidden=rank > 0) as bar:
        for done, (numbers, chunk) in enumerate(source.chunks(rank, ranks)):
            for method in methods.values() if done == 0 else ():  # compiling must not be timed
                solve(method, _first_sample(chunk), budgets[0], in_bytes)
            unlimited: dict[str, Outcome] = {}
            for budget in budgets:
                reference = None
                for name, method in methods.items():
                    outcome = unlimited.get(name) or solve(method, chunk, budget, in_bytes)
                    common.check_finite(numbers, outcome.se, source.options)
                    if method.kind == "wmmse":
                        unlimited[name] = outcome
                    cost = (
                        link_bytes(outcome.packets).sum(-1)
                        if outcome.packets
                        else outcome.bits_spent()
                    )
                    reference = outcome.se if reference is None else reference
                    tallies[budget, name].add(outcome.se, cost, reference, outcome.seconds)
                    bar.update(len(numbers) * ranks)
    return tallies


def _first_sample(chunk: Chunk) -> Chunk:
    own = {
        name: chunk.keywords[name][:1] for name in ("mask", "error_cov") if name in chunk.keywords
    }
    return Chunk(chunk.channel[:1], chunk.estimate[:1], chunk.keywords | own)


def _publish(
    options: argparse.Namespace,
    source: Source,
    methods: dict[str, Method],
    tallies: Tallies,
    in_bytes: bool,
) -> None:
    reference, samples = next(iter(methods)), next(iter(tallies.values())).samples
    title = "K = {}, L = {}, N = {}; 95% intervals over {} channels".format(*source.shape, samples)
    unit = "bytes" if in_bytes else "Btot"
    if source.file:
        title += ", if independent"
    if samples < source.samples:
        print(
            f"Skipped   {source.samples - samples} of {source.samples} samples, for NaN or infinity"
        )
    print(f"\n{title}. SE is in bit/s/Hz. Ratio and wins are against {reference}, paired.\n")
    header = ["method", unit, "used", "sum SE", "ratio", "wins", "5% user SE", "µs/channel"]
    print(
        markdown(
            header,
            [
                _line(name, budget, tally, name == reference)
                for (budget, name), tally in tallies.items()
            ],
        )
    )

    context = dict(zip(("users", "aps", "antennas"), source.shape, strict=True)) | {
        "samples": samples
    }
    rows = [
        {
            "method": name,
            "scheme": "" if methods[name].kind == "wmmse" else methods[name].scheme,
            "unit": unit,
            "budget": budget,
            **_figures(tally),
            "reference": reference,
            **context,
        }
        for (budget, name), tally in tallies.items()
    ]
    write_csv(options.out / "compare.csv", rows)
    curves = {
        name: {at: tally.sum_se for (at, who), tally in tallies.items() if who == name}
        for name in methods
    }
    label = "Wire bytes, all APs together" if in_bytes else figures.BUDGET_LABEL
    figure = figures.sweep({"": curves}, label, title, log_axis=True)
    for suffix in ("png", "pdf"):
        figures.save(figure, options.out / f"compare.{suffix}")
    print(f"\nWrote compare.csv, .png and .pdf to {options.out}")


def _line(name: str, budget: float, tally: Tally, is_reference: bool) -> list[str]:
    used = "" if math.isnan(tally.mean_cost) else f"{tally.mean_cost:.0f}"
    ratio = "" if is_reference or math.isnan(tally.ratio.value) else tally.ratio.text(3)
    wins = "" if is_reference else f"{tally.share_won:.1%}"
    return [
        name,
        f"{budget:g}",
        used,
        tally.sum_se.text(1),
        ratio,
        wins,
        f"{tally.percentile(5):.2f}",
        f"{tally.seconds * 1e6:.0f}",
    ]


def _figures(tally: Tally) -> dict[str, Any]:
    row = {"used": tally.mean_cost}
    for name in ("sum_se", "lead", "ratio"):
        row[name], row[f"{name}_margin"] = getattr(tally, name)
    return row | {
        "share_won": tally.share_won,
        "user_se_p5": tally.percentile(5),
        "seconds": tally.seconds,
    }
