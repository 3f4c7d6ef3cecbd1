"""How often `cfquant inspect` finds the right reading.

python -m benchmarks.readings [FILES [FIRST SEED]]
"""

import collections
import contextlib
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.apparatus import layouts
from cfquant.files import doubts
from cfquant.files.channels import ChannelFile
from cfquant.files.containers import open_variables
from cfquant.files.guesses import guess
from cfquant.files.written_tables import markdown


class Verdict(NamedTuple):
    """On one file."""

    settled: bool
    rank: int | None  # of the right reading among those shown, from 0
    doubted: bool  # whether `design` warns of the right one, other than for a pool or a stored size


def judge(source: str, seed: int, folder: Path) -> Verdict:
    """Write a file, and read it in each way that is suggested."""
    made = layouts.make(source, seed, folder / "channels")
    with open_variables(folder / "channels") as variables, contextlib.ExitStack() as stack:
        ranked, settled, *_ = guess(variables)
        for rank, one in enumerate(ranked):
            file = None if one.gains else ChannelFile(variables, one.reading, stack)
            if file and _same(file.pool().numpy(), made.channel):
                doubted = any(not re.search("pool|stores", x) for x in doubts.of_reading(file))
                return Verdict(settled, rank, doubted)
    return Verdict(settled, None, False)


def _same(read: np.ndarray, true: np.ndarray) -> bool:
    """Up to the order of the samples, a scale and conjugation, which no file shows."""
    if read.shape != true.shape:
        return False
    first, second = (np.sort(x.real, 0) / np.linalg.norm(x) for x in (read, true))
    return bool(np.linalg.norm(first - second) < 1e-5)


def main(files: int = 600, first_seed: int = 0) -> None:
    """Print a table with a row for each source."""
    torch.set_num_threads(1)
    verdicts = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for number in range(files):
            seed, at = divmod(number, len(layouts.SOURCES))
            verdicts[layouts.SOURCES[at]].append(
                judge(layouts.SOURCES[at], first_seed + seed, Path(folder))
            )
    verdicts["all"] = [one for some in list(verdicts.values()) for one in some]
    header = ("Layout", "Files", "Settled", "Settled wrongly", "Right first", "Right shown")
    rows = [
        [source, *map(str, np.sum([_marks(one) for one in some], 0))]
        for source, some in verdicts.items()
    ]
    print(markdown((*header, "Right but doubted"), rows))


def _marks(one: Verdict) -> tuple[int, ...]:
    shown = one.rank is not None
    return 1, one.settled, one.settled and not shown, one.rank == 0, shown, one.doubted


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
