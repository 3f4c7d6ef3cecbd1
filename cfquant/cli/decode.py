"""`cfquant decode`: what the APs radiate, from nothing but the packets in a result file."""

import argparse
import itertools

import numpy as np
import torch

from cfquant.cli import common
from cfquant.codec import model
from cfquant.codec.batches import decode
from cfquant.core.atomic import check_output
from cfquant.core.limits import check_network, check_samples, samples_at_once
from cfquant.files import results
from cfquant.files.containers import open_variables
from cfquant.files.stored import Stored, Variables

_COUNTS = ("format_version", "packet_version", "packet_scheme", "users", "antennas")


def run(options: argparse.Namespace) -> None:
    """Decode and save."""
    check_output("--out", options.out, results.SUFFIXES, options.file)
    with open_variables(options.file) as variables:
        scheme, users, antennas, powers = _agreement(variables)
        stream, lengths = variables["packets"], variables["packet_bytes"]
        samples, aps = lengths.shape
        check_network(users, aps, antennas)
        check_samples(samples)
        at_once, position = samples_at_once(users, aps, antennas), 0
        with (
            results.write_results(options.out, samples, {}) as output,
            common.progress(samples) as bar,
        ):
            for first in range(0, samples, at_once):
                sizes = lengths.read((slice(first, first + at_once), slice(None))).astype(np.int64)
                data = _bytes(stream, position, sizes)
                ends = itertools.pairwise([0, *sizes.cumsum().tolist()])
                packets = [[data[a:b] for a, b in itertools.islice(ends, aps)] for _ in sizes]
                radiated = decode(packets, antennas, users, powers, scheme).numpy()
                output.append(
                    {"radiated": radiated, "sample": _rows(variables["sample"], first, len(sizes))}
                )
                position += len(data)
                bar.update(len(sizes))
    print(f"Decoded   {samples} samples of {aps} packets ({scheme}), {position:,} bytes")
    print(f"Wrote     {options.out}")


def _agreement(variables: Variables) -> tuple[str, int, int, torch.Tensor]:
    """What both ends must know beforehand."""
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


def _bytes(stream: Stored, position: int, sizes: np.ndarray) -> bytes:
    if (
        sizes.min() < 0
        or sizes.max() > stream.size
        or position + sizes.sum() > stream.size
        or not stream.shape
    ):
        raise ValueError("the file is damaged: `packet_bytes` does not fit `packets`")
    return _rows(stream, position, sizes.sum()).astype(np.uint8).tobytes() if sizes.any() else b""


def _rows(vector: Stored, first: int, count: int) -> np.ndarray:
    """Part of a vector, which in a .mat file is a column."""
    return vector.read(
        (slice(first, first + count), *[slice(None)] * (len(vector.shape) - 1))
    ).ravel()
