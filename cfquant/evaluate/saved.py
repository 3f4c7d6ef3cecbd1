"""Precoders that another program has saved, as a method."""

import dataclasses
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.evaluate.outputs import Coded, OnStatedGrid, other_quantizer
from cfquant.evaluate.registry import METHODS
from cfquant.files import results
from cfquant.files.lazy_array import Stored, Variables, in_memory
from cfquant.files.oran_files import read_weights, weight_shape
from cfquant.files.packet_files import BAND_SCHEME, agreement, packet_shape, read_packets
from cfquant.files.reading import stored_count
from cfquant.files.selection import select
from cfquant.fronthaul.oran.weights import Weights
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.objectives import rate_objective

_TEXTS = ("quantizer", "method", "design_objective")
_BY_BRANCH = ("bits", "variance")


class Saved:
    """A file with `precoder` (S, L, N, K) and `bits` (S, L, K), or with packets or O-RAN weights.

    An array `variance` (S, L, K) holds the scales that were chosen for "matched".
    Row i belongs to channel i, or to the channel that the array `sample` names. "{budget}" in the
    file's name stands for each budget. For bands, the bundles are an axis behind S.
    """

    def __init__(self, pattern: str) -> None:
        if not pattern:
            raise ValueError("saved needs a file, as in saved:result.npz")
        self.pattern = os.path.expanduser(pattern)
        self._files: dict[Path, Variables] = {}
        self._texts: dict[Path, dict[str, str]] = {}
        self._doubted = False

    def path(self, budget: float) -> Path:
        """The file for a budget."""
        return Path(self.pattern.replace("{budget}", f"{budget:.15g}"))

    def __call__(
        self,
        channel: Tensor,
        budget: float,
        numbers: np.ndarray,
        in_bytes: bool,
        shape: tuple[int, ...],
        **_problem: Any,
    ) -> Coded | Weights | tuple[Tensor, ...] | Tensor:
        """For the channels with these numbers: packets, a precoder with bits, or one without.

        `shape` is that of one sample's precoder.
        """
        path = self.path(budget)
        if path not in self._files:
            self._files[path] = _load(path)
            is_ours = "cfquant_version" in self._files[path].others
            self._texts[path] = results.read_texts(path, _TEXTS) if is_ours else {}
        variables = self._files[path]
        try:
            if "mantissa" in variables:
                return _weights(variables, numbers, channel)
            if "packets" in variables and (in_bytes or "bits" not in variables):
                return _packets(variables, numbers, shape, in_bytes, channel.shape[1])
            stored = select(variables, "precoder" if "precoder" in variables else None)[1]
            precoder = _take("the precoder", stored, variables, numbers, shape)
            sent = torch.from_numpy(precoder.astype(complex)).to(channel)
            if "bits" not in variables:
                return sent
            branches = [
                _take(name, variables[name], variables, numbers, (*shape[:-2], shape[-1])).real
                for name in _BY_BRANCH
                if name in variables
            ]
            parts = [torch.from_numpy(x.astype(float)).to(channel.device) for x in branches]
            is_stated = self._texts[path] and "real_power" not in variables and len(parts) == 1
            return OnStatedGrid(sent, parts[0]) if is_stated else (sent, *parts)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    def quantizer(self, budget: float, asked: object) -> str | None:
        """The one that `cfquant design` has noted in a file that was read. Raises `Unable`."""
        texts = self._texts[self.path(budget)]
        if (own := texts.get("quantizer")) not in QUANTIZERS:
            return None
        entry = METHODS.get(texts.get("method", ""))
        is_tuned = entry is not None and entry.tuned
        is_tuned |= rate_objective(texts.get("design_objective")).worst
        if is_tuned and asked in QUANTIZERS and asked != own:
            raise other_quantizer(own, str(asked))
        return own

    def doubt(self, budget: float, numbers: np.ndarray, sent: Tensor, scheme: str) -> None:
        """Warn, once, if the file says that something else was radiated than is judged."""
        path = self.path(budget)
        if self._doubted or "radiated" not in (variables := self._files[path]):
            return
        claimed = _take("radiated", variables["radiated"], variables, numbers, sent.shape[1:])
        if np.linalg.norm(claimed - sent.numpy(force=True)) > 0.02 * np.linalg.norm(claimed):
            self._doubted = True
            logging.getLogger("cfquant").warning(
                f"cfquant: warning: `radiated` in {path} differs from what is judged here, by the "
                f"scheme {scheme!r}; was the file made for another quantizer or power?"
            )


