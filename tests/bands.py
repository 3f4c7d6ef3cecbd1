"""A small band, and what tests of the commands do with it."""

import csv
from pathlib import Path

import numpy as np
import torch

import cfquant
from tests.support import PAPER

SCENARIO = cfquant.Scenario(users=4, aps=3, antennas=2)
SMALL = "--users 4 --aps 3 --antennas 2"
BAND = SCENARIO.draw_band(5, 1, 30, dtype=torch.complex128)[:, 0]
LEVELS = f"--power {PAPER['power']} --noise {PAPER['noise']!r}"
FILE = f'band.npz --variable H --axes "user subcarrier sample ap antenna" {LEVELS}'


def rows(name="compare"):
    return list(csv.DictReader(Path(f"results/compare/{name}.csv").read_text().splitlines()))


def plain_se(band, radiated, bundle, antennas=1, streams=1):
    """Each user's mean log-determinant over the band, with none of the library."""
    precoder = np.repeat(np.asarray(radiated), bundle, 1)[:, : band.shape[1]]
    heard = np.einsum("sfrln,sflnk->sfrk", band.numpy(), precoder) / PAPER["noise"] ** 0.5
    se = []
    for user in range(band.shape[2] // antennas):
        everything = heard[:, :, user * antennas : (user + 1) * antennas]
        others = np.delete(everything, range(user * streams, (user + 1) * streams), -1)
        both = (np.eye(antennas) + x @ x.conj().swapaxes(-1, -2) for x in (everything, others))
        se.append(np.subtract(*(np.linalg.slogdet(x)[1] for x in both)).mean(1) / np.log(2))
    return np.stack(se, -1)
