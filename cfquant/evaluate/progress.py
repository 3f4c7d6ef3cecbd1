"""The progress bar of every long run."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int | None, unit: str = " channels", hidden: bool = False) -> Any:
    """A progress bar on the standard error stream, which stays sparse in a log file."""
    interval = 0.1 if sys.stderr.isatty() else 10
    return tqdm(
        total=total,
        unit=unit,
        leave=False,
        delay=0.2,
        mininterval=interval,
        miniters=1,
        disable=hidden,
    )
