"""O-RAN weights for other programs: captures, and tables of integers."""

import argparse
import dataclasses
from pathlib import Path

import torch

from cfquant.cli import common
from cfquant.cli.sources import Source
from cfquant.evaluate.methods import Method
from cfquant.files.lazy_array import check_fits_memory
from cfquant.fronthaul import oran
from cfquant.fronthaul.oran import integer_files
from cfquant.fronthaul.oran.captures import check_capture
from cfquant.fronthaul.oran.weights import LEAST_WIDTH
from cfquant.support.atomic import check_output

CAPTURE = ".pcap"


class Exports:
    """Gathers the weights of all chunks, for the files that `--export` names."""

    def __init__(
        self, options: argparse.Namespace, method: Method, inputs: list[Path | None]
    ) -> None:
        self._paths: list[Path] = options.export or []
        self._parts: list[oran.Weights] = []
        self._capture = {
            name: value for name in ("mtu", "first_beam") if (value := getattr(options, name))
        }
        if self._paths and not method.entry.has_width:
            raise ValueError(
                f"--export is for O-RAN weights, which the method {method.kind} does not make; "
                "give --width or --method oran"
            )
        if self._capture and not any(map(is_capture, self._paths)):
            raise ValueError(f"--mtu and --first-beam need --export FILE{CAPTURE}")
        for path in self._paths:
            check_output("--export", path, (CAPTURE, *integer_files.SUFFIXES), *inputs)
            if options.out and path.resolve() == options.out.resolve():
                raise ValueError("--export and --out need files of their own")

    def check(self, source: Source, method: Method) -> None:
        """Before the design. What that will choose is taken to be as small as it can be."""
        _, aps, antennas = source.shape
        entries = source.subcarriers or 1
        usual = entries if method.entry.budgeted else 2 * source.per_prb
        shape = -(-entries // (method.own_bundle or usual)), aps, antennas, source.layers
        self._check(shape, -(-entries // source.per_prb), method.width or LEAST_WIDTH)

    def _check(self, shape: tuple[int, ...], prbs: int, width: int) -> None:
        for path in filter(is_capture, self._paths):
            try:
                check_capture(shape, prbs, width, **self._capture)
            except ValueError as error:
                raise ValueError(f"--export {path}: {error}; see --mtu and --first-beam") from None

    def add(self, weights: oran.Weights | None, samples: int) -> None:
        """Some of `samples` in all."""
        if self._paths and weights:
            check_fits_memory("the weights to --export", (samples, *weights.mantissa.shape[1:]), 16)
            prbs = -(-weights.subcarriers // weights.per_prb)
            self._check(weights.mantissa.shape[1:-1], prbs, int(weights.width.max()))
            self._parts.append(weights)

    def write(self) -> None:
        """Each file by its suffix."""
        if not self._parts:
            return
        joined = {
            name: torch.cat([getattr(part, name) for part in self._parts])
            for name in ("mantissa", "exponent", "width", "power")
        }
        weights = dataclasses.replace(self._parts[0], **joined)  # type: ignore[arg-type]
        for path in self._paths:
            with common.printing_warnings():
                if is_capture(path):
                    oran.write_pcap(weights, path, **self._capture)
                else:
                    oran.write_integers(weights, path)
            print(f"Wrote     {path}")


def is_capture(path: Path) -> bool:
    """By its suffix."""
    return path.suffix.lower() in (CAPTURE, ".pcapng")
