"""An entry: one method's figures on one track, and how they were made, as a small JSON file."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import cfquant
from cfquant.evaluate.leaderboard.tracks import TRACKS, Problem, Track
from cfquant.support.atomic import atomic

FORMAT, FORMAT_VERSION = "cfquant.entry", 1
STORED = Path(__file__).with_name("entries")

ESTIMATES = ("sum_se", "ratio", "geometric_mean", "user_se_p5", "unserved")
FIGURES = (
    *(name + suffix for name in ESTIMATES for suffix in ("", "_margin")),
    *("seed_spread", "time", "time_spread", "seconds", "bytes"),
    *("parameters", "samples", "first_block"),
)
_MOST_BYTES = 2**20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Entry:
    """docs/formats.md describes the fields. A figure that is unknown is NaN here, null on disk."""

    name: str
    track: str
    track_version: int
    quick: bool
    command: str
    seeds: list[Any]  # whole numbers, or None where a seed was not stated
    channel_seeds: list[int]
    parameters: int | None
    versions: dict[str, str]
    hardware: str
    rows: list[dict[str, Any]]

    @property
    def file_name(self) -> str:
        """Safe on every system. A name that had to be changed gets a checksum, to stay apart."""
        plain = re.sub(r"[^a-z0-9+@_-]", "-", self.name.lower())[:60]
        mark = (
            ""
            if plain == self.name
            else "-" + hashlib.sha256(ascii(self.name).encode()).hexdigest()[:6]
        )
        return f"{plain}{mark}{'.quick' * self.quick}.json"

    def row(self, problem: Problem) -> dict[str, Any]:
        """With its figures, or with `cannot`."""
        return next(row for row in self.rows if _problem_of(row) == problem)

    def write(self, folder: Path) -> Path:
        """Atomically, into the folder of its track there. Each row is one line."""
        fields = {"format": FORMAT, "format_version": FORMAT_VERSION, **vars(self)}
        rows = [{name: _short(x) for name, x in row.items()} for row in fields.pop("rows")]
        head = "".join(f' "{name}": {json.dumps(value)},\n' for name, value in fields.items())
        body = ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in rows)
        with atomic(path := folder / self.track / self.file_name) as draft:
            draft.write_text(f'{{\n{head} "rows": [\n{body}\n ]\n}}\n', encoding="utf-8")
        return path

    @classmethod
    def read(cls, path: Path) -> "Entry":
        """Or a ValueError that names the file and the cause."""
        try:
            if path.stat().st_size > _MOST_BYTES:
                raise ValueError("it is larger than any entry")
            return cls._of(json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError, RecursionError) as error:
            raise ValueError(f"cannot read the entry {path}: {error}") from error

    @classmethod
    def _of(cls, fields: Any) -> "Entry":
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise ValueError(f"it is no {FORMAT}")
        if (version := fields.get("format_version")) != FORMAT_VERSION:
            raise ValueError(f"its format version {version!r} needs a newer cfquant")
        known = {field.name: field.type for field in dataclasses.fields(cls)}
        for name, kind in known.items():
            kind = kind if name == "parameters" else getattr(kind, "__origin__", kind)
            if name not in fields or not isinstance(fields[name], kind):  # type: ignore[arg-type]
                raise ValueError(f"its field {name!r} is missing or of the wrong type")
        track, rows = TRACKS.get(fields["track"]), fields["rows"]
        if track is None or fields["track_version"] != track.version:
            raise ValueError(f"there is no track {fields['track']!r} of that version")
        if [isinstance(row, dict) and _problem_of(row) for row in rows] != track.problems:
            raise ValueError(f"its rows are not the problems of the track {track.name}")
        fields["rows"] = list(map(_checked, rows))
        return cls(**{name: fields[name] for name in known})


def stored_entries(track: Track) -> list[Entry]:
    """Those that come with cfquant."""
    entries = [Entry.read(path) for path in sorted((STORED / track.name).glob("*.json"))]
    for entry in entries:
        if entry.quick or entry.track != track.name:
            raise ValueError(f"the entry {entry.name!r} is no full run of the track {track.name}")
    return entries


def versions() -> dict[str, str]:
    """Of all that decides a result."""
    packages = {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "numba")}
    return {"cfquant": cfquant.__version__, "python": platform.python_version(), **packages}


def hardware(device: torch.device) -> str:
    """The processor, the threads that are used, and any GPU."""
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):  # on Linux, that is only the architecture
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    gpu = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    vectors, threads = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    return f"{name} ({vectors}), {threads} of {os.cpu_count()} threads{gpu}, {platform.system()}"


def _problem_of(row: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(map(row.get, Problem._fields))


def _checked(row: dict[str, Any]) -> dict[str, Any]:
    if isinstance(row.get("cannot"), str):
        return row
    numbers = {name: math.nan if row.get(name) is None else row[name] for name in FIGURES}
    sound = all(type(x) in (int, float) and not (x < 0 or x > 1e15) for x in numbers.values())
    sound = sound and all(type(row.get(name)) is bool for name in ("quantized", "budgeted"))
    if not sound or "cannot" in row or math.isnan(numbers["sum_se"]):
        raise ValueError(f"its row {Problem(*_problem_of(row))} lacks a figure, or has a bad one")
    return row | numbers


def _short(value: object) -> object:
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None
