"""The vector layer against NumPy, on both lengths of a CPU's vectors and on a simulated GPU."""

import itertools

import numpy as np
import pytest

from tests.backends.simd import probe

FACTOR = 0.75
TARGETS = [32, 64, "lockstep", "last"]
SHAPES = [(1, 1), (5, 7), (16, 16), (19, 35)]  # below, at and above a tile


@pytest.fixture(
    scope="module",
    params=itertools.product(TARGETS, [np.float32, np.float64], SHAPES),
    ids=lambda case: f"{case[0]}-{case[1].__name__}-{case[2][0]}x{case[2][1]}",
)
def case(request):
    """What three samples were given, in double precision; what they gave; and the rounding unit."""
    target, real, (rows, columns) = request.param
    random, shape = np.random.default_rng(rows), (3, rows, columns)
    z, other = (
        random.normal(size=(2, *shape, 2)).astype(real).view(np.result_type(real, 1j))[..., 0]
    )
    given = {
        "x": np.exp2(random.uniform(-100, 100, shape)).astype(real),
        "z": z.copy(),
        "z_transposed": other.swapaxes(1, 2).copy(),
        "whole": random.integers(0, 13, shape),
        "mask": random.random(shape) < 0.5,
    }
    found = probe.run(target, given, FACTOR)
    wide = {"x": given["x"].astype(float), "z": z.astype(complex), "other": other.astype(complex)}
    return given | wide, found, np.finfo(real).eps


def test_elementary_functions_are_right_to_rounding_error(case):
    given, found, epsilon = case
    x, functions = given["x"], found["functions"].swapaxes(0, 1)
    argument = (given["z"].real.astype(functions.dtype) * 30).astype(float)
    np.testing.assert_allclose(functions[0], np.log2(x), rtol=3 * epsilon)
    np.testing.assert_allclose(functions[1], np.exp2(argument), rtol=3 * epsilon)
    np.testing.assert_allclose(functions[2], np.sqrt(x), rtol=epsilon)
    np.testing.assert_allclose(functions[3], 1 / np.sqrt(x), rtol=2 * epsilon)
    np.testing.assert_array_equal(functions[4] * np.exp2(functions[5]), x)
    np.testing.assert_array_equal(functions[5], np.round(np.log2(x)))
    np.testing.assert_array_equal(functions[6], given["z"].imag.clip(-0.5, FACTOR))
    np.testing.assert_array_equal(functions[8], np.floor(x))


def test_complex_arithmetic(case):
    given, found, epsilon = case
    z, w = given["z"], given["other"]
    expected = [
        z * w,
        z * w + z,
        z * w.conj() + z,
        z.real * w.real + 1j * z.imag * w.imag + z,
        np.where(w.real > 0, z.conj() / w.real, 0),
    ]
    close = {"rtol": 4 * epsilon, "atol": 16 * epsilon}
    np.testing.assert_allclose(found["products"], np.stack(expected, 1), **close)
    np.testing.assert_allclose(found["functions"][:, 7], (z.conj() * (w + z)).real, **close)


def test_whole_numbers_and_masks(case):
    given, found, _ = case
    np.testing.assert_array_equal(found["whole"], np.where(given["mask"], given["whole"], -1))


def test_folds_over_the_lanes(case):
    given, found, epsilon = case
    x = given["z"].real
    expected = [x.sum(-1), x.min(-1), x.max(-1), (x > 1).any(-1), x.sum(-1)]
    np.testing.assert_allclose(found["folds"], np.stack(expected, 1), rtol=0, atol=32 * epsilon)


def test_each_way_to_read_another_lanes_entry(case):
    given, found, epsilon = case
    x = given["x"][..., ::-1]
    np.testing.assert_array_equal(found["transposed"], given["z"].swapaxes(1, 2))
    expected = np.stack([2 * x + 2, x + 1, 2 * x + 1], 1)
    np.testing.assert_allclose(found["reversed"], expected, rtol=2 * epsilon)
