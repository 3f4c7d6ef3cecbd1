"""The account of a channel file: what was understood, and what speaks against it."""

from cfquant.cli import common
from cfquant.files import doubts
from cfquant.files.channels import ChannelFile
from cfquant.files.reading import PRESET_NOTES
from cfquant.files.selection import printable


def describe_file(file: ChannelFile, user_antennas: int = 1) -> None:
    """Before its samples are read. `user_antennas` is how many rows a user combines."""
    reading, layout = file.reading, file.layout
    convention = "y = h^H x, so conjugated" if reading.conjugate else "y = Hx"
    print(
        f'Channel   {file.name}, shape {layout.array.shape} as "{reading.axes}", for {convention}'
    )
    each = f" with {user_antennas} antennas each" * (user_antennas > 1)
    samples = f"{file.samples} {'band' if file.band else 'sample'}{'s' * (file.samples != 1)}"
    print(
        f"Network   K = {file.users // user_antennas} users{each}, L = {file.aps} APs, "
        f"N = {file.antennas} antennas, {samples}"
        + f" of {file.subcarriers} subcarriers"
        * bool(file.band)
    )
    notes = list(file.variables.notes)
    if file.user_antennas > user_antennas:
        notes.append(
            f"the file has {layout.size('user')} users with {file.user_antennas} antennas each; "
            "each antenna is treated as a user of its own, in consecutive rows. "
            f"--user-antennas {file.user_antennas} lets each user combine them"
        )
    if reading.carrier:
        notes.append(f"each path is turned by its delay at {float(reading.carrier) / 1e9:g} GHz")
    if reading.subcarriers and not file.band:
        notes.append(f"the paths give {reading.subcarriers} subcarriers, each a sample of its own")
    elif layout.size("path") > 1 and not reading.subcarriers:
        notes.append(
            f"{layout.size('path')} paths are summed, which gives the channel at the carrier; "
            "for a band, add --subcarriers and --spacing"
        )
    for note in notes + ([PRESET_NOTES[reading.preset]] if reading.preset else []):
        print(f"Note      {printable(note)}")
    for doubt in doubts.of_reading(file):
        common.warn(doubt)


def describe_samples(file: ChannelFile) -> None:
    """After a pass over them."""
    zero = file.census.zero * file.reading.skip_zero
    for count, cause in ((file.census.not_finite, "NaN or infinity"), (zero, "being all zero")):
        if count:
            print(f"Skipped   {count} of {file.samples} samples, for {cause}")
    for doubt in doubts.of_samples(file):
        common.warn(doubt)
