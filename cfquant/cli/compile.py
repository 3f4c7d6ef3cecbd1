"""`cfquant compile`: all machine code for this processor, so that no later call waits for it."""

import argparse
import time

import torch

from cfquant.backends.kernel import cpu
from cfquant.backends.simd.cache import must_be_stored
from cfquant.backends.simd.parts import PARTS
from cfquant.fronthaul.codec.api import compress, pack
from cfquant.fronthaul.codec.band import compress_band
from cfquant.record.transmission import transmit
from cfquant.solver.bcd import BCD

_DTYPES = {"single": torch.complex64, "double": torch.complex128}


def run(options: argparse.Namespace) -> None:
    """Fill the cache on disk. What is there already is only read."""
    for name in options.only:
        began = time.perf_counter()
        with must_be_stored():
            if name == "codec":
                _codecs()
            else:
                _kernel(_DTYPES[name])
        print(f"{name}: ready after {time.perf_counter() - began:.0f} s")


def _kernel(dtype: torch.dtype) -> None:
    channel = torch.ones(2, 2, 2, dtype=dtype, requires_grad=True)
    design = BCD(1, backend="kernel")(channel, 20, power=1, noise=1)
    design.objective.sum().backward()
    transmit(design.detach())
    for part in PARTS.values():
        part.load(cpu.ROOTS[dtype])
    BCD(1, model="shaped", backend="kernel")(channel.detach(), 20, power=1, noise=1)  # for both


def _codecs() -> None:
    channel = torch.ones(2, 2, 2, dtype=torch.complex64)
    compress(channel, 9, power=1, noise=1)
    compress_band(channel[None], 9, power=1, noise=1)
    pack(BCD(1)(channel, 20, power=1, noise=1))
