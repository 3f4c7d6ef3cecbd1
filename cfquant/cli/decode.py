"""`cfquant decode`: what the APs radiate, from nothing but their packets or O-RAN integers."""

import argparse
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cfquant.cli import common
from cfquant.cli.exports import is_capture
from cfquant.evaluate.problems import COUNTS
from cfquant.files import results
from cfquant.files.containers import open_variables
from cfquant.files.lazy_array import Variables
from cfquant.files.oran_files import read_weights, weight_arrays, weight_settings, weight_shape
from cfquant.files.packet_files import (
    BAND_SCHEME,
    agreement,
    antenna_limit,
    packet_shape,
    read_packets,
)
from cfquant.files.reading import flag, stored_count
from cfquant.fronthaul import oran
from cfquant.problem.antenna_limits import within_antenna_power
from cfquant.problem.size_limits import check_band, check_network, check_samples, samples_at_once
from cfquant.support.atomic import check_output

_OFF_THE_WIRE = ("antennas", "power", "full_scale", "per_prb")


class _Decoding(NamedTuple):
    samples: int
    what: str  # each sample is
    parts: Iterator[tuple[Tensor, int]]  # what is radiated, and from how many bytes


def run(options: argparse.Namespace) -> None:
    """Decode and save."""
    check_output("--out", options.out, results.SUFFIXES, options.file)
    given = {name: value for name in _OFF_THE_WIRE if (value := getattr(options, name))}
    if is_capture(options.file):
        _from_capture(options, given)
    elif given:
        raise ValueError(f"{flag(min(given))} is for a .pcap; other files say it themselves")
    else:
        _from_results(options)
    print(f"Wrote     {options.out}")


def _from_capture(options: argparse.Namespace, given: dict[str, Any]) -> None:
    if not (options.antennas and options.power):
        raise ValueError("a capture does not hold a radio's --antennas and --power; give both")
    given["power"] = powers = np.array([level.value for level in options.power]).squeeze()
    with common.printing_warnings():
        weights = oran.read_pcap(options.file, **given)
    samples, _, radios, _, layers = (radiated := weights.radiated).shape
    arrays = {"radiated": radiated, **weight_arrays(weights)}
    settings = weight_settings(weights) | {"ap_power" if powers.ndim else "power": powers}
    with results.write_results(options.out, samples, settings) as output:
        output.append(
            {name: x.numpy() for name, x in arrays.items()} | {"sample": np.arange(samples)}
        )
    print(f"Decoded   {samples} slots of O-RAN weights for {radios} radios and {layers} layers")
    print(f"Band      {weights.subcarriers // weights.per_prb} resource blocks")


def _from_results(options: argparse.Namespace) -> None:
    with open_variables(options.file) as variables:
        samples, what, parts = (_weights if "mantissa" in variables else _packets)(variables)
        if (places := variables.get("sample")) and places.size != samples:
            raise ValueError("the file is damaged: `sample` does not number its rows")
        counts = {name: stored_count(variables, name) for name in ("subcarriers", *COUNTS)}
        settings = {name: count for name, count in counts.items() if count}
        with (
            results.write_results(options.out, samples, settings) as output,
            common.progress(samples) as bar,
        ):
            first = total = 0
            for radiated, size in parts:
                span = slice(first, first + len(radiated))
                numbers = places.rows(span).ravel() if places else np.arange(first, span.stop)
                output.append({"radiated": radiated.numpy(), "sample": numbers})
                first, total = first + len(numbers), total + size
                bar.update(len(numbers))
    print(f"Decoded   {samples} samples of {what}, {total:,} bytes")


def _packets(variables: Variables) -> _Decoding:
    (agreed, powers), lengths = agreement(variables), variables["packet_bytes"]
    samples, *bundles, aps = packet_shape(variables)
    band = [agreed.subcarriers or 1] if agreed.scheme == BAND_SCHEME else bundles
    shape = (*band, aps, agreed.antennas, agreed.columns)
    each = antenna_limit(variables)

    def parts(windows: Iterator[slice]) -> Iterator[tuple[Tensor, int]]:
        position = 0
        for rows in windows:
            sizes = lengths.rows(rows).astype(np.int64)
            packets = read_packets(variables, position, sizes.reshape(-1, aps))
            radiated = within_antenna_power(agreed.decoded(packets, powers), each)
            yield radiated.reshape(-1, *shape), int(sizes.sum())
            position += int(sizes.sum())

    what = f"{math.prod(bundles) * aps} packets ({agreed.scheme})"
    return _Decoding(samples, what, parts(_windows(samples, shape)))


def _weights(variables: Variables) -> _Decoding:
    samples, *shape = weight_shape(variables)
    parts = (read_weights(variables, rows) for rows in _windows(samples, tuple(shape)))
    what = f"O-RAN weights for {shape[1]} radios"
    return _Decoding(samples, what, ((one.radiated, int(one.link_bytes.sum())) for one in parts))


def _windows(samples: int, shape: tuple[int, ...]) -> Iterator[slice]:
    """Ranges of a few megabytes, for precoders of this shape, if that is within the limits."""
    *band, aps, antennas, users = shape
    check_network(users, aps, antennas)
    check_band(math.prod(band), users, aps, antennas)
    check_samples(samples)
    at_once = samples_at_once(users, aps, antennas, *band)
    return (slice(first, first + at_once) for first in range(0, samples, at_once))
