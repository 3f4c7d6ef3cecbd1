"""Reads PTX text into variables, statements and the scopes that give their names a meaning."""

import dataclasses
import math
import re
from typing import NamedTuple

from tests.ptx.fault import Fault

NAME = r"[A-Za-z_$%][\w$]*"
IGNORED = re.compile(r"//.*|/\*[\s\S]*?\*/|\.(?:loc|file)\s.*")
ENTRY = re.compile(rf"\.entry\s+({NAME})\s*(?:\(([^)]*)\))?[^{{]*\{{")
ITEM = re.compile(rf"\s*(?:(?P<brace>[{{}}])|(?P<label>{NAME})\s*:(?!:)|(?P<statement>[^;]+);)")
INSTRUCTION = re.compile(r"(?:@(\S+) )?(\S+) ?(.*)")
MODULE_VARIABLE = re.compile(r"(?:^|(?<=;))\s*(?:\.\w+ +)?(\.(?:global|const)\s[^;]*);", re.M)
VARIABLE = re.compile(
    r"\.(?P<space>\w+) (?:\.align \d+ )?\.[bsuf](?P<bits>\d+) (?:\.\w+ (?:\d+ )?)*"
    rf"(?P<name>{NAME})(?P<shape>(?:\[\d+\])*)(?: ?= ?(?P<values>.*))?"
)


class Variable(NamedTuple):
    name: str
    space: str
    element_size: int
    size: int
    values: list  # the initializer's elements, as text


@dataclasses.dataclass(eq=False)
class Scope:
    """A { } block, with the names that it declares."""

    outer: "Scope | None" = None
    registers: set = dataclasses.field(default_factory=set)
    labels: dict = dataclasses.field(default_factory=dict)  # name -> index of a statement
    target_lists: dict = dataclasses.field(default_factory=dict)  # name -> names of labels

    def outward(self):
        scope = self
        while scope:
            yield scope
            scope = scope.outer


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
    statements, local, end = _body(text, head.end())
    parameters = [part for part in (head[2] or "").split(",") if part.strip()]
    outside = MODULE_VARIABLE.findall(f"{text[: head.start()]}\n{text[end:]}")
    return Entry(head[1], [_variable(d) for d in (*parameters, *outside, *local)], statements)


def _body(text, position):
    """The statements up to the closing brace, the declarations of variables, and the end."""
    statements, declarations = [], []
    scope, label = Scope(), None
    while scope:
        item = ITEM.match(text, position)
        if item is None:
            raise Fault(f"cannot read the entry from here on: {text[position:][:80]!r}")
        position = item.end()
        if item["brace"]:
            scope = Scope(scope) if item["brace"] == "{" else scope.outer
        elif item["label"]:
            label = item["label"]
            scope.labels[label] = len(statements)
        else:
            line = " ".join(item["statement"].split())
            if line[0] != ".":
                statements.append(Statement(line, *INSTRUCTION.match(line).groups(), scope))
            elif line.startswith(".reg"):
                scope.registers.update(_registers(line))
            elif line.startswith(".branchtargets"):
                del scope.labels[label]
                scope.target_lists[label] = re.findall(NAME, line.partition(" ")[2])
            elif not line.startswith(".pragma"):
                declarations.append(line)
    # A thread that runs off the end returns.
    statements.append(Statement("ret", None, "ret", "", Scope()))
    return statements, declarations, position


def _registers(declaration):
    names = re.sub(r"\.\w+", "", declaration)
    for name, count in re.findall(rf"({NAME})(?:<(\d+)>)?", names):
        yield from (f"{name}{i}" for i in range(int(count))) if count else [name]


def _variable(declaration):
    declaration = " ".join(declaration.split())
    match = VARIABLE.fullmatch(declaration)
    if not match or match["space"] not in ("param", "global", "const", "local"):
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
