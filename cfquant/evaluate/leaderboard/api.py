"""`cfquant.benchmark`."""

import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from cfquant.evaluate import ranks
from cfquant.evaluate.leaderboard import entry, figures
from cfquant.evaluate.leaderboard.entrants import Entrant
from cfquant.evaluate.leaderboard.judging import judge
from cfquant.evaluate.leaderboard.resuming import Progress
from cfquant.evaluate.leaderboard.standings import Standings
from cfquant.evaluate.leaderboard.tracks import track_named
from cfquant.evaluate.progress import progress_bar
from cfquant.evaluate.seeds import seeds_by_name
from cfquant.networks.loading import modules_in
from cfquant.problem.arguments import check_count
from cfquant.support.atomic import check_folder


def benchmark(
    methods: Mapping[str, Any],
    track: str = "paper",
    *,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    seeds: Sequence[int] | None = None,
    parameters: int | None = None,
    command: str | None = None,
) -> Standings:
    """Judge methods on a frozen track, and set them beside the stored entries.

    Methods run in `.eval()` mode with no gradients. Their designs are quantized here, and judged on
    the true channel. Under `torchrun`, every rank must make this call, and each gets the result.

    Args:
        methods: by name, as for `compare`: a callable like `BCD`, a text such as "shaped" or
            "saved:FILE", or a list of those that differ in their training seed. A callable with a
            parameter `quantizer` is told each problem's. One that raises NotImplementedError, or
            that designs for the other quantizer, is shown as unable to solve that problem.
        track: "paper", "sizes", "deployment", "uncertain", "band" or "capped".
        quick: use only the first block of each case. The result is marked as such.
        out: a folder for the entries. A run that was killed resumes from there.
        device: for the channels. A module must be there already.
        seeds: those that the methods were trained with, one for each in a list.
        parameters: their number, in place of a count, which a function or saved files lack. Of
            several methods, it is for those whose weights `.parameters()` does not list.
        command: that makes the entries again. By default it is this program's.

    Returns:
        The standings, with `rows`, `se`, `to_csv`, `to_latex` and `save`.

    Raises:
        ValueError: if a method breaks a budget, a cap, a mask or a power limit, or if it can solve
            none of the track's problems.
    """
    chosen, given, place = track_named(track), seeds_by_name(methods), torch.device(device)
    labels = [check_count("seeds", seed, 0) for seed in seeds or ()]
    lengths = {len(runs) for runs in given.values() if len(runs) > 1} or {1}
    if labels and lengths != {len(labels)}:
        raise ValueError(f"seeds has {len(labels)} numbers, so each list of runs needs as many")
    stated = None if parameters is None else check_count("parameters", parameters, 0)
    if folder := None if out is None else Path(out).expanduser():
        check_folder("out", folder)
    stored = [] if quick else entry.stored_entries(chosen)
    entrants = {
        name: [
            Entrant(name, x, place, None if len(given) > 1 and _is_plain(x) else stated)
            for x in runs
        ]
        for name, runs in given.items()
    }

    progress, is_first = Progress(None if quick else folder, chosen), ranks.joined()[0] == 0
    total = len(given) * sum(case.size * (1 if quick else case.blocks) for case in chosen.cases)
    with progress_bar(total, " bands" if chosen.in_bytes else " channels", not is_first) as bar:
        parts = judge(entrants, chosen, quick, progress, place, bar.update)

    command = command or shlex.join(["python", Path(sys.argv[0]).name, *sys.argv[1:]])
    entries, se = [], {}
    for name, runs in given.items():
        results = {
            one: [part[str(one)] for part in parts[name][one.case]] for one in chosen.problems
        }
        rows = [figures.row_of(*item, not chosen.in_bytes) for item in results.items()]
        solved = [one for one, row in zip(results, rows, strict=True) if "cannot" not in row]
        if not solved:
            reasons = "; ".join(list(dict.fromkeys(row["cannot"] for row in rows))[:2])
            raise ValueError(f"the method {name} can solve nothing on the track {track}: {reasons}")
        se[name] = {one: torch.from_numpy(figures.users_se(results[one])) for one in solved}
        counts = [results[one][0]["parameters"] for one in solved]
        entries.append(
            entry.Entry(
                name=name,
                quick=bool(quick),
                command=command,
                seeds=labels if len(labels) == len(runs) else _numbered(runs),
                parameters=None if None in counts else max(counts),
                rows=rows,
                track=chosen.name,
                track_version=chosen.version,
                channel_seeds=[case.seed for case in chosen.cases],
                versions=entry.versions(),
                hardware=entry.hardware(place),
            )
        )
    standings = Standings(chosen, entries, stored, se)
    if folder and is_first:
        standings.save(folder)
        for name in given:
            progress.clear(name)
    return standings


def _is_plain(method: object) -> bool:
    """Whether it is a module that has weights, and keeps them all where PyTorch lists them."""
    if not isinstance(method, torch.nn.Module) or next(method.parameters(), None) is None:
        return False
    return set(modules_in(method)) == set(method.modules())


def _numbered(runs: Sequence[object]) -> list[int | None]:
    """Several runs still count, though nobody has said what their seeds were."""
    return [None] * len(runs) if len(runs) > 1 else []
