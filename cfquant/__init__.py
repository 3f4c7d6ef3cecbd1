"""Joint quantized precoding and bit allocation for cell-free massive MIMO.

Only the names listed here and in `cfquant.training`, the operator `torch.ops.cfquant.bcd` and the
command line are public.
"""

__version__ = "0.2.0"

import os
import sys

# PyTorch's threads would spin while they wait, which slows the command down on shared cores. OpenMP
# reads this as PyTorch loads, which is before `main` runs. A user's own program is left alone.
if sys.argv and os.path.basename(sys.argv[0]) in ("cfquant", "cfquant.exe"):
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

from cfquant.channels.clusters import user_centric_mask
from cfquant.channels.paths import band_from_paths
from cfquant.channels.prediction import Forecast, predict
from cfquant.channels.records import ChannelSeries, Estimates, Setups
from cfquant.channels.samplers import draw_fading, draw_groups
from cfquant.channels.scenario import Scenario
from cfquant.channels.sionna_layout import from_sionna, to_sionna
from cfquant.evaluate.api import compare
from cfquant.evaluate.leaderboard.api import benchmark
from cfquant.files.api import read_channels
from cfquant.fronthaul import oran
from cfquant.fronthaul.codec.api import compress, decompress, error_feedback, pack
from cfquant.fronthaul.codec.band import compress_band, decompress_band
from cfquant.metrics.efficiency import expected_se, spectral_efficiency
from cfquant.metrics.hardening import charge_pilots, hardening_se
from cfquant.networks.graph_network import GraphNetwork
from cfquant.networks.unrolled import Unrolled
from cfquant.quantizer.grid import Quantizer
from cfquant.record import Design
from cfquant.record.transmission import quantize, transmit
from cfquant.solver import steps
from cfquant.solver.baselines import (
    greedy_bits,
    local_mmse,
    maximum_ratio,
    strongest_aps,
    uniform_iterative,
    uniform_rzf,
    wmmse,
)
from cfquant.solver.bcd import BCD

__all__ = [
    "BCD",
    "ChannelSeries",
    "Design",
    "Estimates",
    "Forecast",
    "GraphNetwork",
    "Quantizer",
    "Scenario",
    "Setups",
    "Unrolled",
    "band_from_paths",
    "benchmark",
    "charge_pilots",
    "compare",
    "compress",
    "compress_band",
    "decompress",
    "decompress_band",
    "draw_fading",
    "draw_groups",
    "error_feedback",
    "expected_se",
    "from_sionna",
    "greedy_bits",
    "hardening_se",
    "local_mmse",
    "maximum_ratio",
    "oran",
    "pack",
    "predict",
    "quantize",
    "read_channels",
    "spectral_efficiency",
    "steps",
    "strongest_aps",
    "to_sionna",
    "transmit",
    "uniform_iterative",
    "uniform_rzf",
    "user_centric_mask",
    "wmmse",
]

# So that `from cfquant.steps import start` works, in the way of `os.path`.
sys.modules["cfquant.steps"], sys.modules["cfquant.oran"] = steps, oran
