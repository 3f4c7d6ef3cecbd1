"""`cfquant benchmark`: methods on a frozen track, beside the stored entries."""

import argparse
import shlex

from cfquant.cli import common
from cfquant.evaluate import method_texts, ranks
from cfquant.evaluate.leaderboard.api import benchmark
from cfquant.evaluate.leaderboard.entry import stored_entries
from cfquant.evaluate.leaderboard.export import export
from cfquant.evaluate.leaderboard.standings import Standings
from cfquant.evaluate.leaderboard.tracks import track_named
from cfquant.evaluate.seeds import for_each_seed
from cfquant.files.selection import printable
from cfquant.support.atomic import check_folder


def run(options: argparse.Namespace) -> None:
    """Export, or judge, print and save."""
    track = track_named(options.track)
    if not options.methods:
        idle = ["device", "training_seeds", "parameters", "name" if options.export else "quick"]
        common.warn_of_idle(options, idle, "since no method is given")
    if options.export:
        if options.methods:
            raise ValueError("--export only writes the track, so it takes no method")
        for path in export(track, options.export, options.quick):
            print(f"Wrote {path}")
        return
    if options.name is not None and len(options.methods) != 1:
        raise ValueError("--name is for a single method")
    if options.name not in options.methods and method_texts.is_built_in(options.name or ""):
        common.warn(f"--name {options.name} is that of a built-in method; do not replace its entry")
    if not options.methods:
        print(Standings(track, [], stored_entries(track)))
        return
    check_folder("--out", options.out)
    seeds = options.training_seeds
    methods = {
        printable(options.name or text): runs
        for text, runs in for_each_seed(options.methods, seeds).items()
    }
    with common.blaming(not all(map(method_texts.is_built_in, options.methods))):
        result = benchmark(
            methods,
            track.name,
            quick=options.quick,
            out=options.out,
            device=common.device_of(options),
            seeds=seeds,
            parameters=options.parameters,
            command=_command(options),
        )
    if ranks.joined()[0] == 0:
        print(result)
        stem = track.name + ".quick" * options.quick
        result.to_csv(options.out / f"{stem}.csv")
        common.write_latex(result, options.out / stem)
        entries = ", ".join(f"{track.name}/{entry.file_name}" for entry in result.own)
        print(f"\nWrote {stem}.csv, {stem}.tex, {stem}_compact.tex and {entries} to {options.out}")


def _command(options: argparse.Namespace) -> str:
    """With only the options that decide the entry."""
    words = ["cfquant", "benchmark", *options.methods, "--track", options.track]
    words += ["--quick"] * options.quick
    if options.training_seeds:
        words += ["--training-seeds", *map(str, options.training_seeds)]
    for name in ("name", "parameters"):
        if (value := getattr(options, name)) is not None:
            words.append(f"--{name}={value}")
    return shlex.join(words)
