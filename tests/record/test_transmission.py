import numpy as np
import pytest
import torch
from scipy.stats import norm

import cfquant
from cfquant.quantizer.lloyd_max import codebook
from tests.support import ap_load, assert_near, rayleigh

PUBLISHED = {
    1: 0.363380, 2: 0.117482, 3: 0.0345478, 4: 0.00950101, 5: 0.00250467,
    6: 6.44240e-4, 7: 1.63478e-4, 8: 4.11851e-5, 12: 1.62082e-7,
}  # fmt: skip


@pytest.mark.parametrize(("bits", "distortion"), PUBLISHED.items())
def test_distortion(bits, distortion):
    assert codebook(bits).distortion == pytest.approx(distortion, rel=1e-5)


@pytest.mark.parametrize("bits", range(1, 13))
def test_levels_are_centroids_and_thresholds_are_midpoints(bits):
    levels, thresholds, _, _ = codebook(bits)
    np.testing.assert_allclose(thresholds, (levels[1:] + levels[:-1]) / 2, atol=1e-14)
    edges = np.append(thresholds[len(levels) // 2 - 1 :], np.inf)
    centroids = np.diff(norm.pdf(edges)) / np.diff(norm.sf(edges))
    np.testing.assert_allclose(levels[len(levels) // 2 :], centroids, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("tracked", [False, True])
def test_against_a_plain_loop(quantizer, dtype, tracked):
    precoder = (rayleigh(13, 3, 19) / 8).to(dtype)
    bits = torch.arange(13 * 19).reshape(13, 19) % 13
    expected = np.zeros((13, 3, 19), complex)
    for l, k in np.argwhere(bits.numpy()):
        levels, _, eta, _ = codebook(int(bits[l, k]))
        branch = precoder[l, :, k].numpy().astype(complex)
        deviation = np.sqrt((2 / 57 if quantizer == "fixed" else np.mean(abs(branch) ** 2)) / 2)
        for unit, part in ((1, branch.real), (1j, branch.imag)):
            nearest = abs(part[:, None] / deviation - levels).argmin(1)
            expected[l, :, k] += unit * deviation * levels[nearest] / (1 - eta)
    expected /= np.maximum(1, np.linalg.norm(expected, axis=(1, 2), keepdims=True) / np.sqrt(2))
    sent = cfquant.quantize(precoder.requires_grad_(tracked), bits, power=2.0, quantizer=quantizer)
    assert_near(sent.detach(), expected, 1e-6 if dtype == torch.complex64 else 1e-13)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_value_on_a_threshold_takes_the_lower_level(tracked):
    zero = torch.zeros(1, 2, 2, dtype=torch.complex128, requires_grad=tracked)
    sent = torch.view_as_real(cfquant.quantize(zero, torch.tensor([[1, 12]]), power=1.0))
    assert (sent < 0).all()


@pytest.mark.parametrize("bits", [1, 3, 6])
def test_gaussian_input_has_unit_gain_and_the_modelled_distortion(bits):
    generator = torch.Generator().manual_seed(bits)
    precoder = (
        torch.randn(1, 200_000, 4, dtype=torch.complex128, generator=generator) / 800_000**0.5
    )
    sent = cfquant.quantize(precoder, torch.tensor([[bits, 0, 0, 0]]), power=1.0)[..., 0]
    wanted, eta = precoder[..., 0], codebook(bits).distortion
    assert float((sent * wanted.conj()).real.sum() / wanted.norm() ** 2) == pytest.approx(
        1, abs=0.01
    )
    assert float(((sent - wanted).norm() / wanted.norm()) ** 2) == pytest.approx(
        eta / (1 - eta), rel=0.04
    )


def test_slope_is_one_inside_the_range_and_zero_where_it_clips():
    precoder = torch.zeros(1, 1, 50, dtype=torch.complex128)
    precoder[0, 0, :3] = torch.tensor([0.05, 0.9, 0.05])
    bits = torch.zeros(1, 50, dtype=torch.int64)
    bits[0, :2] = 3
    sent = cfquant.quantize(precoder.requires_grad_(), bits, power=1.0)
    assert ap_load(sent) < 1
    sent.real.sum().backward()
    assert precoder.grad[0, 0, :3].tolist() == [1, 0, 0]


def test_the_record_names_its_quantizer():
    design = cfquant.BCD(2, quantizer="matched")(rayleigh(3, 3, 2), 60, power=1, noise=1)
    assert torch.equal(cfquant.transmit(design), cfquant.transmit(design, "matched"))
    assert not torch.equal(cfquant.transmit(design), cfquant.transmit(design, "fixed"))
    with pytest.raises(TypeError):
        tuple(design)


@pytest.mark.parametrize("bad", [-1, 13, 2.5, float("nan")])
def test_a_bad_bit_map_gives_nan_for_its_sample(bad):
    bits = torch.full((2, 3, 3), 2.0)
    bits[0, 1, 1] = bad
    sent = cfquant.quantize(rayleigh(2, 3, 2, 3), bits, power=1.0)
    assert sent[0].isnan().all()
    assert sent[1].isfinite().all()
