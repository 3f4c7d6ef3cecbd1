"""Which of a file's arrays the user means."""

import collections
import math
import re

from cfquant.files.stored import Stored, Variables, from_parts, stacked

_MOST_LISTED = 40


def select(variables: Variables, name: str | None, imag: str | None = None) -> tuple[str, Stored]:
    """The named array, or the only likely one. With `imag`, the two are a complex array's parts."""
    if name is None:
        likely = candidates(variables)
        if len(likely) != 1:
            raise ValueError(
                "the file holds several arrays; add --variable NAME (with --imag NAME if the real "
                f"and imaginary parts are stored apart):\n{listing(variables)}"
            )
        name = likely[0]
    array = lookup(variables, name)
    if imag is None:
        return name, array
    other = lookup(variables, imag)
    if array.is_complex or other.is_complex or array.shape != other.shape or name == imag:
        raise ValueError(
            f"--variable and --imag must name two real arrays of one shape:\n{listing(variables)}"
        )
    return f"{name} + i·{imag}", from_parts(array, other)


def candidates(variables: Variables) -> list[str]:
    """The names that could be a channel: complex arrays if there are any, and no lone numbers."""
    arrays = families(variables)
    large = {name: array for name, array in arrays.items() if array.size != 1} or arrays
    return [name for name, array in large.items() if array.is_complex] or list(large)


def lookup(variables: Variables, name: str) -> Stored:
    """One array, or with a `*` for each number in the name, all that match on new leading axes."""
    name = name.removeprefix("/")
    if name in variables:
        return variables[name]
    for spelling in (name, f"{name}{{*}}", f"{name}{{*,*}}", f"{name}[*]"):
        pattern = re.compile(re.escape(spelling).replace(r"\*", r"(\d+)"))
        matches = {key: match for key in variables if (match := pattern.fullmatch(key))}
        if matches:
            members = {
                tuple(map(int, match.groups())): variables[key] for key, match in matches.items()
            }
            array = _on_grid(members)
            if array is None:
                raise ValueError(
                    f"the arrays that match {name!r} differ in shape or leave gaps; "
                    f"give --variable one of them:\n{listing(variables)}"
                )
            return array
    raise ValueError(f"the file has no array {name!r}; it holds:\n{listing(variables)}")


def families(variables: Variables) -> Variables:
    """The arrays, with like elements of a cell, struct array or list under one starred name."""
    groups: dict[str, dict[tuple[int, ...], str]] = collections.defaultdict(dict)
    index = re.compile(r"(?<=[({\[,])\d+(?=[)}\],])")
    for name in variables:
        groups[index.sub("*", name)][tuple(map(int, index.findall(name)))] = name
    found: Variables = {}
    for starred, names in groups.items():
        array = _on_grid({at: variables[name] for at, name in names.items()})
        if array is None or len(names) == 1:
            found.update({name: variables[name] for name in names.values()})
        else:
            found[starred] = array
    return found


def listing(variables: Variables) -> str:
    """A table of names, shapes and types, with the largest complex arrays first."""
    arrays = sorted(families(variables).items(), key=lambda it: (not it[1].is_complex, -it[1].size))
    rows = [
        (printable(name), " × ".join(map(str, array.shape)) or "scalar", array.dtype.name)
        for name, array in arrays[:_MOST_LISTED]
    ]
    first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
    lines = [f"  {name:{first}}  {shape:{second}}  {kind}" for name, shape, kind in rows]
    if len(arrays) > _MOST_LISTED:
        lines.append(f"  and {len(arrays) - _MOST_LISTED} smaller ones")
    return "\n".join(lines)


def printable(text: str) -> str:
    """`text` with control characters escaped, so that a file's names cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _on_grid(members: dict[tuple[int, ...], Stored]) -> Stored | None:
    grid = tuple(len(set(numbers)) for numbers in zip(*members, strict=True))
    if math.prod(grid) != len(members) or len({array.shape for array in members.values()}) > 1:
        return None
    return stacked([members[at] for at in sorted(members)], grid)
