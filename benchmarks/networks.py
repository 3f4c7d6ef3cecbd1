"""Networks beside their rivals on test channels, with a column for each file of weights.

    python -m benchmarks.networks [WEIGHTS ...] [--parts paper tracks large time] [--quick]

A rival has the network's quantizer and objective. A figure is the ratio of mean sum SEs, or for
"fair" of the users' geometric means, with its 95% interval. Rivals' results are kept in
results/rivals, and are made again when a rival changes.
"""

import argparse
import functools
import hashlib
import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.bands import ratio
from cfquant import BCD, Scenario
from cfquant.evaluate.leaderboard.tracks import TRACKS, Case, fingerprint
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.solving import solve
from cfquant.evaluate.statistics import Estimate, mean
from cfquant.files.written_tables import markdown
from cfquant.networks import earlier, weight_files
from cfquant.problem.constants import RATE_FLOOR
from cfquant.support.atomic import atomic

CACHE = Path("results/rivals")
DEFAULT = [name for name in weight_files.RELEASED if name.startswith("shaped")]
_NARROW = ("paper", "sizes", "deployment", "uncertain")
_PAPER = TRACKS["paper"].cases[0]
_LARGE = (
    Case("K = 64, L = 64, N = 2", "", Scenario(users=64, aps=64, antennas=2), 1, 4, 4, (8192,)),
    Case("K = 96, L = 100, N = 2", "", Scenario(users=96, aps=100, antennas=2), 2, 4, 2, (9600,)),
)


class Cell(NamedTuple):
    """A row of a table."""

    label: str
    chunks: Sequence[Chunk]
    budget: float


def network(weights: str) -> Method:
    """From a file, or from the name of released weights."""
    is_released = weights in (*weight_files.RELEASED, *earlier.RELEASED)
    return Method.named(
        "learned", weights=str(weight_files.released(weights) if is_released else weights)
    )


def rival_se(rival: str, beside: Method, chunk: Chunk, budget: float) -> np.ndarray:
    """The users' SE (S, K), for the quantizer and the objective of the method `beside` it."""
    method, behaviour = _rival(f"{rival}+{beside.quantizer}+{beside.objective}")
    key = f"{behaviour} {fingerprint(chunk):.6f} {chunk.channel.shape} {budget}"
    path = CACHE / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npy"
    if not path.exists():
        with atomic(path) as draft, draft.open("wb") as file:
            np.save(file, solve(method, chunk, budget, False).se.double().numpy())
    return np.load(path)


@functools.cache
def _rival(text: str) -> tuple[Method, str]:
    """The method, and a text that changes if its results on a few small problems do."""
    method, found = Method.parse(text), []
    for pilots, power in itertools.product((None, 3), (0.002, 2.0)):
        scenario = Scenario(users=5, aps=4, antennas=2, pilots=pilots, power=power)
        chunk = Case("", "", scenario, 0, 1, 4, ()).draw(0)
        found += [round(float(solve(method, chunk, x, False).se.sum()), 3) for x in (20, 160)]
    return method, f"{text} {found}"


def lead(ours: np.ndarray, theirs: np.ndarray, objective: str | None) -> Estimate:
    """The ratio of two methods' merits, from their users' SE (S, K) on the same channels."""
    if objective != "fair":
        return ratio(ours.sum(-1), theirs.sum(-1))
    logarithm = mean(np.log((ours + RATE_FLOOR) / (theirs + RATE_FLOOR)).mean(-1))
    return Estimate(np.exp(logarithm.value), np.exp(logarithm.value) * logarithm.margin)


def cells(cases: Sequence[Case], quick: bool) -> Iterator[Cell]:
    """One for each case and budget."""
    for case in cases:
        chunks = [case.draw(block) for block in range(1 if quick else case.blocks)]
        yield from (Cell(f"{case.name}, {budget:g}", chunks, budget) for budget in case.budgets)


def table(networks: Mapping[str, Method], rows: Iterator[Cell], rival: str) -> str:
    """Each network over the rival, and then the mean and the least of each column."""
    found: dict[str, list[Estimate]] = {}
    for label, chunks, budget in rows:
        for method in networks.values():
            ours = torch.cat([solve(method, one, budget, False).se for one in chunks]).double()
            theirs = np.concatenate([rival_se(rival, method, one, budget) for one in chunks])
            found.setdefault(label, []).append(lead(ours.numpy(), theirs, method.objective))
    values = np.array(list(found.values()))[..., 0]
    lines = [[label, *(one.text(3) for one in row)] for label, row in found.items()]
    for label, figures in (("mean", values.mean(0)), ("least", values.min(0))):
        lines.append([f"**{label}**", *(f"{one:.3f}" for one in figures)])
    return markdown([f"over `{rival}`", *networks], lines)


def timing(networks: Mapping[str, Method], rounds: int = 5) -> str:
    """The least processor time of each, over that of `BCD(15)`. They take turns on 256 channels."""
    chunk = Case("", "", Scenario(), 0, 1, 256, ()).draw(0)
    calls = {"": BCD(), "`shaped`": BCD(model="shaped")} | {x: y.call for x, y in networks.items()}
    lines = []
    for budget in _PAPER.budgets:
        least = dict.fromkeys(calls, np.inf)
        for _, (name, call) in itertools.product(range(rounds), calls.items()):
            began = time.process_time()
            with torch.no_grad():
                call(chunk.channel, budget, **chunk.keywords)
            least[name] = min(least[name], time.process_time() - began)
        exact = least.pop("")
        lines.append([f"Btot = {budget:g}", *(f"{one / exact:.1f}" for one in least.values())])
    return markdown(["time over `BCD(15)`", *least], lines)


def _from_file(path: str, noise: str, budget: str) -> Cell:
    channel = torch.from_numpy(np.load(path, allow_pickle=False))
    chunk = Chunk(channel, channel, {"power": 1.0, "noise": float(noise)}, np.arange(len(channel)))
    return Cell(Path(path).stem, [chunk], float(budget))


def main() -> None:
    """Print the tables. Those of `tracks` and `large` are for the shaped model's networks."""
    parser, parts = (
        argparse.ArgumentParser(description=__doc__),
        ["paper", "tracks", "large", "time"],
    )
    parser.add_argument("weights", nargs="*", default=DEFAULT, help="released names, or files")
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="only the first block of each case")
    parser.add_argument(
        "--channels",
        nargs=3,
        action="append",
        metavar=("FILE", "NOISE", "BTOT"),
        help="also an .npy file (S, K, L, N) at power 1, against eight unlearned passes",
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    networks = {name.removesuffix("/best.safetensors"): network(name) for name in options.weights}
    plain = {x: y for x, y in networks.items() if not getattr(y.call, "passes", 0)}
    shaped = {x: y for x, y in networks.items() if x not in plain}
    narrow = [case for name in _NARROW for case in TRACKS[name].cases]
    for part, own, cases, rival in (
        ("paper", shaped, [_PAPER], "shaped"),
        ("paper", plain, [_PAPER], "bcd:100"),
        ("paper", plain, [_PAPER], "strongest-aps"),
        ("tracks", shaped, narrow, "shaped"),
        ("large", shaped, _LARGE, "shaped"),
    ):
        if own and part in options.parts:
            print(table(own, cells(cases, options.quick), rival), end="\n\n", flush=True)
    if options.channels:
        print(
            table(networks, itertools.starmap(_from_file, options.channels), "bcd+passes:8"), "\n"
        )
    if "time" in options.parts:
        print(timing(networks))


if __name__ == "__main__":
    main()
