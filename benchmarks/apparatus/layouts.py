"""Seeded channel files in the layouts that programs write, each with what it truly holds."""

from typing import NamedTuple

import einops
import h5py
import numpy as np
import scipy.io

import cfquant
from benchmarks.apparatus import matlab73

SOURCES = ("MATLAB", "Octave", "Sionna", "DeepMIMO", "QuaDRiGa", "NumPy")
MATLAB_ORDERS = (
    "(l n) s k",
    "(l n) k s",
    "n k l s",
    "n l k s",
    "l k n s",
    "k (l n) s",
    "s k l n",
    "(n l) k s",
    "n s l k",
)
NUMPY_ORDERS = ("s k l n", "s l k n", "s l n k", "s k (l n)", "s (l n) k", "k l n s", "k s l n")


class Made(NamedTuple):
    path: object
    layout: str
    channel: np.ndarray  # (S, K, L, N), with the samples in any order and at any scale


def paths(random, setups, users, aps, antennas, count, own=1, times=1):
    """Gains (setups, K, M, L, N, P, times) and delays (setups, K, L, P) of a 3GPP-like drop."""
    side = random.choice([200, 500, 1000])
    at = [random.uniform(0, side, (setups, n, 2)) @ [1, 1j] for n in (users, aps)]
    offset = at[0][:, :, None] - at[1][:, None]
    distance = np.hypot(abs(offset), 10)
    level = (
        -30.5 - 36.7 * np.log10(distance) + random.normal(0, random.choice([4, 8]), offset.shape)
    )
    shape = (*offset.shape, count)
    excess = np.sort(random.exponential(1, shape), -1)
    power = np.exp(-excess * random.choice([1, 2]))
    power[..., 0] *= random.choice([1, 1, 10])  # a line of sight
    power *= 10 ** (level[..., None] / 10) / power.sum(-1, keepdims=True)
    spread = random.choice([0.2, 0.5, 3])
    angles = np.angle(offset)[..., None] + random.normal(0, spread, shape)
    sent = np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(antennas))
    heard = np.exp(1j * np.pi * random.uniform(-1, 1, shape)[..., None] * np.arange(own))
    phases = np.exp(2j * np.pi * random.random((*shape, times)))
    gains = np.einsum("sklp,sklpn,sklpm,sklpt->skmlnpt", power**0.5, sent, heard, phases)
    return gains, distance[..., None] / 3e8 + 1e-7 * excess


def band(gains, delays, count):
    turns = np.exp(-2j * np.pi * delays[..., None] * 240e3 * np.arange(count))
    return np.einsum("skmlnpt,sklpf->skmlntf", gains, turns)


def sizes(random):
    users = int(random.choice([2, 3, 4, 5, 6, 8, 10, 12, 16, 20]))
    if random.random() < 0.15:
        return users, 1, int(random.choice([8, 16, 32, 64]))
    antennas = int(random.choice([1, 2, 2, 4, 4, 4, 8]))
    choices = [n for n in (3, 4, 6, 8, 9, 12, 16, 20, 25, 32, 50, 64) if n * antennas >= users]
    return users, int(random.choice(choices)), antennas


def flat(random):
    """(S, K, L, N): realizations of one drop, or a drop for each sample."""
    shape, count = sizes(random), int(random.choice([1, 10, 20, 32, 50, 64, 100, 200]))
    setups, times = (count, 1) if random.random() < 0.35 else (1, count)
    if random.random() < 0.4:  # the paper's model
        scenario = cfquant.Scenario(**dict(zip(("users", "aps", "antennas"), shape, strict=True)))
        drawn = scenario.draw(min(setups, 20), times, seed=int(random.integers(2**31)))
        return drawn.flatten(0, 1).numpy().astype(complex)
    gains = paths(random, setups, *shape, 12, times=times)[0].sum(-2)
    return einops.rearrange(gains, "s k 1 l n t -> (s t) k l n")


def arranged(channel, order):
    """Axes of size one are left out, as people leave them out."""
    array = einops.rearrange(channel, f"s k l n -> {order}")
    return array.squeeze()


def octave_text(path, variables):
    with open(path, "w") as file:
        file.write("# Created by Octave 10.3.0\n")
        for name, value in variables.items():
            if np.ndim(value) == 0:
                file.write(f"# name: {name}\n# type: scalar\n{value}\n\n\n")
                continue
            file.write(f"# name: {name}\n# type: complex matrix\n# ndims: {value.ndim}\n")
            file.write(f" {' '.join(map(str, value.shape))}\n")
            file.writelines(f" ({x.real!r},{x.imag!r})\n" for x in value.ravel("F").tolist())


def octave_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            group = file.create_group(name)
            group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
            group["type"] = np.bytes_("complex matrix" if np.ndim(value) else "scalar")
            if np.ndim(value):
                value = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
            group["value"] = value


