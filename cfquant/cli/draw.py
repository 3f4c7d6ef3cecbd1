"""`cfquant draw`: a channel file from a scenario, a table of gains or a pool of users."""

import argparse
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.samplers import draw_fading, draw_groups
from cfquant.cli import common
from cfquant.cli.sources import SAMPLES_PER_SETUP, scenario_of
from cfquant.core.atomic import check_output
from cfquant.core.limits import check_network, check_samples
from cfquant.files import results
from cfquant.files.channels import open_channels
from cfquant.files.folders import files_in, open_files
from cfquant.files.layout import Layout
from cfquant.files.selection import printable, select
from cfquant.files.stored import check_fits_memory

_NOT_FOR_GAINS = (
    "setups",
    "preset",
    "imag",
    "estimate",
    "conjugate",
    "skip_nan",
    "skip_zero",
    "phase",
    "subcarriers",
)
_NOT_FOR_POOLS = ("realizations", "estimate", "skip_zero")

Drawn = tuple[int, int, Iterator[dict[str, Tensor]]]  # setups, samples in each, and their arrays


def run(options: argparse.Namespace) -> None:
    """Draw and save."""
    files = files_in(options.files)[0]
    check_output("--out", options.out, results.SUFFIXES, *files, options.scenario)
    if (options.file is None) != (options.gains is None and options.group is None):
        raise ValueError("give a FILE with --gains or --group, or neither to draw from a scenario")
    for name in _NOT_FOR_GAINS if options.gains else _NOT_FOR_POOLS if options.group else ():
        if getattr(options, name):
            raise ValueError(
                f"--{name.replace('_', '-')} does not apply to this source of channels"
            )
    source = _gains if options.gains else _groups if options.group else _scenario
    setups, each, chunks = source(options)
    check_samples(samples := setups * each)
    settings = {"seed": options.seed, "split": options.split, SAMPLES_PER_SETUP: each}
    with results.write_results(options.out, samples, settings) as output:
        for arrays in chunks:
            output.append({name: values.numpy() for name, values in arrays.items()})
    more = " --variable H --estimate H_estimate --error-cov error_cov" * ("error_cov" in arrays)
    print("Drew      {} samples of K = {}, L = {}, N = {}".format(samples, *arrays["H"].shape[1:]))
    print(f'Wrote     {options.out}; read it with --axes "sample user ap antenna"{more}')


def _scenario(options: argparse.Namespace) -> Drawn:
    scenario, setups, realizations = (
        scenario_of(options),
        options.setups or 100,
        options.realizations or 1,
    )
    shape = (scenario.users, scenario.aps, scenario.antennas)
    check_network(*shape)
    check_fits_memory("one setup", (realizations, *shape), 16)
    print(f"Levels    --power {scenario.power:g} --noise {scenario.noise:.6g} (watts)")

    def setup(number: int) -> dict[str, Tensor]:
        settings = {"seed": options.seed, "split": options.split, "first_setup": number}
        if not scenario.has_estimates:
            return {"H": scenario.draw(1, realizations, **settings)[0]}
        drawn = scenario.draw_estimates(1, realizations, **settings)
        return {
            "H": drawn.channel[0],
            "H_estimate": drawn.estimate[0],
            "error_cov": drawn.error_cov[0],
        }

    return setups, realizations, map(setup, range(setups))


def _gains(options: argparse.Namespace) -> Drawn:
    if not (options.axes and options.antennas):
        raise ValueError(
            '--gains needs --antennas N, and --axes such as "user ap" or "ap user setup"'
        )
    with open_files(options.files, options.decimal) as variables:
        array = select(variables, options.variable)[1]
        sizes = {"user": options.users, "ap": options.aps}
        layout = Layout(options.axes, array, sizes, options.select)
        for note in variables.notes:
            print(f"Note      {printable(note)}")
        if array.is_complex or layout.size("antenna") * layout.size("part") > 1:
            raise ValueError("a table of gains is real, and has no antenna axis")
        shape = (
            layout.size("sample"),
            options.realizations or 1,
            layout.size("user"),
            layout.size("ap"),
            options.antennas,
        )
        check_network(*shape[2:])
        check_fits_memory("the result", shape, 16)
        table = np.concatenate(list(layout.pieces(shape[0])))[..., 0].astype(float)
    decibels = -table if options.gains == "loss-dB" else table
    gains = (table if options.gains == "linear" else 10 ** (decibels / 10)) * (
        options.scale or 1
    ) ** 2
    channels = draw_fading(
        gains, options.antennas, shape[1], seed=options.seed, split=options.split
    )
    return shape[0], shape[1], iter([{"H": channels.flatten(0, 1)}])


def _groups(options: argparse.Namespace) -> Drawn:
    with open_channels(options.files, common.reading_of(options)) as file:
        if file.user_antennas > 1:
            raise ValueError(
                f"the pool's users have {file.user_antennas} antennas, but groups are drawn from "
                "users with one; add --select rx_antenna=0"
            )
        pool, setups = file.pool(), options.setups or 100
    check_network(options.group, file.aps, file.antennas)
    check_fits_memory(
        "the result", (setups, len(pool), options.group, file.aps, file.antennas), pool.itemsize
    )
    groups = draw_groups(pool, options.group, setups, seed=options.seed, split=options.split)
    return setups, len(pool), iter([{"H": torch.flatten(groups, 0, 1)}])
