"""`cfquant.Quantizer`: the levels that a real part may be sent as, and their scale."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from cfquant.problem.arguments import as_real, check_choice
from cfquant.problem.constants import MAX_BITS, QUANTIZERS
from cfquant.quantizer.codebooks import as_text, codebooks, gaussian_error, levels_in

_MOST_LEVEL = 1e6  # σ


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Quantizer:
    """A grid of your own, which goes wherever "fixed" or "matched" goes.

    Each real and imaginary part of a branch with b bits is sent as the nearest of `levels[b - 1]`,
    times σ. Bits are allocated by these levels' own errors on a Gaussian, and none are spent on a
    width that is no better than a narrower one. Packets cannot carry such a grid.

    Args:
        levels: for b = 1, 2, … up to at most 12, the 2^b outputs in σ, in rising order. A branch
            that is given more bits than the last width uses that one. They are constants, so a
            tensor that requires a gradient is refused.
        scale: the σ. "matched" is each branch's root mean square, which Btot does not count.
            "fixed" is √(power/(2·K·N)) for all.

    Example:
        >>> grid = Quantizer([[-0.8, 0.8], [-1.5, -0.5, 0.5, 1.5]], scale="fixed")
        >>> layer = cfquant.BCD(quantizer=grid, passes=8)
    """

    scale: str
    text: str  # the levels; see `codebooks`

    def __init__(self, levels: Iterable[Any], scale: str = "matched") -> None:
        vars(self).update(scale=check_choice("scale", scale, QUANTIZERS), text=_checked(levels))

    @classmethod
    def uniform(cls, scale: str = "fixed") -> "Quantizer":
        """Evenly spaced levels with none at zero, as in a converter, for 1 to 12 bits.

        Each width has the step with the least error on a Gaussian, as in Max (1960).
        """
        return cls(map(_best_uniform, range(1, MAX_BITS + 1)), scale)

    @property
    def levels(self) -> list[np.ndarray]:
        """The outputs in σ, for b = 1, 2, …"""
        books = enumerate(codebooks(self.text), start=1)
        return [book.outputs for bits, book in books if len(book.levels) == 2**bits]

    @property
    def distortions(self) -> list[float]:
        """η for b = 1, 2, …: the mean squared error on a Gaussian of variance 1."""
        return [book.distortion for book in codebooks(self.text)[: len(self.levels)]]

    @property
    def code(self) -> str:
        """All of it as text, for files. `as_quantizer` takes that too."""
        return f"{self.scale}:{self.text}" if self.text else self.scale

    def __repr__(self) -> str:
        return f"Quantizer(1 to {len(self.levels)} bits, scale={self.scale!r})"


def as_quantizer(value: object, user: str = "this") -> Quantizer:
    """The quantizer that an argument stands for. `user` names who cannot take a function."""
    if isinstance(value, Quantizer):
        return value
    if callable(value):
        raise TypeError(
            f"{user} needs a quantizer's levels, so it cannot honour a function; give a "
            "cfquant.Quantizer, or hand the function to transmit or compare"
        )
    if value in QUANTIZERS:
        return _BUILT_IN[str(value)]
    scale, _, text = str(value).partition(":")
    if not (scale in QUANTIZERS and text):
        raise ValueError(
            f"quantizer must be one of {QUANTIZERS} or a cfquant.Quantizer, got {value!r:.60}"
        )
    return Quantizer(levels_in(text), scale)


def plain_or_own(value: object, user: str = "this") -> "str | Quantizer":
    """A checked quantizer as layers and designs hold it: the built-in ones by their names."""
    quantizer = as_quantizer(value, user)
    return quantizer if quantizer.text else quantizer.scale


def _checked(levels: Iterable[Any]) -> str:
    if isinstance(levels, str) or not isinstance(levels, Iterable):
        raise TypeError(f"levels must be a list with one array for each width, got {levels!r:.60}")
    arrays = []
    for bits, given in enumerate(levels, start=1):
        name = f"levels[{bits - 1}]"
        if bits > MAX_BITS:
            raise ValueError(f"levels may hold at most {MAX_BITS} widths, for 1 to {MAX_BITS} bits")
        if (tensor := as_real(name, given)).requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"{name} requires a gradient, but a Quantizer's levels are constants and would get "
                "none. Give them with .detach(), or learn them in a function for transmit"
            )
        one = np.squeeze(tensor.double().numpy(force=True))
        if one.shape != (2**bits,):
            raise ValueError(
                f"{name} is for {bits} bits and must hold {2**bits} levels, got shape {one.shape}"
            )
        if not (abs(one) <= _MOST_LEVEL).all():
            raise ValueError(f"{name} must be finite, and within ±{_MOST_LEVEL:g} σ")
        if (wrong := np.flatnonzero(np.diff(one) <= 0)).size:
            raise ValueError(
                f"{name} must be sorted in strictly rising order, but "
                f"{one[wrong[0] + 1]:g} follows {one[wrong[0]]:g}"
            )
        arrays.append(one)
    if not arrays:
        raise ValueError("levels is empty; it must hold at least the 2 levels for 1 bit")
    if (least := min(map(gaussian_error, arrays))) >= 1:
        raise ValueError(
            f"levels are in units of σ, and these are no better than sending nothing: their least "
            f"mean squared error is {least:.3g} σ²"
        )
    return as_text(arrays)


@functools.cache
def _best_uniform(bits: int) -> np.ndarray:
    from scipy.optimize import minimize_scalar  # here, to keep `import cfquant` quick

    unit = np.linspace(-1, 1, 2**bits)
    best = minimize_scalar(lambda reach: gaussian_error(reach * unit), bounds=(0.5, 6.0))
    return round(best.x, 4) * unit  # so that the levels are the same on every machine


def _lloyd_max(scale: str) -> Quantizer:
    quantizer = object.__new__(Quantizer)
    vars(quantizer).update(scale=scale, text="")
    return quantizer


_BUILT_IN = {scale: _lloyd_max(scale) for scale in QUANTIZERS}
torch.serialization.add_safe_globals([Quantizer])  # it holds only text
