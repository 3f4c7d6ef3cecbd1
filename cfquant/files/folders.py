"""Several files as one, stacked on a new first axis."""

import collections
import contextlib
import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from cfquant.files.containers import open_variables
from cfquant.files.lazy_array import MOST_VARIABLES, Stored, Variables, stacked_on_demand
from cfquant.files.names import other_part, phase_of
from cfquant.files.selection import lookup, printable


def files_in(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The files that these files, folders and patterns mean, in natural order, and any notes."""
    files: list[Path] = []
    notes: list[str] = []
    for path in paths:
        if path.is_dir():
            files += _of_folder(path, notes)
        elif not path.exists() and (found := glob.glob(str(path))):  # Windows leaves this to us
            files += map(Path, found)
        else:
            files.append(path)
    if len(files) > MOST_VARIABLES:
        raise ValueError(f"there are {len(files):,} files, but the limit is {MOST_VARIABLES:,}")
    return sorted(files, key=_natural), notes


@contextlib.contextmanager
def open_files(paths: Sequence[Path], decimal: str | None = None) -> Iterator[Variables]:
    """One file's arrays, or those of several stacked. At most two files are open at a time."""
    files, notes = files_in(paths)
    if not files:
        raise ValueError("give at least one file")
    _refuse_parts(files)
    with open_variables(files[0], decimal) as first, contextlib.ExitStack() as stack:
        first.notes += notes
        if list(paths) == files[:1]:
            yield first
            return
        held = {0: first}

        def opened(number: int) -> Variables:
            if number not in held:
                stack.close()
                held.clear()
                held[0] = first
                held[number] = stack.enter_context(open_variables(files[number], decimal))
            return held[number]

        def stacked(name: str, like: Stored) -> Stored:
            def member(number: int) -> Stored:
                variables = opened(number)
                try:
                    array = lookup(variables, name)
                except ValueError as error:
                    raise ValueError(f"{printable(str(files[number]))}: {error}") from error
                if array.shape != like.shape or array.is_complex > like.is_complex:
                    raise ValueError(
                        printable(
                            f"files must hold arrays of one shape and type, but {name} is "
                            f"{like.shape} {like.dtype.name} in {files[0]} and "
                            f"{array.shape} {array.dtype.name} in {files[number]}"
                        )
                    )
                return array

            # A lone number, such as K, describes every file.
            return like if like.size == 1 else stacked_on_demand(like, (len(files),), member)

        variables = first.mapped(stacked)
        variables.files = files
        ends = " to ".join(dict.fromkeys((files[0].name, files[-1].name)))
        variables.notes.append(f"the first axis runs over {len(files)} files, {ends}")
        yield variables


def _natural(path: Path) -> list[tuple[str, int]]:
    pieces = re.findall(r"(\D*)(\d*)", str(path))
    return [(text.casefold(), int(digits or -1)) for text, digits in pieces] + [(str(path), 0)]


def _of_folder(folder: Path, notes: list[str]) -> list[Path]:
    """Its one numbered series, or all its files if they are of one kind."""
    files = [path for path in folder.iterdir() if path.is_file() and path.name[0] != "."]
    series = collections.defaultdict(list)
    for path in files:
        series[re.sub(r"\d+", "*", path.stem) + path.suffix].append(path)
    numbered = [members for members in series.values() if len(members) > 1]
    if len(numbered) == 1:
        if others := sorted(path.name for path in set(files) - set(numbered[0])):
            notes.append(
                f"left out of the folder: {', '.join(others[:5])}{' ...' * bool(others[5:])}"
            )
        return numbered[0]
    if not numbered and len({path.suffix for path in files}) == 1:
        return files
    held = f"holds {', '.join(sorted(series)[:5])}" if files else "holds no file"
    raise ValueError(
        printable(f"the folder {folder} {held}; name the files to stack, as in h_*.npy")
    )


def _refuse_parts(files: list[Path]) -> None:
    stems = {path.stem: path for path in files[:1000]}
    for stem, path in stems.items() if len(stems) > 1 else ():
        for option, other in (
            ("--imag", other_part(stem, stems)),
            ("--phase", phase_of(stem, stems)),
        ):
            if other:
                raise ValueError(
                    printable(
                        f"{path} and {stems[other]} look like parts of one array; give the "
                        f"first as the file, and the second with {option}"
                    )
                )
