"""Signs that a file is being read in the wrong way."""

import math

import numpy as np

from cfquant.files.channels import ChannelFile
from cfquant.files.evidence import SURE, lacks_carrier, probe, weigh
from cfquant.files.layout import Axis
from cfquant.files.names import leaf
from cfquant.files.reading import SIONNA_LINKS, delays_of_array, stored_carrier, stored_sizes
from cfquant.files.selection import printable

_CHECK = "; --axes may be wrong (see `cfquant inspect`)"
_MOST_PATHS = 2**24  # entries of one sample that are looked at
_COUNTED = {"user": "users", "ap": "APs", "antenna": "antennas an AP"}


def of_reading(file: ChannelFile) -> list[str]:
    """What speaks against the reading, before the samples are read."""
    found = [
        doubt + _CHECK for doubt in (*_of_statements(file), *_of_sizes(file), *_of_gains(file))
    ]
    found += [*of_carrier(file), *_of_direction(file)]
    if file.variables.unreadable and file.reading.variable is None:
        others = ", ".join(list(file.variables.unreadable)[:3])
        found.append(f"{file.name} is taken for its name, but {others} cannot be read")
    if file.phase is not None and (widest := np.nanmax(abs(probe(file.phase)), initial=0)) > 7:
        found.append(f"a phase is {widest:.0f} radians; add --degrees if they are degrees")
    if file.reading.real and (file.layout.array.is_complex or file.layout.size("part") == 2):
        found.append(f"--real changes nothing: {file.name} is complex, and is used as it is")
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


def of_carrier(file: ChannelFile) -> list[str]:
    """A warning if the paths seem to lack the carrier's phase, and no `--carrier` adds it."""
    layout, names = file.layout, [axis.name for axis in file.layout.axes]
    has_delays = file.reading.delays or delays_of_array(file.variables, file.variable)
    paths, own = layout.size("path"), layout.size("rx_antenna")
    if file.reading.carrier or not (has_delays and file.has_paths) or file.reading.real:
        return []
    is_raw = leaf(file.variable) == "a" and names[0] == "part" and len(names) == 6
    if not is_raw and math.prod(file.shape) * paths <= _MOST_PATHS:
        gains = next(layout.with_paths(1)).reshape(-1, own, file.aps, file.antennas, paths)
        is_raw = lacks_carrier(gains.swapaxes(1, 2).reshape(-1, own * file.antennas, paths))
    hertz = stored_carrier(file.variables) or "with its frequency, as in 3.5GHz"
    return [
        f"{file.name} seems to lack the carrier's phase, as Sionna's Paths.a does, so its sum is "
        f"not the channel. Add --carrier {hertz}, or save Paths.cir(normalize_delays=False)"
    ] * is_raw


def is_like_uplink(users: int, own: int, aps: int, antennas: int) -> bool:
    """Whether the receivers are the better equipped side, with `own` antennas each."""
    return (own, users) > (antennas, aps)


def _of_direction(file: ChannelFile) -> list[str]:
    sizes = list(map(file.layout.stored_size, SIONNA_LINKS.split()))
    if file.reading.preset != "sionna" or file.has_own_axes or not is_like_uplink(*sizes):
        return []
    turned = str(file.reading.axes).replace(SIONNA_LINKS, "ap antenna user rx_antenna")
    return [
        "the preset is for a downlink, but {} receivers of {} antennas and {} transmitters of {} "
        'look like an uplink. If so, the APs receive: give --axes "{}"'.format(*sizes, turned)
    ]


def _of_statements(file: ChannelFile) -> list[str]:
    found, layout = [], file.layout
    stated = stored_sizes(file.variables, layout.array.shape)
    # L or N alone may count anything. Both together, or an axis that is split, make it a size.
    is_split = any({"ap", "antenna"} <= {axis.role for axis in group} for group in layout.groups)
    for role, (name, size) in stated.items():
        if leaf(name) in ("L", "N") and not (is_split or {"ap", "antenna"} <= set(stated)):
            continue
        read, each = layout.stored_size(role), file.user_antennas
        if role in _COUNTED and size not in (read, read * each, read / each):
            found.append(
                f"the file stores {name} = {size}, but is read with {read} {_COUNTED[role]}"
            )
    found += layout.contradictions()
    delays = delays_of_array(file.variables, file.variable)
    if delays and not file.has_paths:
        found.append(f"{delays} lies beside {file.name}, but no axis is named `path`")
    return found


def _of_sizes(file: ChannelFile) -> list[str]:
    users, aps, antennas = map(file.layout.stored_size, _COUNTED)
    pool = " (from a pool, `cfquant draw --group` takes groups)" * (users >= 32)
    if users > 4 * aps * antennas:
        return [f"there are {users} users for {aps * antennas} antennas in all{pool}"]
    is_usual = antennas % 8 == 0 or math.isqrt(antennas) ** 2 == antennas
    if aps > 1 and file.places == 1 and antennas >= 30 and not is_usual:
        return [f"there is one sample, with {antennas} antennas an AP"]
    return []


def _of_gains(file: ChannelFile) -> list[str]:
    layout, array = file.layout, file.layout.array
    values, names = probe(array), [[axis.name for axis in group] for group in layout.groups]
    if ["part"] in names and values.shape[names.index(["part"])] == 2:
        real, imag = np.split(values.astype(float), 2, names.index(["part"]))
        values = real + 1j * imag
    if not np.iscomplexobj(values):  # a lone part fades more deeply, and would seem to move
        return []
    found, weighed = [], list(zip(layout.groups, weigh(values, array.shape), strict=False))
    samples_move = any(group[0].role == "sample" and seen.moves >= SURE for group, seen in weighed)
    for group, seen in weighed:
        size, roles = math.prod(axis.size for axis in group), [a.role for a in group if a.size > 1]
        where = f"along the axis of {size}, which is read as {_written(group)}"
        shared = seen.block or size // (seen.period or size)
        if roles in (["ap", "antenna"], ["antenna", "ap"]):
            antennas = next(axis.size for axis in group if axis.role == "antenna")
            fits = shared % antennas == 0 and bool(seen.block) == (roles[0] == "ap")
            if shared > 1 and not fits:
                order = "(ap antenna)" if seen.block else "(antenna ap)"
                found.append(f"the gains {where}, look like {order} with {shared} antennas")
        elif roles in (["antenna"], ["rx_antenna"]) and seen.moves >= SURE:
            owner = "an AP" if roles == ["antenna"] else "a user"
            found.append(
                f"the large-scale gain changes {where}, but {owner}'s antennas share theirs"
            )
        elif roles == ["user"] and seen.moves <= -SURE and samples_move:
            found.append(f"the gain stays put {where}, but changes along a sample axis")
        elif roles in (["user"], ["ap"]) and shared > 1 and file.antennas == 1:
            found.append(f"{shared} entries at a time share a gain {where}, as antennas would")
        elif roles == ["sample"] and seen.decays and size > 5 and not file.has_paths:
            found.append(
                f"the power dies away {where}, as over paths or taps; name such an axis `tap`"
            )
    return found


def _written(group: list[Axis]) -> str:
    names = " ".join(axis.name for axis in group)
    return names if len(group) == 1 else f"({names})"
