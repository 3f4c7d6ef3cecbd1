"""The packets in a result file of `cfquant design`."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.files import results
from cfquant.files.lazy_array import Variables
from cfquant.files.reading import stored_count
from cfquant.fronthaul.codec import model
from cfquant.fronthaul.codec.band import decompress_band
from cfquant.fronthaul.codec.packet_lists import Packets, decode, link_bytes

BAND_SCHEME = "band-codec"
_SCHEMES = (*model.SCHEMES, BAND_SCHEME)  # by their numbers in a file
_COUNTS = ("format_version", "packet_version", "packet_scheme", "users", "antennas")


class Agreement(NamedTuple):
    """What both ends must know beforehand, beside the powers."""

    scheme: str
    antennas: int
    columns: int  # of the precoder
    subcarriers: int | None

    def decoded(self, packets: Packets, powers: Tensor) -> Tensor:
        """(rows, L, N, K), or a band's (rows, F, L, N, K), for one power or (L,)."""
        if self.scheme != BAND_SCHEME:
            return decode(packets, self.antennas, self.columns, powers, self.scheme)
        sizes = {"subcarriers": self.subcarriers or 1, "antennas": self.antennas}
        limits = powers.expand(len(packets[0])).tolist()
        blocks = [
            decompress_band(packet, **sizes, users=self.columns, power=power)
            for row in packets
            for packet, power in zip(row, limits, strict=True)
        ]
        return torch.stack(blocks).unflatten(0, (len(packets), -1)).transpose(1, 2)


def packet_arrays(packets: Packets, samples: int, bundled: bool) -> dict[str, Tensor]:
    """The file's arrays for some samples. If `bundled`, each has several rows of packets."""
    joined = np.frombuffer(b"".join(map(b"".join, packets)), np.uint8)
    sizes = link_bytes(packets)
    return {
        "packets": torch.from_numpy(joined.copy()),
        "packet_bytes": sizes.unflatten(0, (samples, -1)) if bundled else sizes,
    }


def packet_settings(scheme: str) -> dict[str, int]:
    """Those that name the packets' format."""
    return {"packet_scheme": _SCHEMES.index(scheme), "packet_version": model.VERSION}


def agreement(variables: Variables) -> tuple[Agreement, Tensor]:
    """That of a file's packets, and the power that their grids follow: one, or each AP's."""
    power = variables.get("real_power") or variables.get("power") or variables.get("ap_power")
    if power is None or not {*_COUNTS, "packets", "packet_bytes", "sample"} <= set(variables):
        raise ValueError(
            "the file holds no packets; give `cfquant design` --budget-bytes or --packets"
        )
    shape = packet_shape(variables)
    if (
        len(shape) not in (2, 3)
        or 0 in shape
        or power.size not in (1, shape[-1])
        or any(variables[name].size != 1 for name in _COUNTS)
    ):
        raise ValueError("the file is damaged: its arrays do not fit together")
    counts = np.nan_to_num([float(variables[name].whole().real.item()) for name in _COUNTS])
    file_version, version, scheme, users, antennas = map(int, counts)
    is_known = file_version in results.VERSIONS and version == model.VERSION
    if not (is_known and 0 <= scheme < len(_SCHEMES)):
        raise ValueError(
            f"format {file_version}, packet version {version} or scheme {scheme} is too new here"
        )
    if min(users, antennas) < 1:
        raise ValueError("the file is damaged: it has no users or no antennas")
    subcarriers = stored_count(variables, "subcarriers")
    if _SCHEMES[scheme] == BAND_SCHEME and not (subcarriers and len(shape) == 2):
        raise ValueError("the file is damaged: its arrays do not fit together")
    columns = users * (stored_count(variables, "streams") or 1)
    powers = torch.from_numpy(power.whole().real.astype(float).ravel())
    return Agreement(_SCHEMES[scheme], antennas, columns, subcarriers), powers


def antenna_limit(variables: Variables) -> Tensor | None:
    """The power that each antenna keeps to, if a file's design had such a limit."""
    if "antenna_power" not in variables:
        return None
    limit = variables["antenna_power"].whole().real.astype(float).ravel()
    if limit.shape != (1,) or not limit[0] > 0:
        raise ValueError("the file is damaged: `antenna_power` is not one number above 0")
    return torch.from_numpy(limit)


def packet_shape(variables: Variables) -> tuple[int, ...]:
    """(S, L), or by bundle (S, B, L), even where MATLAB has dropped a last axis of size one."""
    shape = variables["packet_bytes"].shape
    return (*shape, 1) if "bundle" in variables and len(shape) == 2 else shape


def read_packets(variables: Variables, position: int, sizes: np.ndarray) -> Packets:
    """The packets of these sizes (rows, L), which begin at a position in the file."""
    stream = variables["packets"]
    if (
        sizes.min() < 0
        or sizes.max() > stream.size
        or position + sizes.sum() > stream.size
        or not stream.shape
    ):
        raise ValueError("the file is damaged: `packet_bytes` does not fit `packets`")
    span = slice(position, position + sizes.sum())
    data = stream.rows(span).astype(np.uint8).tobytes() if sizes.any() else b""
    ends = itertools.pairwise([0, *sizes.cumsum().tolist()])
    return [[data[a:b] for a, b in itertools.islice(ends, len(row))] for row in sizes]
