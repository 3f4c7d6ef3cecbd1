"""Gives the parameters and variables their addresses and their first contents."""

import re

from tests.backends.simulator.fault import Fault
from tests.backends.simulator.native import FIRST_ADDRESS, SPACE_SHIFT, SPACING, Space
from tests.backends.simulator.syntax import NAME, number

SHARED_SPACING = 1 << 20  # shared addresses must fit in 32 bits


class Variables:
    def __init__(self, variables):
        self.all = variables
        self.parameters = [variable for variable in variables if variable.space == "param"]
        self.addresses = {v.name: FIRST_ADDRESS + i * SPACING for i, v in enumerate(variables)}
        shared = (variable.name for variable in variables if variable.space == "shared")
        self.addresses |= {name: i * SHARED_SPACING for i, name in enumerate(shared, 1)}
        self.spaces = {v.name: Space[v.space.upper()] for v in variables}

    def generic_address(self, name):
        return self.addresses[name] + (self.spaces[name] << SPACE_SHIFT)

    def initial_bytes(self, variable):
        size = variable.element_size
        elements = (self._value(text).to_bytes(8, "little")[:size] for text in variable.values)
        return b"".join(elements).ljust(variable.size, b"\0")

    def _value(self, text):
        if (literal := number(text)) is not None:
            return literal
        if byte := re.fullmatch(r"0xFF((?:00)*)\((.*)\)", text):  # of a pointer in a packed struct
            return self._value(byte[2]) >> 4 * len(byte[1]) & 0xFF
        pointer = re.fullmatch(rf"(generic\()?({NAME})\)?(?:\+(\d+))?", text)
        if not pointer or pointer[2] not in self.addresses:
            raise Fault(f"unknown initializer: {text}")
        generic, name, offset = pointer.groups()
        return (self.generic_address(name) if generic else self.addresses[name]) + int(offset or 0)
