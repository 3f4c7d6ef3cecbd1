"""Makes the entries of built-in methods, and writes the leaderboard's pages from all entries.

python -m benchmarks.leaderboard                            # only the pages and the picture
python -m benchmarks.leaderboard --enter shaped graph       # these, on every track but `band`
python -m benchmarks.leaderboard --enter oran --track band
python -m benchmarks.leaderboard --enter                    # every stored built-in method again
"""

import argparse
import dataclasses
import json
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

import cfquant
from cfquant.evaluate import drawing, method_texts
from cfquant.evaluate.leaderboard import tracks
from cfquant.evaluate.leaderboard.entry import STORED, Entry, stored_entries
from cfquant.evaluate.leaderboard.standings import Standings, is_held
from cfquant.evaluate.leaderboard.tracks import TRACKS, Track
from cfquant.evaluate.paper_table import Table
from cfquant.evaluate.statistics import Estimate
from cfquant.files.selection import printable
from cfquant.files.written_tables import markdown
from cfquant.problem.constants import QUANTIZERS
from cfquant.support.atomic import atomic

ROOT = Path(__file__).parents[1]
EXACT = "bcd"

_INTRODUCTION = """# Leaderboard

A cell is the mean sum spectral efficiency (SE) in bit/s/Hz, with its 95% interval. *Unserved* is
the share of users below 0.01 bit/s/Hz, and *time* is over that of `BCD(15)`. Both run from the
problem where they are least to where they are most.
A method that is marked as unquantized, or with bytes of its own, is not held to the budget.
[The methods](methods.md#naming-a-method) have a page, and
[the benchmark](benchmark.md) says how to enter.
`python -m benchmarks.leaderboard` writes this page and its picture from the stored entries.

![Sum SE against the bit budget on the paper track](images/leaderboard.png)
"""


def is_built_in(entry: Entry) -> bool:
    """Whether its name is a text that makes it again."""
    return method_texts.is_built_in(entry.name) and entry.command == _command(
        entry.name, entry.track
    )


def enter(names: Sequence[str], track: Track) -> None:
    """Judge these methods in one run, which resumes, and store their entries."""
    methods = {name: name for name in names}
    for entry in cfquant.benchmark(methods, track.name, out=ROOT / "results" / "benchmark").own:
        alone = dataclasses.replace(entry, command=_command(entry.name, track.name))
        print(f"Wrote {alone.write(STORED)}")


def pages() -> dict[str, str]:
    """The text of each page, by its path in docs/."""
    found, overview = {}, [_INTRODUCTION]
    for track in TRACKS.values():
        standings = Standings(track, [], stored_entries(track))
        page = f"leaderboard/{track.name}.md"
        overview.append(
            f"## {track.name}\n\n{track.summary}. "
            f"[Its own page]({page}) has the cases, the weakest users' SE and the commands.\n"
        )
        for table, quantizer in zip(standings.overviews(), QUANTIZERS, strict=False):
            overview.append(
                f"With the `{quantizer}` quantizer:\n\n" * (not track.in_bytes) + _table(table)
            )
        found[page] = "\n".join(_track_page(standings))
    return {"leaderboard.md": "\n".join(overview), **found}


def curves(quantizer: str) -> dict[str, dict[float, Estimate]]:
    """On the paper track: the exact iterations, the best unlearned method, and the best network."""
    track = TRACKS["paper"]
    problems = [one for one in track.problems if one.quantizer == quantizer]
    entries = [
        entry
        for entry in Standings(track, [], stored_entries(track)).ranked(problems)
        if all("cannot" not in row and is_held(row) for row in map(entry.row, problems))
    ]
    chosen = {
        "the paper's 15 iterations": next(one for one in entries if one.name == EXACT),
        "best unlearned": next(one for one in entries if one.parameters == 0),
        "best network": next(one for one in entries if one.parameters),
    }
    return {
        f"{role}: {entry.name}": {
            row["budget"]: Estimate(row["sum_se"], row["sum_se_margin"])
            for row in map(entry.row, problems)
        }
        for role, entry in chosen.items()
    }


