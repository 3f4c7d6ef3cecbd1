"""A simulator that runs PTX text on the CPU, for tests of the CUDA kernel without a GPU.

syntax.py reads the text, opcodes.py says what each opcode means, program.py encodes the
instructions, and kernel.py launches them on the C++ in machine/, which native.py builds.
stand_in.py puts all that behind the calls of NVIDIA's driver.

It follows the PTX ISA as documented, and was never compared with a GPU. The warps of a block
take turns between its barriers. Float add, sub and mul always round, though the assembler may
fuse those that name no rounding mode. Half precision, recursion, indirect calls, dynamic shared
memory and instructions newer than sm_80 are refused, as is anything else that it does not know.

One thread at a time shows a missing barrier if that changes a result. A shuffle or a vote nearby
hides it, since these order memory here, which a GPU does not promise.
"""

from tests.backends.simulator.fault import Fault
from tests.backends.simulator.kernel import SCHEDULES, Kernel
from tests.backends.simulator.opcodes import is_float64

__all__ = ["SCHEDULES", "Fault", "Kernel", "is_float64"]