def _load(path: Path) -> Variables:
    from cfquant.files.containers import open_variables  # here, since its readers are slow to load

    with open_variables(path) as variables:
        if len(variables) > 1 and not {"precoder", "packets", "mantissa"} & set(variables):
            raise ValueError(f"{path} holds several arrays, but none that is named `precoder`")
        if "cfquant_version" in variables.others and (
            (stored_count(variables, "format_version") or 0) > max(results.VERSIONS)
        ):
            raise ValueError(f"{path} has a format version that needs a newer cfquant")
        return variables.mapped(lambda _, x: in_memory(np.array(x.whole()), matlab=x.matlab))


def _rows(variables: Variables, count: int, numbers: np.ndarray) -> np.ndarray:
    """Which of the file's `count` rows belong to these channels."""
    held = variables["sample"].whole().ravel() if "sample" in variables else np.arange(count)
    if len(held) != count or not count or (held[1:] <= held[:-1]).any():
        raise ValueError("it must have rows, and `sample` must number them in rising order")
    rows = np.searchsorted(held, numbers).clip(max=count - 1)
    if len(missing := numbers[held[rows] != numbers]):
        raise ValueError(f"its {count} rows have none for sample {missing[0]}")
    return rows


def _take(
    name: str, array: Stored, variables: Variables, numbers: np.ndarray, own: tuple[int, ...]
) -> np.ndarray:
    shape = array.shape + (1,) * (array.matlab * (len(own) + 1 - len(array.shape)))
    if shape[1:] != own:
        axes = "APs, users" if name in _BY_BRANCH else "APs, antennas, users"
        axes = "bundles, " * (len(own) > axes.count(",") + 1) + axes
        raise ValueError(f"{name} must be (samples, {axes}) with {own}, but has shape {shape}")
    return array.whole().reshape(shape)[_rows(variables, shape[0], numbers)]


def _weights(variables: Variables, numbers: np.ndarray, band: Tensor) -> Weights:
    rows = _rows(variables, weight_shape(variables)[0], numbers)
    weights = read_weights(variables, slice(rows[0], rows[-1] + 1))
    if band.ndim != 5 or band.shape[1] != weights.subcarriers:
        raise ValueError(f"it holds O-RAN weights for bands of {weights.subcarriers} subcarriers")
    names = "mantissa", "exponent", "width", "power"
    return dataclasses.replace(weights, **{x: getattr(weights, x)[rows - rows[0]] for x in names})


def _packets(
    variables: Variables, numbers: np.ndarray, shape: tuple[int, ...], in_bytes: bool, entries: int
) -> Coded:
    if not in_bytes:
        raise ValueError("it holds the codec's packets, which need a budget in bytes")
    (scheme, antennas, users, subcarriers), powers = agreement(variables)
    if scheme == BAND_SCHEME:
        if subcarriers != entries:
            raise ValueError(f"it holds packets for bands of {subcarriers} subcarriers")
        shape = shape[-3:]
    sizes = variables["packet_bytes"].whole().astype(np.int64).reshape(packet_shape(variables))
    if (found := (*sizes.shape[1:], antennas, users)) != shape:
        raise ValueError(f"its packets are for precoders of shape {found}, not {shape}")
    sizes = sizes.reshape(len(sizes), -1, shape[-3])
    totals = sizes.sum((1, 2))
    starts = totals.cumsum() - totals
    packets = [
        one
        for row in _rows(variables, len(sizes), numbers)
        for one in read_packets(variables, starts[row], sizes[row])
    ]
    return Coded(packets, scheme, powers if "real_power" in variables else None)
