"""Joint quantized precoding and bit allocation for cell-free massive MIMO.

Only the names listed here, the operator `torch.ops.cfquant.bcd` and the command line are public.
"""

from cfquant.baselines import uniform_iterative, uniform_rzf
from cfquant.layer import BCD
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import quantize, transmit
from cfquant.record import Design
from cfquant.scenario import Scenario

__version__ = "0.1.0"

__all__ = [
    "BCD",
    "Design",
    "Scenario",
    "quantize",
    "spectral_efficiency",
    "transmit",
    "uniform_iterative",
    "uniform_rzf",
]
