"""Reads PTX text into variables, statements and the scopes that give their names a meaning.

Each call is followed by its own copy of the callee, so the machine needs no stack.
"""

import dataclasses
import math
import re
from typing import NamedTuple

from tests.backends.simulator.fault import Fault

NAME = r"[A-Za-z_$%][\w$]*"
IGNORED = re.compile(r"//.*|/\*[\s\S]*?\*/|\.(?:loc|file)\s.*")
ENTRY = re.compile(rf"\.entry\s+({NAME})\s*(?:\(([^)]*)\))?[^{{]*\{{")
FUNCTION = re.compile(rf"\.func\s*(?:\(([^)]*)\))?\s*({NAME})\s*(?:\(([^)]*)\))?[^{{;]*\{{")
CALL = re.compile(rf"(?:\(([^)]*)\) ?, ?)?({NAME})(?: ?, ?\(([^)]*)\))?")
RETURN = "(return)"  # the label after a callee, which no PTX can spell
ITEM = re.compile(rf"\s*(?:(?P<brace>[{{}}])|(?P<label>{NAME})\s*:(?!:)|(?P<statement>[^;]+);)")
INSTRUCTION = re.compile(r"(?:@(\S+) )?(\S+) ?(.*)")
# These exist once, even if a function declares them.
STATIC = re.compile(r"(?:^|(?<=[;{]))[ \t]*(?:\.\w+ +)?(\.(?:global|const|shared)\s[^;]*);", re.M)
VARIABLE = re.compile(
    r"\.(?P<space>\w+) (?:\.align \d+ )?\.[bsuf](?P<bits>\d+) (?:\.\w+ (?:\d+ )?)*"
    rf"(?P<name>{NAME})(?P<shape>(?:\[\d+\])*)(?: ?= ?(?P<values>.*))?"
)


class Variable(NamedTuple):
    name: str
    space: str  # the parameters of calls are "local"
    element_size: int
    size: int
    values: list  # the initializer's elements, as text


@dataclasses.dataclass(eq=False)
class Scope:
    """A { } block, with the names that it declares."""

    outer: "Scope | None" = None
    in_callee: bool = False
    variables: dict = dataclasses.field(default_factory=dict)  # name -> name in the whole program
    registers: set = dataclasses.field(default_factory=set)
    labels: dict = dataclasses.field(default_factory=dict)  # name -> index of a statement
    target_lists: dict = dataclasses.field(default_factory=dict)  # name -> names of labels

    def outward(self):
        scope = self
        while scope:
            yield scope
            scope = scope.outer

    def variable(self, name):
        """The name by which the whole program knows it."""
        return next((s.variables[name] for s in self.outward() if name in s.variables), name)


class Statement(NamedTuple):
    text: str
    guard: str | None
    opcode: str
    operands: str
    scope: Scope


class Entry(NamedTuple):
    name: str
    variables: list  # the parameters in their order, and the module's and local variables
    statements: list


def parse(ptx):
    text = IGNORED.sub("", ptx)
    entries = list(ENTRY.finditer(text))
    if len(entries) != 1:
        raise Fault(f"expected one .entry, and found {len(entries)}")
    (head,) = entries
    declarations = [*_listed(head[2]), *STATIC.findall(text)]
    reader = Reader(text, [_variable(declaration) for declaration in declarations])
    reader.read_body(head.end(), Scope())
    # A thread that runs off the end returns.
    last = Statement("ret", None, "ret", "", Scope())
    return Entry(head[1], reader.variables, [*reader.statements, last])


class Reader:
    def __init__(self, text, variables):
        self.variables, self.statements = variables, []
        self._text = text
        self._functions = {head[2]: head for head in FUNCTION.finditer(text)}
        self._callees = []  # those being read, outermost first

    def read_body(self, position, scope):
        """Takes in everything up to the brace that closes the scope."""
        label = None
        while scope:
            item = ITEM.match(self._text, position)
            if item is None:
                raise Fault(f"cannot read from here on: {self._text[position:][:80]!r}")
            position = item.end()
            if item["brace"]:
                scope = Scope(scope, scope.in_callee) if item["brace"] == "{" else scope.outer
            elif item["label"]:
                label = item["label"]
                scope.labels[label] = len(self.statements)
            elif (line := " ".join(item["statement"].split()))[0] == ".":
                self._declare(line, label, scope)
            else:
                self._add(Statement(line, *INSTRUCTION.match(line).groups(), scope))

    def _declare(self, line, label, scope):
        if line.startswith(".reg"):
            scope.registers.update(_registers(line))
        elif line.startswith(".branchtargets"):
            del scope.labels[label]
            scope.target_lists[label] = re.findall(NAME, line.partition(" ")[2])
        elif not line.startswith((".pragma", ".global", ".const", ".shared")):
            variable = _variable(line)
            scope.variables[variable.name] = unique = f"{variable.name}#{len(self.variables)}"
            self.variables.append(variable._replace(name=unique, space="local"))

    def _add(self, statement):
        if statement.opcode in ("call", "call.uni"):
            self._inline(statement)
        elif statement.opcode in ("ret", "ret.uni") and statement.scope.in_callee:
            self.statements.append(statement._replace(opcode="bra", operands=RETURN))
        else:
            self.statements.append(statement)

    def _inline(self, call):
        parts = CALL.fullmatch(call.operands)
        head = parts and self._functions.get(parts[2])
        if not head or head[2] in self._callees or call.guard:
            raise Fault(f"a call that is external, indirect, recursive or guarded: `{call.text}`")
        # The callee's parameters are just other names for the caller's.
        formal = [_variable(part).name for part in (*_listed(head[1]), *_listed(head[3]))]
        actual = [call.scope.variable(name) for name in (*_listed(parts[1]), *_listed(parts[3]))]
        if len(formal) != len(actual):
            raise Fault(f"wrong number of arguments, in `{call.text}`")
        scope = Scope(in_callee=True, variables=dict(zip(formal, actual, strict=True)))
        self.statements.append(call._replace(operands=""))
        self._callees.append(head[2])
        self.read_body(head.end(), scope)
        self._callees.pop()
        scope.labels[RETURN] = len(self.statements)


def _listed(text):
    return [part.strip() for part in (text or "").split(",") if part.strip()]


def _registers(declaration):
    names = re.sub(r"\.\w+", "", declaration)
    for name, count in re.findall(rf"({NAME})(?:<(\d+)>)?", names):
        yield from (f"{name}{i}" for i in range(int(count))) if count else [name]


def _variable(declaration):
    declaration = " ".join(declaration.split())
    match = VARIABLE.fullmatch(declaration)
    if not match or match["space"] not in ("param", "global", "const", "local", "shared"):
        raise Fault(f"unknown declaration: {declaration[:200]}")
    element_size = int(match["bits"]) // 8
    count = math.prod(map(int, re.findall(r"\d+", match["shape"])))
    values = re.findall(r"[^{}, ]+", match["values"] or "")
    return Variable(match["name"], match["space"], element_size, element_size * count, values)


def number(text):
    """The 64 bits of a literal, or None if the text is no literal."""
    if re.fullmatch(r"0[fF][0-9a-fA-F]{8}|0[dD][0-9a-fA-F]{16}", text):
        return int(text[2:], 16)
    if re.fullmatch(r"-?(0|[1-9]\d*|0[xX][0-9a-fA-F]+)U?", text):
        return int(text.removesuffix("U"), 0) % 2**64
    return None
