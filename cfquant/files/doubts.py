"""Signs that a file is being read in the wrong way."""

import math

import numpy as np

from cfquant.files.channels import ChannelFile
from cfquant.files.evidence import SURE, probe, weigh
from cfquant.files.layout import Axis
from cfquant.files.patterns import ROLE_OF, named_axes
from cfquant.files.reading import delays_of_array, stored_sizes
from cfquant.files.selection import printable

_CHECK = "; --axes may be wrong (see `cfquant inspect`)"
_COUNTED = {"user": "users", "ap": "APs", "antenna": "antennas an AP"}


def of_reading(file: ChannelFile) -> list[str]:
    """What speaks against the reading, before the samples are read."""
    found = [
        doubt + _CHECK for doubt in (*_of_statements(file), *_of_sizes(file), *_of_gains(file))
    ]
    if file.variables.unreadable and file.reading.variable is None:
        others = ", ".join(list(file.variables.unreadable)[:3])
        found.append(f"{file.name} is taken for its name, but {others} cannot be read")
    if file.phase is not None and (widest := np.nanmax(abs(probe(file.phase)), initial=0)) > 7:
        found.append(f"a phase is {widest:.0f} radians; add --degrees if they are degrees")
    if file.reading.real and not file.layout.array.is_complex and file.layout.size("part") == 1:
        values = probe(file.layout.array)
        if values.size > 20 and not ((values < 0).any() and (values > 0).any()):
            found.append("all values have one sign; for gains, use `cfquant draw --gains`")
    return list(map(printable, found))


def of_samples(file: ChannelFile) -> list[str]:
    """What a pass over the samples has met that distorts a result."""
    census, found = file.census, []
    if census.zero and not file.reading.skip_zero:
        found.append(
            f"{census.zero} of {file.samples} samples are all zero, and count in every average; "
            "--skip-zero leaves them out"
        )
    if census.zero_subcarriers:
        found.append(
            f"{census.zero_subcarriers} subcarriers are all zero, and count in their bands' "
            "averages; --select subcarrier=FIRST:END leaves out a guard band"
        )
    idle = ~census.used & census.used.any(1, keepdims=True)
    if idle.any():
        ap, antenna = np.argwhere(idle)[0]
        found.append(
            f"{idle.sum()} of {idle.size} antennas are always zero (the first is antenna {antenna} "
            f"of AP {ap}, counting from 0). If they pad APs of unequal size, they still cost bits "
            "and get power, since every AP is taken to have N antennas"
        )
    return found


def _of_statements(file: ChannelFile) -> list[str]:
    found, layout = [], file.layout
    for role, (name, size) in stored_sizes(file.variables).items():
        read = math.prod(axis.size for axis in layout.axes if axis.role == role)
        if role in _COUNTED and size not in (
            read,
            read * file.user_antennas,
            read / file.user_antennas,
        ):
            found.append(
                f"the file stores {name} = {size}, but is read with {read} {_COUNTED[role]}"
            )
    for said, group in zip(named_axes(layout.array), layout.groups, strict=False):
        if said and len(group) == 1 and group[0].size > 1 and group[0].role != ROLE_OF[said]:
            found.append(f"the file calls an axis {said}, but it is read as {group[0].name}")
    delays = delays_of_array(file.variables, file.variable)
    if delays and not file.has_paths:
        found.append(f"{delays} lies beside {file.name}, but no axis is named `path`")
    return found


def _of_sizes(file: ChannelFile) -> list[str]:
    users, aps, antennas = (
        math.prod(axis.size for axis in file.layout.axes if axis.role == role) for role in _COUNTED
    )
    pool = " (from a pool, `cfquant draw --group` takes groups)" * (users >= 32)
    if users > 4 * aps * antennas:
        return [f"there are {users} users for {aps * antennas} antennas in all{pool}"]
    is_usual = antennas % 8 == 0 or math.isqrt(antennas) ** 2 == antennas
    if aps > 1 and file.places == 1 and antennas >= 30 and not is_usual:
        return [f"there is one sample, with {antennas} antennas an AP"]
    return []


def _of_gains(file: ChannelFile) -> list[str]:
    layout, array = file.layout, file.layout.array
    if not array.is_complex:  # a lone part fades more deeply, and would seem to move
        return []
    found = []
    for group, seen in zip(layout.groups, weigh(probe(array), array.shape), strict=False):
        size, roles = math.prod(axis.size for axis in group), [a.role for a in group if a.size > 1]
        where = f"along the axis of {size}, which is read as {_written(group)}"
        shared = seen.block or size // (seen.period or size)
        if roles in (["ap", "antenna"], ["antenna", "ap"]):
            antennas = next(axis.size for axis in group if axis.role == "antenna")
            fits = shared % antennas == 0 and bool(seen.block) == (roles[0] == "ap")
            if shared > 1 and not fits:
                order = "(ap antenna)" if seen.block else "(antenna ap)"
                found.append(f"the gains {where}, look like {order} with {shared} antennas")
        elif roles == ["antenna"] and seen.moves >= SURE:
            found.append(f"the large-scale gain changes {where}, but an AP's antennas share theirs")
        elif roles in (["user"], ["ap"]) and shared > 1 and file.antennas == 1:
            found.append(f"{shared} entries at a time share a gain {where}, as antennas would")
        elif roles == ["sample"] and seen.decays and size > 5 and not file.has_paths:
            found.append(f"the power dies away {where}, as it does over paths or taps")
    return found


def _written(group: list[Axis]) -> str:
    names = " ".join(axis.name for axis in group)
    return names if len(group) == 1 else f"({names})"
