"""The packets in a result file of `cfquant design`."""

import itertools

import numpy as np
import torch

from cfquant.codec import model
from cfquant.codec.batches import Packets
from cfquant.files import results
from cfquant.files.stored import Stored, Variables

_COUNTS = ("format_version", "packet_version", "packet_scheme", "users", "antennas")


def agreement(variables: Variables) -> tuple[str, int, int, torch.Tensor]:
    """What both ends must know beforehand: the scheme, K, N and the power or each AP's."""
    power = variables.get("power") or variables.get("ap_power")
    if power is None or not {*_COUNTS, "packets", "packet_bytes", "sample"} <= set(variables):
        raise ValueError(
            "the file holds no packets; give `cfquant design` --budget-bytes or --packets"
        )
    shape = variables["packet_bytes"].shape
    if (
        len(shape) != 2
        or 0 in shape
        or power.size not in (1, shape[1])
        or any(variables[name].size != 1 for name in _COUNTS)
    ):
        raise ValueError("the file is damaged: its arrays do not fit together")
    counts = np.nan_to_num([float(variables[name].whole().real.item()) for name in _COUNTS])
    file_version, version, scheme, users, antennas = map(int, counts)
    if (file_version, version) != (results.FORMAT_VERSION, model.VERSION) or not 0 <= scheme < len(
        model.SCHEMES
    ):
        raise ValueError(
            f"format {file_version}, packet version {version} or scheme {scheme} is too new here"
        )
    if min(users, antennas) < 1:
        raise ValueError("the file is damaged: it has no users or no antennas")
    return (
        model.SCHEMES[scheme],
        users,
        antennas,
        torch.from_numpy(power.whole().astype(float).ravel()),
    )


def read_packets(stream: Stored, position: int, sizes: np.ndarray) -> Packets:
    """The packets of these sizes (S, L), which begin at a position in the stream."""
    if (
        sizes.min() < 0
        or sizes.max() > stream.size
        or position + sizes.sum() > stream.size
        or not stream.shape
    ):
        raise ValueError("the file is damaged: `packet_bytes` does not fit `packets`")
    data = rows_of(stream, position, sizes.sum()).astype(np.uint8).tobytes() if sizes.any() else b""
    ends = itertools.pairwise([0, *sizes.cumsum().tolist()])
    return [[data[a:b] for a, b in itertools.islice(ends, len(row))] for row in sizes]


def rows_of(vector: Stored, first: int, count: int) -> np.ndarray:
    """Part of a vector, which in a .mat file is a column."""
    return vector.read(
        (slice(first, first + count), *[slice(None)] * (len(vector.shape) - 1))
    ).ravel()
