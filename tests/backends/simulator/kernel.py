"""Launches a program: sets up each warp's registers and memory, and reports what happened."""

import collections
import functools
import operator
import threading

import numpy as np

from tests.backends.simulator.fault import Fault
from tests.backends.simulator.native import LANES, PROBLEMS, SPAN, Space, Warp, machine
from tests.backends.simulator.program import Program

SCHEDULES = ("lockstep", "first", "last")  # in the order of `enum Schedule`
INSTRUCTION_LIMIT = 200_000_000  # for a warp; hundreds of times what a design takes

# NaN in both precisions, no valid address, and as a predicate different between neighbours.
REGISTER_GARBAGE = np.arange(LANES, dtype=np.uint64) + np.uint64(0x7FF8_DEAD_7FC0_DE00)
MEMORY_GARBAGE = 0xFF

_program = functools.lru_cache(maxsize=32)(Program)


class Kernel:
    """The one entry of a PTX module. A text is parsed once, but each Kernel counts for itself."""

    def __init__(self, ptx):
        self._program = program = _program(ptx)
        self.name = program.name
        self.parameter_sizes = [parameter.size for parameter in program.variables.parameters]
        self.warps = 0  # launched so far
        self._executions = np.zeros(len(program.code), np.uint64)
        self._storage = {
            variable.name: np.array(bytearray(program.variables.initial_bytes(variable)))
            for variable in program.variables.all
            if variable.space != "local"
        }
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

        The 64-bit `words` fill the parameters in their order: an array takes as many as it
        holds, and a scalar takes one. `memory` lists the (host address, bytes) spans that global
        accesses may touch. "lockstep" keeps a warp's threads together and reunites them after a
        branch. "first" and "last" run the lowest or the highest thread that can run, alone, until
        it must wait for others; "last" also takes the blocks and warps in reverse.
        """
        if schedule not in SCHEDULES:
            raise ValueError(f"the schedule must be one of {SCHEDULES}, not {schedule!r}")
        if blocks < 1 or threads < 1 or threads % LANES:
            raise ValueError(f"cannot run {blocks} blocks of {threads} threads as whole warps")
        order = reversed if schedule == "last" else iter
        spans, frame = self._spans(memory)
        with self._lock:
            self._pass(words)
            for block in order(range(blocks)):
                self._spoil_shared_memory()
                warps = (
                    self._run_warp((blocks, threads, block, first), spans, frame, schedule, limit)
                    for first in order(range(0, threads, LANES))
                )
                # Each round takes every warp to the next block barrier, or to its end.
                while warps := [warp for warp in warps if next(warp, False)]:
                    pass

    def _run_warp(self, place, spans, frame, schedule, limit):
        """A generator that yields True whenever the warp stands at a block barrier."""
        program, (_, _, block, first_thread) = self._program, place
        registers = self._fresh_registers(_special_registers(*place))
        local_memory = np.full((LANES, frame), MEMORY_GARBAGE, np.uint8)
        spans = spans.copy()
        spans["host"][spans["space"] == Space.LOCAL] += local_memory.ctypes.data
        warp = Warp(
            code=program.code.ctypes.data,
            targets=program.targets.ctypes.data,
            registers=registers.ctypes.data,
            counts=self._executions.ctypes.data,
            spans=spans.ctypes.data,
            span_count=len(spans),
            schedule=SCHEDULES.index(schedule),
            budget=limit if schedule == "lockstep" else limit * LANES,
            alive=2**LANES - 1,
        )
        self.warps += 1
        while not (problem := machine().run_warp(warp)):
            if not warp.alive:
                return
            yield True
        raise Fault(
            f"{PROBLEMS[problem].format(warp.fault_detail)}, "
            f"in `{program.statements[warp.now].text}` (instruction {warp.now}, "
            f"block {block}, thread {first_thread + warp.fault_lane}, {schedule})"
        )

    def _counted(self):
        # The last statement is the ret that the parser adds.
        return zip(self._executions[:-1].tolist(), self._program.statements[:-1], strict=True)

    def _spans(self, memory):
        """The machine's spans, and the bytes of a thread's frame, in which its locals lie."""
        variables, rows, frame = self._program.variables, [], 0
        for name, space, _, size, _ in variables.all:
            if space == "local":
                host, frame = frame, frame + -(-size // 16) * 16  # each warp adds its own base
            else:
                host = self._storage[name].ctypes.data
            rows.append((variables.addresses[name], size, host, 0, variables.spaces[name]))
        # The machine needs one span at least, so the last is empty.
        rows += [(address, size, address, 0, Space.GLOBAL) for address, size in [*memory, (0, 0)]]
        spans = np.array(rows, SPAN)
        spans["stride"][spans["space"] == Space.LOCAL] = frame
        return spans, frame

    def _pass(self, words):
        shares = [-(-size // 8) for size in self.parameter_sizes]
        if len(words) != sum(shares):
            raise ValueError(f"the parameters take {sum(shares)} words, not {len(words)}")
        left = np.array([operator.index(word) % 2**64 for word in words], np.uint64)
        for parameter, share in zip(self._program.variables.parameters, shares, strict=True):
            self._storage[parameter.name][:] = left.view(np.uint8)[: parameter.size]
            left = left[share:]

    def _spoil_shared_memory(self):
        for variable in self._program.variables.all:
            if variable.space == "shared":
                self._storage[variable.name].fill(MEMORY_GARBAGE)

    def _fresh_registers(self, specials):
        program = self._program
        registers = np.tile(REGISTER_GARBAGE, (program.register_count, 1))
        values = np.array(list(program.constants.values()), np.uint64)
        registers[list(program.constants)] = values[:, None]
        for name, register in program.specials.items():
            registers[register] = specials[name]
        return registers


def _special_registers(blocks, threads, block, first_thread):
    lanes = np.arange(LANES)
    values = {"%laneid": lanes, "%tid.x": first_thread + lanes, "%ctaid.x": block}
    values |= {"%ntid.x": threads, "%nctaid.x": blocks, "WARP_SZ": LANES}
    own = 1 << lanes
    masks = {"eq": own, "lt": own - 1, "le": 2 * own - 1, "gt": -2 * own, "ge": -own}
    values |= {f"%lanemask_{name}": mask % 2**LANES for name, mask in masks.items()}
    for axis in "yz":
        values |= {f"%tid.{axis}": 0, f"%ctaid.{axis}": 0, f"%ntid.{axis}": 1, f"%nctaid.{axis}": 1}
    return values
