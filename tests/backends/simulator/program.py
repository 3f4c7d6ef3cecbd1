"""Encodes the statements of an entry as the machine's instructions."""

import itertools
import re

import numpy as np

from tests.backends.simulator import syntax
from tests.backends.simulator.fault import Fault
from tests.backends.simulator.joins import END, find_joins
from tests.backends.simulator.native import INSTRUCTION, OPERANDS, Flow, Space
from tests.backends.simulator.opcodes import decode
from tests.backends.simulator.variables import Variables

SPECIAL = re.compile(r"%n?(tid|ctaid)\.[xyz]|%laneid|%lanemask_(eq|lt|le|gt|ge)|WARP_SZ")
OPERAND = re.compile(r"[^\s,|{}]+")
ADDRESS = re.compile(r"\[ ?([^\]+ ]+) ?(?:\+ ?([^\] ]+))? ?\]")
SINK = "_"


class Program:
    """All that follows from the text alone. Nothing changes it once it is made."""

    def __init__(self, ptx):
        self.name, variables, self.statements = syntax.parse(ptx)
        self.variables = Variables(variables)
        self.constants = {}  # register -> its value
        self.specials = {}  # name -> register
        self._registers = {}  # (scope, name) -> register
        self._numbers = itertools.count(1)  # 0 stands for no guard
        self._branches = {}  # index of a statement -> the indices that it may go to
        self.code = self._encode()
        self.register_count = next(self._numbers)
        self.targets = self._link()

    def _encode(self):
        kinds, rows = {}, []
        for index, statement in enumerate(self.statements):
            try:
                opcode, row = self._encode_one(index, statement)
            except Fault as fault:
                raise Fault(f"{fault}, in `{statement.text}`") from None
            rows.append((kinds.setdefault(opcode, len(kinds)), *row))
        templates = np.zeros(len(kinds), INSTRUCTION)
        for opcode, kind in kinds.items():
            for field, value in decode(opcode).fields.items():
                templates[field][kind] = value
        table = np.array(rows, np.int32)
        code = templates[table[:, 0]]
        code["guard"], code["negated"], code["operand"] = table[:, 1], table[:, 2], table[:, 3:]
        return code

    def _encode_one(self, index, statement):
        """The opcode, and a row of the guard, the negated operands and the operands."""
        _, guard, opcode, text, scope = statement
        if "{" in text and opcode.startswith("mov."):
            direction = "unpack" if text[0] == "{" else "pack"
            opcode = f"mov.{direction}.v{text.count(',')}{opcode.removeprefix('mov')}"
        expected, fields = decode(opcode)
        names = _lay_out(opcode, text)
        if fields["flow"] == Flow.BRANCH and names:
            self._branches[index] = _destinations(names.pop(), scope)
        if len(names) != expected:
            raise Fault("wrong number of operands")
        if fields["flow"] == Flow.BLOCK_BARRIER and names != ["0"]:
            raise Fault("only barrier 0 is known")
        if "[" in text:
            space = self.variables.spaces.get(base := scope.variable(names[0]))
            if fields["space"] == Space.GENERIC and space is not None:
                names[0] = str(self.variables.generic_address(base))
            elif fields["space"] == Space.PARAM and (scope.in_callee or space == Space.LOCAL):
                opcode = re.sub(r"\.param(::func)?", ".local", opcode)  # a call's, not the launch's
        negated = 0
        if "!" in text:
            negated = sum(1 << i for i, name in enumerate(names) if name[0] == "!")
            names = [name.removeprefix("!") for name in names]
        operands = [self._register(name, scope) for name in names] + [0] * (OPERANDS - expected)
        return opcode, (self._guard(guard, scope), negated, *operands)

    def _guard(self, name, scope):
        if name is None:
            return 0
        return -self._register(name[1:], scope) if name[0] == "!" else self._register(name, scope)

    def _register(self, name, scope):
        register = self._registers.get((scope, name))
        if register is None:
            declared = name in scope.registers or name in scope.variables
            if not declared and scope.outer:
                register = self._register(name, scope.outer)
            else:
                register = next(self._numbers)
                if name not in scope.registers and name != SINK:
                    self._preset(register, scope.variable(name))
            self._registers[scope, name] = register
        return register

    def _preset(self, register, name):
        if SPECIAL.fullmatch(name):
            self.specials[name] = register
        elif (value := self.variables.addresses.get(name, syntax.number(name))) is not None:
            self.constants[register] = value
        else:
            raise Fault(f"unknown operand {name}")

    def _link(self):
        """Fills in the branches, and returns the table of all their targets."""
        code, targets = self.code, []
        for index, destinations in self._branches.items():
            code["first_target"][index], code["targets"][index] = len(targets), len(destinations)
            targets += destinations
        landings = [*targets, *(index + 1 for index in self._branches)]
        code["after_branch"][landings] = True
        joins = find_joins(self._successors(landings))
        for index in self._branches:
            code["join"][index] = joins.get(index, END)
        return np.array(targets, np.int32)

    def _successors(self, landings):
        """The flow graph, whose nodes are the branches, where they land, and the exits."""
        ends = {i for i, s in enumerate(self.statements) if s.opcode == "trap"}
        ends.update(np.flatnonzero(self.code["flow"] == Flow.EXIT).tolist())
        nodes = sorted({*self._branches, *landings, *ends})
        successors = {}
        for node, following in itertools.pairwise([*nodes, END]):
            jumps = [END] if node in ends else self._branches.get(node, [])
            falls_through = not jumps or self.statements[node].guard
            successors[node] = [*jumps, following] if falls_through else jumps
        return successors


def _lay_out(opcode, text):
    """The operands in the order that the machine wants, with the optional ones filled in."""
    name = opcode.partition(".")[0]
    if address := "[" in text and ADDRESS.search(text):
        values = OPERAND.findall(text.replace(address[0], SINK if name == "red" else ""))
        return [address[1], address[2] or "0", *values]
    operands = OPERAND.findall(text)
    if name in ("setp", "shfl") and "|" not in text:
        operands.insert(1, SINK)
    if name in ("setp", "set") and not re.search(r"\.(and|or|xor)\.", opcode):
        operands.append("1")
    if name in ("shfl", "vote", "redux"):
        operands.insert(0, operands.pop())  # the member mask
    if name == "bra":
        operands.insert(0, "0")  # as a brx.idx with one target
    return operands


def _destinations(name, scope):
    for enclosing in scope.outward():
        if name in enclosing.labels:
            return [enclosing.labels[name]]
        if name in enclosing.target_lists:
            return [_destinations(label, scope)[0] for label in enclosing.target_lists[name]]
    raise Fault(f"unknown label {name}")
