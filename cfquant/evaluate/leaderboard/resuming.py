"""What a killed run leaves behind, so that the next one need not start again."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from cfquant.evaluate.leaderboard.tracks import Case, Track
from cfquant.support.atomic import atomic

# What a method made of one block: by problem, a mapping of plain values, or why it cannot.
Part = dict[str, Any]


class Progress:
    """The finished parts of a run, on disk. With no folder nothing is kept."""

    def __init__(self, folder: Path | None, track: Track) -> None:
        self._folder = folder and folder / f"unfinished-{track.name}-{track.version}"

    def read(self, name: str, case: Case, block: int) -> Part | None:
        """None if it is missing or damaged, and so has to be made again."""
        if not self._folder:
            return None
        try:
            stored = json.loads(self._path(name, case, block).read_text(encoding="utf-8"))
            return stored["part"] if stored["sha256"] == _digest(stored["part"]) else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def write(self, name: str, case: Case, block: int, part: Part) -> None:
        """Atomically."""
        if self._folder:
            with atomic(self._path(name, case, block)) as draft:
                draft.write_text(json.dumps({"part": part, "sha256": _digest(part)}), "utf-8")

    def clear(self, name: str, case: Case | None = None) -> None:
        """Forget a method's parts: of one case, or all."""
        if self._folder:
            for path in self._folder.glob(f"{_digest(name)}_{case.name if case else '*'}_*.json"):
                path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # other methods may have parts there
                self._folder.rmdir()

    def _path(self, name: str, case: Case, block: int) -> Path:
        assert self._folder
        return self._folder / f"{_digest(name)}_{case.name}_{block}.json"


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:20]