def picture(path: Path) -> None:
    """Each panel has a legend, since the best method may differ between the quantizers."""
    (case,) = TRACKS["paper"].cases
    title = f"{case.summary}; {case.blocks * case.size} channels, with 95% intervals"
    panels = {f"{name} quantizer": curves(name) for name in QUANTIZERS}
    figure = drawing.sweep(panels, drawing.BUDGET_LABEL, title, log_axis=True)
    for axes in figure.axes:
        drawing.add_legend(axes, loc="lower right")
    drawing.save(figure, path)


def add_fingerprints() -> None:
    """Those of new cases. A stored one is never replaced."""
    stored = json.loads(tracks.FINGERPRINTS.read_text(encoding="utf-8"))
    for track in TRACKS.values():
        for case in track.cases:
            if (key := f"{track.name} {track.version} {case.name}") not in stored:
                blocks = map(case.draw, range(case.blocks))
                stored[key] = [round(tracks.fingerprint(block), 5) for block in blocks]
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(row)}" for key, row in stored.items())
    _write(tracks.FINGERPRINTS, f"{{\n{lines}\n}}\n")


def _track_page(standings: Standings) -> Iterator[str]:
    track = standings.track
    yield (
        f"# The track `{track.name}`, version {track.version}\n\n"
        f"{track.summary}. [The benchmark](../benchmark.md#what-a-row-says) explains the columns. "
        "This page is written from the stored entries.\n"
    )
    unit = "bytes a block" if track.in_bytes else "Btot"
    cases = [
        [
            x.name,
            x.summary,
            ", ".join(f"{b:g}" for b in x.budgets),
            str(x.blocks * x.size),
            str(x.seed),
        ]
        for x in track.cases
    ]
    yield _table(Table("", ["case", "what it is", unit, "samples", "seed"], cases))
    for problem in track.problems:
        table = standings.details(problem)
        yield f"## {table.title}\n\n{_table(table)}"
    if refusals := list(standings.refusals(standings.stored)):
        yield "## What methods cannot do\n\n" + "".join(f"- {_plain(line)}\n" for line in refusals)
    yield "## How the entries were made\n"
    settings: dict[str, list[Entry]] = {}
    for entry in standings.stored:
        versions = ", ".join(f"{name} {number}" for name, number in entry.versions.items())
        settings.setdefault(f"{entry.hardware}; {versions}", []).append(entry)
    for setting, entries in settings.items():
        yield f"On {_plain(setting)}:\n\n" + "".join(
            f"    {printable(x.command)}\n" for x in entries
        )


def _table(table: Table) -> str:
    return markdown(table.header, [[_plain(row[0]), *row[1:]] for row in table.rows]) + "\n"


def _plain(text: str) -> str:
    """An entry's words as Markdown that shows just those."""
    return re.sub(r"([\\`*_\[\]<>&$~])", r"\\\1", printable(text))


def _command(name: str, track: str) -> str:
    return shlex.join(["cfquant", "benchmark", name, "--track", track])


def _write(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--enter", nargs="*", metavar="METHOD", help="none: all that are stored")
    parser.add_argument("--track", nargs="+", choices=TRACKS, help="to enter them on")
    parser.add_argument("--fingerprints", action="store_true", help="store those of a new track")
    options = parser.parse_args()
    if options.fingerprints:
        add_fingerprints()
        return
    usual = [name for name, track in TRACKS.items() if not (options.enter and track.in_bytes)]
    for track in map(TRACKS.__getitem__, (options.track or usual) * (options.enter is not None)):
        enter(options.enter or [x.name for x in stored_entries(track) if is_built_in(x)], track)
    for name, text in pages().items():
        _write(ROOT / "docs" / name, text)
    picture(ROOT / "docs" / "images" / "leaderboard.png")


if __name__ == "__main__":
    main()
