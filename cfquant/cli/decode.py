"""`cfquant decode`: what the APs radiate, from nothing but the packets in a result file."""

import argparse

import numpy as np

from cfquant.cli import common
from cfquant.codec.batches import decode
from cfquant.core.atomic import check_output
from cfquant.core.limits import check_network, check_samples, samples_at_once
from cfquant.files import results
from cfquant.files.containers import open_variables
from cfquant.studies.packet_files import agreement, read_packets, rows_of


def run(options: argparse.Namespace) -> None:
    """Decode and save."""
    check_output("--out", options.out, results.SUFFIXES, options.file)
    with open_variables(options.file) as variables:
        scheme, users, antennas, powers = agreement(variables)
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
                packets = read_packets(stream, position, sizes)
                radiated = decode(packets, antennas, users, powers, scheme).numpy()
                output.append(
                    {
                        "radiated": radiated,
                        "sample": rows_of(variables["sample"], first, len(sizes)),
                    }
                )
                position += int(sizes.sum())
                bar.update(len(sizes))
    print(f"Decoded   {samples} samples of {aps} packets ({scheme}), {position:,} bytes")
    print(f"Wrote     {options.out}")
