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
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import cfquant
from cfquant.evaluate import drawing, method_texts
from cfquant.evaluate.leaderboard import tracks
from cfquant.evaluate.leaderboard.entry import STORED, Entry, stored_entries
from cfquant.evaluate.leaderboard.standings import MAIN, Standings
from cfquant.evaluate.leaderboard.tracks import TRACKS, Problem, Track
from cfquant.evaluate.paper_table import Table
from cfquant.evaluate.statistics import Estimate
from cfquant.files.selection import printable
from cfquant.files.written_tables import markdown
from cfquant.problem.constants import QUANTIZERS
from cfquant.support.atomic import atomic

ROOT = Path(__file__).parents[1]

_INTRODUCTION = """# Leaderboard

These are the results on [the benchmark's](benchmark.md) track `paper`: 1000 test channels with 16
users, and 16 access points of 4 antennas each. Btot = 1024 is one bit for each real number.

![Sum SE against the bit budget on the paper track](images/leaderboard.png)

Where the two leaders tie, one curve hides the other.

In the tables, a cell is the mean sum spectral efficiency (SE) in bit/s/Hz, with its 95% interval.
*Unserved* is the share of users below 0.01 bit/s/Hz, and *time* is over that of the paper's
algorithm. Those two show their range over the budgets. A method's name is
[the text that runs it](method_names.md).
"""
_OTHERS = """## The other tracks

Each track's page has all its methods, the weakest users' SE, and the command behind every row. Here
the best network is set against the best method that learns nothing. The ratio runs from its worst
problem to its best.
"""
_SOURCE = """`python -m benchmarks.leaderboard` writes these pages from the stored entries.
[The benchmark](benchmark.md#entering-the-leaderboard) says how to add yours.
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
    every = {name: Standings(one, [], stored_entries(one)) for name, one in TRACKS.items()}
    found = {f"leaderboard/{name}.md": "\n".join(_track_page(one)) for name, one in every.items()}
    return {"leaderboard.md": "\n".join(_front_page(every)), **found}


def picture(path: Path) -> None:
    """The paper's algorithm, the leaders with and without learning, and no quantizer at all."""
    track = TRACKS["paper"]
    standings, (case,), panels = Standings(track, [], stored_entries(track)), track.cases, {}
    named = {entry.name: entry for entry in standings.stored}
    for problems in standings.groups().values():
        chosen = {
            "the paper's BCD": named["bcd"],
            "best unlearned": standings.leader(problems, learned=False),
            "best network": standings.leader(problems, learned=True),
            "unquantized": named["wmmse"],
        }
        panels[f"{problems[0].quantizer} quantizer"] = {
            f"{role}: {entry.name}": {
                row["budget"]: Estimate(row["sum_se"], row["sum_se_margin"])
                for row in map(entry.row, problems)
            }
            for role, entry in chosen.items()
            if entry
        }
    title = f"{case.summary}; {case.blocks * case.size} channels, with 95% intervals"
    figure = drawing.sweep(panels, drawing.BUDGET_LABEL, title, log_axis=True)
    for axes in figure.axes:  # the leaders may differ between the quantizers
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


def _front_page(every: Mapping[str, Standings]) -> Iterator[str]:
    yield _INTRODUCTION
    paper = every["paper"]
    for table, quantizer in zip(paper.overviews(main=True), QUANTIZERS, strict=False):
        rows = [row[:-1] for row in table.rows]  # the sizes are on the track's page
        yield f"## With the `{quantizer}` quantizer\n\n{_table(Table('', table.header[:-1], rows))}"
    shown = {entry.name for entry in paper.stored} & MAIN.keys()
    yield "".join(f"- `{name}` is {role}.\n" for name, role in MAIN.items() if name in shown)
    yield f"[The track's own page](leaderboard/paper.md) has all {len(paper.stored)} methods.\n"
    yield _OTHERS
    rows = [
        [f"[{name}](leaderboard/{name}.md)", *_leaders(one, problems)]
        for name, one in every.items()
        for problems in one.groups().values()
        if one is not paper
    ]
    header = ["track", "quantizer", "best unlearned", "best network", "its sum SE over that"]
    yield markdown(header, rows) + "\n"
    yield _SOURCE


def _leaders(standings: Standings, problems: Sequence[Problem]) -> list[str]:
    exact, network = (standings.leader(problems, learned) for learned in (False, True))
    cells = [problems[0].quantizer or "any", _plain(exact.name if exact else "none")]
    if not (exact and network):
        return [*cells, "none", ""]
    ratios = [network.row(one)["sum_se"] / exact.row(one)["sum_se"] for one in problems]
    return [*cells, _plain(network.name), f"{min(ratios):.3f} to {max(ratios):.3f}"]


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
    for table in standings.overviews():
        yield f"## {table.title.partition(':')[0]}\n\n{_table(table)}"
    yield "## Each problem in full\n"
    for problem in track.problems:
        table = standings.details(problem)
        yield f"### {table.title}\n\n{_table(table)}"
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
    print("Wrote docs/leaderboard.md, its picture, and a page for each track in docs/leaderboard")


if __name__ == "__main__":
    main()
