"""Small CUDA C kernels, each with the answer that the CUDA programming guide gives for it.

nvcc picks the instructions, so these check the simulator's reading of PTX against NVIDIA's.
"""

from tests.backends.simulator.cuda_cases.arithmetic import floats, integers, roundings
from tests.backends.simulator.cuda_cases.case import BLOCKS, INDEX, PREAMBLE, THREADS, TYPES, inputs
from tests.backends.simulator.cuda_cases.threads import (
    blocks,
    calls,
    divergence,
    memory,
    shuffles,
    votes,
)

__all__ = ["BLOCKS", "CASES", "INDEX", "PREAMBLE", "THREADS", "TYPES", "inputs"]

GROUPS = (shuffles, votes, divergence, memory, calls, blocks, integers, floats, roundings)
CASES = {f"{group.__name__}_{i}": case for group in GROUPS for i, case in enumerate(group())}
