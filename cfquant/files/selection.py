"""Which of a file's arrays the user means."""

import collections
import math
import re

from cfquant.files.lazy_array import Other, Stored, Variables, stacked, with_rank
from cfquant.files.names import INDEX, kind_of

_MOST_LISTED = 200
_NUMBERED = re.compile(r"\d+(?=\D*$)")


def select(variables: Variables, name: str | None, **how: bool) -> tuple[str, Stored]:
    """The named array, or the only likely one. `how` is as for `lookup`."""
    if name is None:
        likely = candidates(variables)
        if len(likely) != 1:
            raise ValueError(
                "the file holds several arrays; add --variable NAME (with --imag NAME if the real "
                f"and imaginary parts are stored apart):\n{listing(variables)}"
            )
        name = likely[0]
        if in_doubt(variables, name):
            raise ValueError(
                "what you mean may be a variable that cannot be read. Save that anew, or add "
                f"--variable {printable(name)} if you mean this one:\n{listing(variables)}"
            )
    return name, lookup(variables, name, **how)


def in_doubt(variables: Variables, name: str) -> bool:
    """Whether an unreadable variable might be the channel, in place of this array."""
    kinds = [kind_of(other) for other in variables.unreadable]
    return bool(kinds) and (kind_of(name) != "channel" or "channel" in kinds)


def candidates(variables: Variables) -> list[str]:
    """The names that could be a channel: complex arrays if there are any, and no lone numbers."""
    arrays = families(variables)
    large = {name: array for name, array in arrays.items() if array.size != 1} or arrays
    return [name for name, array in large.items() if array.is_complex] or list(large)


def lookup(variables: Variables, name: str, ragged: bool = False, visit: bool = False) -> Stored:
    """One array, or with a `*` for each number in the name, all that match on new leading axes.

    With `ragged`, their shapes may differ along one axis, which the result names. A long
    cell is taken to be like its first element, unless `visit` has all of them looked at now.
    """
    name = name.removeprefix("/")
    spellings = (name, f"{name}{{*}}", f"{name}{{*,*}}", f"{name}[*]")
    if name in variables and not (visit and "*" in name):
        return variables[name]
    for spelling in spellings:
        found = _matching(dict(variables.unlisted(spelling)), spelling) if visit else {}
        found = found or _matching(variables, spelling)
        found = found or _matching(dict(variables.unlisted(spelling)), spelling)
        if found:
            array = _on_grid(found)
            if array is None or len(array.ragged) > ragged:
                raise ValueError(
                    f"the arrays that match {name!r} differ in shape or leave gaps; "
                    f"give --variable one of them:\n{listing(variables, grouped=False)}"
                )
            return array
    for spelling in spellings:
        for other in _matching(variables.others, spelling).values():
            raise ValueError(f"{name!r} is {_described(other)}")
    raise ValueError(f"the file has no array {name!r}; it holds:\n{listing(variables)}")


def largest_of(variables: Variables, starred: str) -> str:
    """The name of a family's largest member."""
    members = _matching({name: name for name in variables}, starred).values()
    return max(members, key=lambda name: variables[name].size, default=starred)


def families(variables: Variables, numbered: bool = False) -> dict[str, Stored]:
    """The arrays, with like elements of a cell, struct array or list under one starred name.

    With `numbered`, h1, h2, … become h* too.
    """
    found = _grouped(variables, INDEX)
    return _grouped(found, _NUMBERED) if numbered else found


def listing(variables: Variables, grouped: bool = True) -> str:
    """A table of every variable, with the largest complex arrays first."""
    arrays = families(variables, len(variables) > 20) if grouped else variables
    ordered = sorted(arrays.items(), key=lambda item: (not item[1].is_complex, -item[1].size))
    rows = [(name, _shape(array), array.dtype.name) for name, array in ordered[:_MOST_LISTED]]
    others = {INDEX.sub("*", name): other for name, other in variables.others.items()}
    unread = sorted(others.items(), key=lambda item: not item[1].advice)[:_MOST_LISTED]
    first = max(len(printable(name)) for name in [row[0] for row in rows] + list(dict(unread)))
    second = max((len(printable(row[1])) for row in rows), default=0)
    lines = [f"  {printable(a):{first}}  {printable(b):{second}}  {c}" for a, b, c in rows]
    lines += [f"  {printable(name):{first}}  {_described(other)}" for name, other in unread]
    if more := len(arrays) + len(others) - len(lines):
        lines.append(f"  and {more} smaller ones")
    return "\n".join(lines)


def printable(text: str) -> str:
    """`text` with control characters escaped, so that a file's names cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _described(other: Other) -> str:
    return printable(f"unreadable: {other.kind}; {other.advice}" if other.advice else other.kind)


def _shape(array: Stored) -> str:
    names = array.dims or ("",) * len(array.shape)
    sizes = (
        f"{'up to ' * (axis in array.ragged)}{size} {name}".strip()
        for axis, (size, name) in enumerate(zip(array.shape, names, strict=True))
    )
    return " × ".join(sizes) or "scalar"


def _matching(named: dict, spelling: str) -> dict:
    """The entries that match, by the numbers that stand for the stars."""
    if spelling in named:
        return {(): named[spelling]}
    if "*" not in spelling:
        return {}
    pattern = re.compile(re.escape(spelling).replace(r"\*", r"(\d+|\*)"))
    matches = ((pattern.fullmatch(key), value) for key, value in named.items())
    return {
        tuple(int(number) for number in match.groups() if number != "*"): value
        for match, value in matches
        if match
    }


def _grouped(arrays: dict[str, Stored], index: re.Pattern[str]) -> dict[str, Stored]:
    groups: dict[str, dict[tuple[int, ...], str]] = collections.defaultdict(dict)
    for name in arrays:
        numbers = tuple(map(int, index.findall(name)))
        key = index.sub("*", name)
        groups[name if numbers in groups[key] else key][numbers] = name  # h1 beside h01
    found = {}
    for starred, names in groups.items():
        members = {at: arrays[name] for at, name in names.items()}
        array = _on_grid(members) if len(names) > 1 else None
        kinds = {member.is_complex for member in members.values()}
        if array is None or len(array.ragged) > 1 or (array.ragged and len(kinds) > 1):
            found.update({name: arrays[name] for name in names.values()})
        else:
            found[starred] = array
    return found


def _on_grid(members: dict[tuple[int, ...], Stored]) -> Stored | None:
    if len({len(at) for at in members}) > 1:
        return None
    if () in members:
        return members[()]
    grid = tuple(len(set(numbers)) for numbers in zip(*members, strict=True))
    rank = max(len(array.shape) for array in members.values())
    arrays = [with_rank(members[at], rank) for at in sorted(members)]
    if math.prod(grid) != len(members) or any(len(array.shape) != rank for array in arrays):
        return None
    return stacked(arrays, grid)
