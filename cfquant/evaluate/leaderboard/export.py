"""A track as files, for methods that are written in another language."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from cfquant.evaluate.leaderboard.tracks import Track
from cfquant.files import results
from cfquant.files.drawn_files import scenario_settings
from cfquant.support.atomic import check_output


def export(track: Track, pattern: Path, quick: bool) -> Iterator[Path]:
    """Write each case to the file that `pattern` names, with {case} in it for the case's name.

    A file holds just what a method is given. So `H` is the estimate where the truth is hidden.
    """
    if len(track.cases) > 1 and "{case}" not in str(pattern):
        raise ValueError(
            f"the track {track.name} has a file for each of {len(track.cases)} cases, so --export "
            f"needs {{case}} in its name, as in {track.name}/{{case}}.mat"
        )
    paths = [Path(str(pattern).replace("{case}", case.name)) for case in track.cases]
    for path in paths:
        check_output("--export", path, results.SUFFIXES)
    for case, path in zip(track.cases, paths, strict=True):
        blocks = 1 if quick else case.blocks
        settings = {
            **scenario_settings(case.scenario),
            "track": track.name,
            "track_version": track.version,
            "case_name": case.name,  # MATLAB reserves `case`
            "quick": quick,
            "seed": case.seed,
            "block_bytes" if track.in_bytes else "budgets": np.array(case.budgets, float),
        }
        with results.write_results(path, blocks * case.size, settings) as output:
            for number in range(blocks):
                chunk = track.block(case, number)
                told = {"H": chunk.estimate, **chunk.keywords}
                output.append({k: x.numpy() for k, x in told.items() if isinstance(x, Tensor)})
                output.settings |= {k: x for k, x in told.items() if not isinstance(x, Tensor)}
        yield path
