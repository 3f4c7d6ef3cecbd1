"""Lloyd–Max quantizers for a real Gaussian of unit variance, computed on first use."""

import functools
from typing import NamedTuple

import numpy as np

_NEWTON_STEPS = 8  # six reach rounding error at every size


class Codebook(NamedTuple):
    """A b-bit quantizer."""

    levels: np.ndarray  # (2^b,), ascending
    thresholds: np.ndarray  # (2^b − 1,), midway between them
    distortion: float  # η_b, the mean squared error
    shrinkage: float = 1.0  # a level is divided by this when it is radiated

    @property
    def outputs(self) -> np.ndarray:
        """What is radiated for each level."""
        return self.levels / self.shrinkage


@functools.cache
def codebook(bits: int) -> Codebook:
    """The quantizer with the least mean squared error, for 1 to 12 bits."""
    from scipy.linalg import solve_banded  # here, to keep `import cfquant` quick
    from scipy.special import ndtri

    # By symmetry only the positive half is unknown. Levels start at the high-resolution optimum,
    # whose density is a Gaussian of variance 3. Lloyd's iteration is too slow above 6 bits.
    count = 2 ** (bits - 1)
    levels = np.sqrt(3) * ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    for _ in range(_NEWTON_STEPS):
        edges, mass, offset, _ = _cells(levels)
        centroid, pull = levels + offset, _density(edges[1:]) / 2
        below = np.append(0, pull * (centroid[1:] - edges[1:]) / mass[1:])
        above = np.append(pull * (edges[1:] - centroid[:-1]) / mass[:-1], 0)
        jacobian = np.stack([-np.roll(above, 1), 1 - below - above, -np.roll(below, -1)])
        levels = levels + solve_banded((1, 1), jacobian, offset)
    edges, mass, _, error = _cells(levels)
    distortion = float(2 * mass @ error)
    return Codebook(
        levels=np.concatenate([-levels[::-1], levels]),
        thresholds=np.concatenate([-edges[:0:-1], edges]),
        distortion=distortion,
        shrinkage=1 - distortion,  # as in the paper's (5)
    )


def fixed_deviation(antennas: int, users: int) -> float:
    """The σ of one real part that the "fixed" quantizer is made for, at power 1."""
    return (2 * antennas * users) ** -0.5


def _density(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def cell_moments(levels: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The integrals (3, cells) of 1, the error and its square, over a Gaussian in each cell.

    Quadrature around the level keeps the digits that differences of the normal CDF would lose
    in narrow cells.
    """
    nodes, weights = np.polynomial.legendre.leggauss(40)
    half_width = np.diff(edges)[:, None] / 2
    error = (edges[:-1] - levels)[:, None] + half_width * (nodes + 1)
    weights = half_width * weights * _density(levels[:, None] + error)
    return np.stack([weights, weights * error, weights * error**2]).sum(-1)


def _cells(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each positive cell's lower edge, probability, mean error and mean squared error.

    The last cell ends where the density is below rounding error.
    """
    edges = np.append(0, (levels[:-1] + levels[1:]) / 2)
    mass, error, squared = cell_moments(levels, np.append(edges, edges[-1] + 9))
    return edges, mass, error / mass, squared / mass