def workspace(random, path, writers):
    channel, order = flat(random), random.choice(MATLAB_ORDERS)
    channel *= random.choice([1, 4e4])  # divided by the noise
    name = random.choice(["H", "H", "h", "G", "Hch", "channel", "data"])
    variables = {name: arranged(channel, order)}
    if random.random() < 0.5:
        letters = random.choice(["KLN", "KLN", "KLN", "KMN", "KML", "KNM", "KNL"])
        variables |= dict(zip(letters, map(float, channel.shape[1:]), strict=True))
    if random.random() < 0.3 and name != "data":
        other = variables[name] * np.exp(1j * random.normal(0, 0.1, variables[name].shape))
        variables[random.choice(["W", "Hhat", "V_MMSE"])] = other
    writers[random.integers(len(writers))](path, variables)
    return Made(path, order, channel)


def sionna(random, path):
    users, aps, antennas = sizes(random)
    batch, own = int(random.choice([0, 1, 4, 8])), int(random.choice([1, 1, 1, 2]))
    times = int(random.choice([1, 1, 3]))
    gains, delays = paths(
        random, batch or 1, users, aps, antennas, random.integers(6, 24), own, times
    )
    cut = (slice(None) if batch else 0,)
    if random.random() < 0.4:
        np.savez(path, a=gains[cut], tau=delays[cut])
        return Made(path, "a, tau", einops.reduce(gains, "s k m l n p t -> (s t) (k m) l n", "sum"))
    response = band(gains, delays, random.choice([12, 16, 24]))
    np.save(path, response[cut].astype(np.complex64))
    return Made(path, "OFDM", einops.rearrange(response, "s k m l n t f -> (s t f) (k m) l n"))


def deepmimo(random, path):
    users, aps = int(random.choice([40, 181, 362])), int(random.choice([1, 2, 3, 4, 6]))
    gains, delays = paths(random, 1, users, aps, int(random.choice([4, 8, 16, 32])), 10)
    response = band(gains, delays, random.choice([1, 1, 8, 16]))[0, ..., 0, :] / 512**0.5
    response *= random.random((users, 1, aps, 1, 1)) > 0.15  # blocked links
    stations = einops.rearrange(response, "k m l n f -> l k m n f").astype(np.complex64)
    listed = aps > 1 and random.random() < 0.6
    np.savez(path, *stations) if listed else np.save(path, stations if aps > 1 else stations[0])
    channel = einops.rearrange(response, "k m l n f -> f (k m) l n")
    return Made(path, "list" if listed else "array", channel)


def quadriga(random, path):
    (users, aps, antennas), times = sizes(random), int(random.choice([1, 1, 5]))
    own = int(random.choice([1, 1, 2]))
    gains, delays = (x[0] for x in paths(random, 1, users, aps, antennas, 12, own, times))
    links, ragged = np.empty((users, aps), [("coeff", object), ("delay", object)]), random.random()
    for k, l in np.ndindex(users, aps):
        count = random.integers(6, 13) if ragged < 0.5 else 12
        gains[k, :, l, :, count:] = 0
        coeff = gains[k, :, l, :, :count]
        delay = np.repeat(delays[k, l, :count, None], times, 1)
        links[k, l] = coeff[..., 0] if times == 1 else coeff, delay
    scipy.io.savemat(path, {"c": links})
    return Made(path, "coeff, delay", einops.reduce(gains, "k m l n p t -> t (k m) l n", "sum"))


def plain(random, path):
    channel, order, kind = flat(random), random.choice(NUMPY_ORDERS), random.integers(5)
    array = arranged(channel, order)
    if kind == 4 and random.random() < 0.5:  # taps, whose power falls by 1 to 6 dB each
        taps = np.arange(random.choice([3, 8, 16]))
        fading = np.exp(2j * np.pi * random.random((*channel.shape, len(taps))))
        taps = channel[..., None] * fading * 10 ** (-random.uniform(1, 6) * taps / 20)
        np.savez(path, h=taps, **dict(zip("KLN", channel.shape[1:], strict=True)))
        return Made(path, "s k l n tap", taps.sum(-1))
    if kind == 0:
        np.savez(path, H_real=array.real, H_imag=array.imag)
    elif kind == 1:
        counts = zip(("num_users", "num_aps", "num_antennas"), channel.shape[1:], strict=True)
        np.savez(path, channels=array, **dict(counts))
    else:
        np.save(path, np.stack([array.real, array.imag], -1) if kind == 2 else array)
    return Made(path, order, channel)


def make(source, seed, path):
    """Write one file."""
    random = np.random.default_rng([SOURCES.index(source), seed])
    if source in ("MATLAB", "Octave"):
        of_matlab = (lambda p, v: scipy.io.savemat(p, v, appendmat=False), matlab73.save)
        return workspace(
            random, path, of_matlab if source == "MATLAB" else (octave_text, octave_hdf5)
        )
    write = {"Sionna": sionna, "DeepMIMO": deepmimo, "QuaDRiGa": quadriga, "NumPy": plain}[source]
    with open(path, "wb") as file:
        return write(random, file)._replace(path=path)
