"""Conversion and checks of what users pass in. Nothing here reads a tensor's values."""

import math
import numbers
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from cfquant.problem.size_limits import NO_MPS
from cfquant.support.dispatch import protect_saved_tensors

Array = Tensor | np.ndarray
PerSample = float | Array
Given = TypeVar("Given")

CHANNEL_AXES = ("users", "APs", "antennas")
PRECODER_AXES = ("APs", "antennas", "users")
_MOST_SOFTNESS = 1000.0
NO_POWER = 1e-60  # stands for an AP's limit of 0, since units are relative to each AP's limit


def as_tensor(name: str, value: object, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, or anything array-like as a tensor on `device`."""
    if isinstance(value, Tensor):
        if value.is_mps:
            raise ValueError(f"{name} is on {value.device}. {NO_MPS}")
        return value
    try:
        array = np.asarray(value)
        # A copy, since PyTorch takes neither read-only, reversed nor big-endian arrays.
        tensor = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a tensor or a numeric array, got {type(value).__name__}"
        ) from None
    return tensor.to(device)


def as_complex(
    name: str,
    value: object,
    axes: tuple[str, ...],
    device: torch.device | None = None,
    *,
    real_too: bool = False,
) -> Tensor:
    """A complex64 or complex128 tensor whose last axes are `axes`."""
    protect_saved_tensors()
    tensor = as_tensor(name, value, device)
    if real_too and tensor.is_floating_point():
        tensor = tensor.to(torch.promote_types(tensor.dtype, torch.complex64))
    if tensor.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{name} must be complex64 or complex128, got {tensor.dtype}")
    if tensor.ndim < len(axes) or any(size == 0 for size in tensor.shape[-len(axes) :]):
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}) with at least one of each, "
            f"got {tuple(tensor.shape)}"
        )
    return tensor


def as_level(name: str, value: PerSample, like: Tensor) -> Tensor:
    """A budget, power or noise as a real tensor beside `like`. A plain number is checked."""
    value, wide = _unwrapped(value), torch.float64
    if isinstance(value, (numbers.Real, torch.SymInt, torch.SymFloat)):
        may_be_zero = name in ("budget", "ap_budget", "budget_bytes", "phase_error", "priority")
        no_cap = name in ("ap_budget", "antenna_power") and value == math.inf
        if not (0 < value < math.inf or (may_be_zero and value == 0) or no_cap):
            limit = "at least 0" if may_be_zero else "above 0 (linear, not dB)"
            raise ValueError(f"{name} must be finite and {limit}, got {value}")
        return torch.full((), value, dtype=wide, device=like.device)
    if not isinstance(value, (Tensor, np.ndarray, list, tuple)):
        raise TypeError(f"{name} must be a real number or tensor, got {type(value).__name__}")
    return as_real(name, value).to(like.device, wide)


def as_real(name: str, value: object, device: torch.device | None = None) -> Tensor:
    """A tensor of real numbers."""
    tensor = as_tensor(name, value, device)
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    return tensor


def each_of(name: str, value: PerSample, like: Tensor, count: int) -> Tensor:
    """A level for each of `count` APs or users, as (..., count). One number serves them all."""
    tensor = as_level(name, value, like)
    return over_samples(name, tensor.expand(count) if tensor.ndim == 0 else tensor, like, (count,))


def ap_powers(
    power: PerSample | None, ap_power: PerSample | None, like: Tensor, aps: int
) -> Tensor:
    """Each AP's power limit (..., L), from whichever of the two is given."""
    limits = _one_or_each("power", power, "ap_power", ap_power, like, aps)
    return limits if ap_power is None else never_zero(limits)


def never_zero(ap_power: Tensor) -> Tensor:
    """APs' limits with `NO_POWER` in place of 0. Such an AP gets no bits."""
    return ap_power.masked_fill((ap_power >= 0) & (ap_power < NO_POWER), NO_POWER)


def user_noises(
    noise: PerSample | None, user_noise: PerSample | None, like: Tensor, users: int
) -> Tensor:
    """Each user's noise power (..., K), from whichever of the two is given."""
    return _one_or_each("noise", noise, "user_noise", user_noise, like, users)


def check_one_of(name: str, one: object, plural: str, each: object) -> None:
    """Refuse both of two arguments, and neither."""
    if (one is None) == (each is None):
        raise TypeError(f"give exactly one of {name} and {plural}; there is no default")


def _one_or_each(
    name: str, one: Any, plural: str, each: PerSample | None, like: Tensor, count: int
) -> Tensor:
    check_one_of(name, one, plural, each)
    if each is not None:
        return each_of(plural, each, like, count)
    shared = over_samples(name, as_level(name, one, like), like)
    return shared.unsqueeze(-1).expand(*shared.shape, count)


def as_mask(value: object, like: Tensor) -> Tensor:
    """A mask as a bool tensor beside `like`. Numbers count as true unless they are 0."""
    mask = as_tensor("mask", value, like.device)
    if mask.requires_grad and torch.is_grad_enabled():
        raise ValueError("mask is true or false and gets no gradient; pass mask.detach()")
    return mask != 0


def as_bit_map(value: object, like: Tensor) -> Tensor:
    """A bit map as a tensor beside `like`."""
    bits = as_tensor("bits", value, like.device)
    if bits.is_complex() or bits.dtype == torch.bool:
        raise TypeError(f"bits must hold whole numbers from 0 to 12, got {bits.dtype}")
    if bits.requires_grad and torch.is_grad_enabled():
        raise ValueError("bits are whole numbers and get no gradient; pass bits.detach()")
    # PyTorch can do little with the wider unsigned types.
    return bits if bits.is_floating_point() else bits.long()


def over_samples(name: str, tensor: Tensor, like: Tensor, own: tuple[int, ...] = ()) -> Tensor:
    """`tensor` of shape (..., *own), expanded to the sample axes of a channel or precoder."""
    samples = like.shape[:-3]
    if not own and tensor.device == like.device:  # the usual cases, quickly
        if tensor.ndim == 0:
            return tensor.expand(samples)
        if not torch.compiler.is_compiling() and type(tensor) is Tensor and tensor.shape == samples:
            return tensor
    given = tensor.shape[: tensor.ndim - len(own)]
    fits = (
        len(own) <= tensor.ndim
        and tuple(tensor.shape[len(given) :]) == own
        and broadcasts(given, samples)
    )
    if not fits:
        what = "" if own else "be a number or one value for each sample, so "
        raise ValueError(
            f"{name} must {what}have shape {(*samples, *own)} or fewer sample axes, "
            f"got {tuple(tensor.shape)}"
        )
    if tensor.device != like.device:
        raise ValueError(
            f"{name} must be on {like.device} like the rest, but is on {tensor.device}"
        )
    return tensor.expand((*samples, *own))


def broadcasts(given: tuple[int, ...], samples: tuple[int, ...]) -> bool:
    """Whether a shape expands to that of the samples."""
    if len(given) > len(samples):
        return False
    pairs = zip(given, samples[len(samples) - len(given) :], strict=True)
    return not [size for size, full in pairs if not (size == 1 or size == full)]


def check_count(name: str, value: object, least: int = 1) -> int:
    """`value` if it is a whole number of at least `least`."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def _unwrapped(value: Given) -> Given:
    """A number as `scipy.io.loadmat` gives it, in a 1 × 1 array, as a plain one."""
    return value.item() if isinstance(value, np.ndarray) and value.shape == (1, 1) else value


def check_softness(softness: object) -> float:
    """That of the gates, in octaves."""
    if not isinstance(softness, numbers.Real):
        raise TypeError(f"softness must be a plain number, got {type(softness).__name__}")
    if not 0 <= float(softness) <= _MOST_SOFTNESS:
        raise ValueError(f"softness must be from 0 to {_MOST_SOFTNESS:g} octaves, got {softness}")
    return float(softness)


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    """`value` if it is one of the `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}")
    return value
