"""Joint quantized precoding and bit allocation for cell-free massive MIMO.

Only the names listed here, the operator `torch.ops.cfquant.bcd` and the command line are public.
"""

from cfquant.baselines import (
    greedy_bits,
    local_mmse,
    maximum_ratio,
    uniform_iterative,
    uniform_rzf,
    wmmse,
)
from cfquant.layer import BCD
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import quantize, transmit
from cfquant.record import Design
from cfquant.scenario import Scenario
from cfquant.unrolled import Unrolled

__version__ = "0.1.0"

__all__ = [
    "BCD",
    "Design",
    "Scenario",
    "Unrolled",
    "greedy_bits",
    "local_mmse",
    "maximum_ratio",
    "quantize",
    "spectral_efficiency",
    "transmit",
    "uniform_iterative",
    "uniform_rzf",
    "wmmse",
]
