"""Launches a program: sets up each warp's registers and memory, and reports what happened."""

import collections
import functools
import itertools
import operator
import threading

import numpy as np

from tests.ptx.fault import Fault
from tests.ptx.native import LANES, PROBLEMS, Space, Warp, machine
from tests.ptx.opcodes import is_fusable
from tests.ptx.program import Program

SCHEDULES = ("lockstep", "first", "last")  # in the order of `enum Schedule`
INSTRUCTION_LIMIT = 200_000_000  # for a warp; hundreds of times what a design takes

# NaN in both precisions, no valid address, and as a predicate different between neighbours.
REGISTER_GARBAGE = np.arange(LANES, dtype=np.uint64) + np.uint64(0x7FF8_DEAD_7FC0_DE00)
MEMORY_GARBAGE = 0xFF

_program = functools.lru_cache(maxsize=32)(Program)


class Kernel:
    """The one entry of a PTX module. A text is parsed once, but each Kernel counts for itself.

    Float add, sub and mul without a rounding mode are refused unless `allow_fusable` is set,
    since the assembler may fuse them and a GPU would then round differently.
    """

    def __init__(self, ptx, allow_fusable=False):
        self._program = program = _program(ptx)
        if not allow_fusable:
            _refuse_fusable(program.statements)
        self.name = program.name
        self.parameter_sizes = [parameter.size for parameter in program.variables.parameters]
        self.warps = 0
        self._executions = np.zeros(len(program.code), np.uint64)
        self._storage = {v.name: self._allocate(v) for v in program.variables.all}
        self._lock = threading.Lock()

    @property
    def counts(self):
        """(executions, text) for each instruction, in program order.

        Threads that execute an instruction together count once, so the figures are a warp's
        only in lock step.
        """
        return [(count, statement.text) for count, statement in self._counted()]

    def executed(self):
        """The executions so far, by opcode."""
        total = collections.Counter()
        for count, statement in self._counted():
            if count:
                total[statement.opcode] += count
        return total

    def launch(self, blocks, threads, words, memory, schedule="lockstep", limit=INSTRUCTION_LIMIT):
        """Runs the grid, a warp at a time.

        `words` are the parameters' bits, and `memory` the (host address, bytes) spans that
        global accesses may touch. "lockstep" keeps a warp's threads together and reunites them
        after a branch. "first" and "last" run the lowest or the highest thread that can run,
        alone, until it blocks; "last" also takes the warps in reverse.
        """
        if schedule not in SCHEDULES:
            raise ValueError(f"the schedule must be one of {SCHEDULES}, not {schedule!r}")
        if blocks < 1 or threads < 1 or threads % LANES:
            raise ValueError(f"cannot run {blocks} blocks of {threads} threads as whole warps")
        if len(words) != len(self.parameter_sizes):
            raise ValueError(f"{len(self.parameter_sizes)} parameters got {len(words)} words")
        program, spans = self._program, self._spans(memory)
        registers = np.empty((program.register_count, LANES), np.uint64)
        warp = Warp(
            code=program.code.ctypes.data,
            targets=program.targets.ctypes.data,
            registers=registers.ctypes.data,
            counts=self._executions.ctypes.data,
            spans=spans.ctypes.data,
            span_count=len(spans),
            schedule=SCHEDULES.index(schedule),
            instruction_limit=limit,
        )
        places = list(itertools.product(range(blocks), range(0, threads, LANES)))
        with self._lock:
            self._pass(words)
            for block, first_thread in reversed(places) if schedule == "last" else places:
                self._reset(registers, _special_registers(blocks, threads, block, first_thread))
                self.warps += 1
                if problem := machine().run_warp(warp):
                    raise Fault(
                        f"{PROBLEMS[problem].format(warp.fault_detail)}, "
                        f"in `{program.statements[warp.now].text}` (instruction {warp.now}, "
                        f"block {block}, thread {first_thread + warp.fault_lane}, {schedule})"
                    )

    def _counted(self):
        # The last statement is the ret that the parser adds.
        return zip(self._executions[:-1].tolist(), self._program.statements[:-1], strict=True)

    def _allocate(self, variable):
        if variable.space == "local":
            return np.empty((LANES, variable.size), np.uint8)
        if variable.space == "param" and variable.size != variable.element_size:
            raise Fault(f"the parameter {variable.name} is not a scalar")
        return np.frombuffer(self._program.variables.initial_bytes(variable), np.uint8).copy()

    def _spans(self, memory):
        """Rows of the machine's Span. It needs one at least, so the last is empty."""
        variables = self._program.variables
        rows = []
        for name, space, _, size, _ in variables.all:
            stride = size if space == "local" else 0
            host = self._storage[name].ctypes.data
            rows.append((variables.addresses[name], size, host, stride, variables.spaces[name]))
        rows += [(address, size, address, 0, Space.GLOBAL) for address, size in [*memory, (0, 0)]]
        return np.array(rows, np.uint64)

    def _pass(self, words):
        for parameter, word in zip(self._program.variables.parameters, words, strict=True):
            bits = (operator.index(word) % 2**64).to_bytes(8, "little")
            self._storage[parameter.name][:] = list(bits[: parameter.size])

    def _reset(self, registers, specials):
        program = self._program
        registers[:] = REGISTER_GARBAGE
        values = np.array(list(program.constants.values()), np.uint64)
        registers[list(program.constants)] = values[:, None]
        for name, register in program.specials.items():
            registers[register] = specials[name]
        for variable in program.variables.all:
            if variable.space == "local":
                self._storage[variable.name].fill(MEMORY_GARBAGE)


def _special_registers(blocks, threads, block, first_thread):
    lanes = np.arange(LANES)
    values = {"%laneid": lanes, "%tid.x": first_thread + lanes, "%ctaid.x": block}
    values |= {"%ntid.x": threads, "%nctaid.x": blocks}
    for axis in "yz":
        values |= {f"%tid.{axis}": 0, f"%ctaid.{axis}": 0, f"%ntid.{axis}": 1, f"%nctaid.{axis}": 1}
    return values


def _refuse_fusable(statements):
    for opcode, text in {statement.opcode: statement.text for statement in statements}.items():
        if is_fusable(opcode):
            raise Fault(f"no rounding mode, so the assembler may fuse it, in `{text}`")
