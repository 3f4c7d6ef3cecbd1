"""`cfquant draw`: a channel file from a scenario, a table of gains or a pool of users."""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from cfquant.channels.samplers import draw_fading, draw_groups
from cfquant.channels.samples import draw_samples
from cfquant.channels.scenario import Scenario
from cfquant.cli import common
from cfquant.cli.sources import SAMPLES_PER_SETUP, scenario_of
from cfquant.files import results
from cfquant.files.channels import open_channels
from cfquant.files.drawn_files import scenario_settings
from cfquant.files.folders import files_in, open_files
from cfquant.files.gain_tables import linear_gains
from cfquant.files.layout import FileLayout
from cfquant.files.lazy_array import check_fits_memory
from cfquant.files.reading import flag
from cfquant.files.selection import printable, select
from cfquant.problem.size_limits import check_band, check_network, check_samples
from cfquant.support.atomic import check_output

_NOT_FOR_GAINS = (
    "setups",
    "preset",
    "imag",
    "conjugate",
    "skip_nan",
    "phase",
    "subcarriers",
    "bands",
    "carrier",
)
_IDLE_FOR_GAINS = ("real", "spacing", "delays", "delay_axes", "degrees", "decibels")
_NOT_FOR_POOLS = ("realizations",)


class Drawn(NamedTuple):
    """Channels from any source."""

    setups: int
    each: int  # samples in a setup
    chunks: Iterator[dict[str, Tensor]]
    user_antennas: int = 1
    scenario: Scenario | None = None


def run(options: argparse.Namespace) -> None:
    """Draw and save."""
    files = files_in(options.files)[0]
    check_output("--out", options.out, results.SUFFIXES, *files, options.scenario)
    if (options.file is None) != (options.gains is None and options.group is None):
        raise ValueError("give a FILE with --gains or --group, or neither to draw from a scenario")
    for name in _NOT_FOR_GAINS if options.gains else _NOT_FOR_POOLS if options.group else ():
        if getattr(options, name):
            raise ValueError(f"{flag(name)} does not apply to this source of channels")
    source = _gains if options.gains else _groups if options.group else _scenario
    setups, each, chunks, user_antennas, scenario = source(options)
    check_samples(samples := setups * each)
    settings = {"seed": options.seed, "split": options.split, SAMPLES_PER_SETUP: each}
    settings |= scenario_settings(scenario) if scenario else {}
    with results.write_results(options.out, samples, settings) as output:
        for arrays in chunks:
            output.append({name: values.numpy() for name, values in arrays.items()})
    *band, rows, aps, antennas = arrays["H"].shape[1:]
    print(
        f"Drew      {samples} samples of K = {rows // user_antennas}, L = {aps}, N = {antennas}"
        + "".join(f", on {count} subcarriers" for count in band)
    )
    words = [f'--axes "sample {"subcarrier " * len(band)}user ap antenna"']
    words += [f"--user-antennas {user_antennas}"] * (user_antennas > 1)
    if "error_cov" in arrays:
        words += ["--variable H --estimate H_estimate --error-cov error_cov"]
        if arrays["error_cov"].ndim == 6:
            words += ['--error-cov-axes "setup subcarrier user ap antenna antenna"']
    print(f"Wrote     {options.out}; read it with {' '.join(words)}")


def _scenario(options: argparse.Namespace) -> Drawn:
    scenario, subcarriers = scenario_of(options), options.subcarriers
    setups, each = options.setups or 100, options.realizations or 1
    if not subcarriers and (options.bands or options.spacing):
        raise ValueError("a scenario's bands need --subcarriers")
    check_network(*scenario.shape)
    check_band(subcarriers or 1, *scenario.shape)
    check_fits_memory("one setup", (each, subcarriers or 1, *scenario.shape), 16)
    print(f"Levels    --power {scenario.power:g} --noise {scenario.noise:.6g} (watts), as saved")
    if scenario.phase_error:
        print(f"Phases    are left exact; other commands add errors of {scenario.phase_error:g}°")

    def setup(number: int) -> dict[str, Tensor]:
        settings = {"seed": options.seed, "split": options.split, "first_setup": number}
        drawn = draw_samples(scenario, 1, each, subcarriers, **settings)
        if not scenario.has_estimates:
            return {"H": drawn["channel"]}
        errors = drawn["error_cov"][:1]
        return {
            "H": drawn["channel"],
            "H_estimate": drawn["estimate"],
            "error_cov": errors.squeeze(1) if subcarriers else errors,
        }

    return Drawn(setups, each, map(setup, range(setups)), scenario.user_antennas, scenario)


def _gains(options: argparse.Namespace) -> Drawn:
    if not (options.axes and options.antennas):
        raise ValueError(
            '--gains needs --antennas N, and --axes such as "user ap" or "ap user setup"'
        )
    common.warn_of_idle(options, _IDLE_FOR_GAINS, "since --gains says what the table holds")
    each = options.user_antennas or 1
    with open_files(options.files, options.decimal) as variables:
        array = select(variables, options.variable)[1]
        sizes = {"user": options.users, "ap": options.aps}
        layout = FileLayout(options.axes, array, sizes, options.select)
        for note in variables.notes:
            print(f"Note      {printable(note)}")
        if array.is_complex or layout.size("antenna") * layout.size("part") > 1:
            raise ValueError("a table of gains is real, and has no antenna axis")
        shape = (
            layout.size("sample"),
            options.realizations or 1,
            layout.size("user") * each,
            layout.size("ap"),
            options.antennas,
        )
        check_network(*shape[2:])
        check_fits_memory("the result", shape, 16)
        table = np.concatenate(list(layout.pieces(shape[0])))[..., 0].astype(float)
    gains, doubts = linear_gains(table, options.gains, layout)
    for doubt in doubts:
        common.warn(doubt)
    gains = gains.repeat(each, 1) * (options.scale or 1) ** 2
    channels = draw_fading(
        gains, options.antennas, shape[1], seed=options.seed, split=options.split
    )
    return Drawn(shape[0], shape[1], iter([{"H": channels.flatten(0, 1)}]), each)


def _groups(options: argparse.Namespace) -> Drawn:
    with open_channels(options.files, common.reading_of(options), options.bands) as file:
        pool, setups, each = file.pool(), options.setups or 100, file.user_antennas
    shape = options.group * each, file.aps, file.antennas
    check_network(*shape)
    check_fits_memory("the result", (setups, *pool.shape[:-3], *shape), pool.itemsize)
    # A user's antennas stay together, as if they were further APs.
    users = pool.reshape(*pool.shape[:-3], -1, each * file.aps, file.antennas)
    groups = draw_groups(users, options.group, setups, seed=options.seed, split=options.split)
    channels = groups.reshape(-1, *pool.shape[1:-3], *shape)
    return Drawn(setups, len(pool), iter([{"H": channels}]), each)
