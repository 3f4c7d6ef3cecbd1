"""What each opcode means: which of the machine's operations it is, and with what settings.

To add an opcode, write its OPERATION or FLOAT_OPERATION in machine/, and add its row to
INTEGER, FLOAT or ANY_TYPE. Whatever no row matches is refused, down to a single modifier.
"""

import functools
import re
from typing import NamedTuple

from tests.backends.simulator.fault import Fault
from tests.backends.simulator.native import (
    Category,
    Flag,
    Flow,
    Order,
    Rounding,
    Space,
    operation_address,
)

TYPE = re.compile(r"pred|[bsu](8|16|32|64)|f(32|64)")

ROUND = r"\.r[nzmp]"
ROUND_TO_INTEGER = r"\.r[nzmp]i"
FTZ = r"(\.ftz)?"
FTZ_SAT = r"(\.ftz)?(\.sat)?"
COMBINE = r"(\.and|\.or|\.xor)?"
COMPARE_INTEGERS = r"\.(eq|ne|lt|le|gt|ge|lo|ls|hi|hs)"
COMPARE_FLOATS = r"\.((eq|ne|lt|le|gt|ge)u?|num|nan)"
VECTOR = r"(\.v2|\.v4)?"
SPACE = r"\.(?:global|local|const|param|shared)"
# Memory has no caches here and one thread runs at a time, so these change nothing.
ORDERING = r"(?:\.(?:volatile|weak|relaxed|acquire|release|acq_rel|sc|cta|gpu|sys|gl))*"
CACHING = r"(?:\.(?:ca|cg|cs|lu|cv|wb|wt|nc))*"
ATOMIC = rf"(?:atom|red){ORDERING}(?:\.global|\.shared)?{ORDERING}"
BLOCK_BARRIER = r"bar(rier)?(\.cta)?\.sync(\.aligned)?"

# A row is a pattern for the opcode without its types, the operation's name (which may use the
# pattern's groups), and the number of operands once program.py has laid them out.
INTEGER = [
    (r"(add|sub|div|rem|min|max|shl|shr)", r"\1", 3),
    (r"(neg|abs|popc|clz|brev|bfind)", r"\1", 2),
    (r"(and|or|xor)", r"bit_\1", 3),
    (r"(add|sub)\.cc", r"\1_cc", 3),
    (r"(addc|subc)(\.cc)?", r"\1", 3),
    (r"not", "bit_not", 2),
    (r"mul\.(lo|hi|wide)", r"mul_\1", 3),
    (r"mad\.(lo|hi|wide)", r"mad_\1", 4),
    (r"shf\.(l|r)\.(wrap|clamp)", r"shf_\1", 4),
    (r"bfind\.shiftamt", "bfind_shiftamt", 2),
    (r"(bfe|prmt|sad)", r"\1", 4),
    (r"bfi", "bfi", 5),
    (rf"setp{COMPARE_INTEGERS}{COMBINE}", "setp", 5),
    (rf"set{COMPARE_INTEGERS}{COMBINE}", "set", 4),
    (rf"cvta{SPACE}", "to_generic", 2),
    (rf"cvta\.to{SPACE}", "from_generic", 2),
    (rf"{ATOMIC}\.(add|min|max|and|or|xor|exch)", r"atom_\1", 4),
    (rf"{ATOMIC}\.cas", "atom_cas", 5),
    (r"redux\.sync\.(add|min|max|and|or|xor)", r"redux_\1", 3),
    (r"shfl\.sync\.(idx|bfly|up|down)", r"shfl_\1", 6),
    (r"vote\.sync\.(any|all|uni|ballot)", r"vote_\1", 3),
    (r"activemask", "activemask", 1),
]
# These names get _f32 or _f64.
FLOAT = [
    (rf"(add|sub|mul)({ROUND})?{FTZ_SAT}", r"\1", 3),
    (rf"(fma|mad){ROUND}{FTZ_SAT}", "fma", 4),
    (rf"div{ROUND}{FTZ}", "div", 3),
    (rf"(rcp|sqrt){ROUND}{FTZ}", r"\1", 2),
    (rf"div\.(approx|full){FTZ}", r"div_\1", 3),
    (rf"(rcp|sqrt|rsqrt|lg2|ex2|sin|cos|tanh)\.approx{FTZ}", r"\1_approx", 2),
    (rf"(neg|abs){FTZ}", r"\1", 2),
    (rf"(min|max){FTZ}(\.NaN)?", r"\1", 3),
    (r"copysign", "copysign", 3),
    (rf"{ATOMIC}\.add", "atom_add", 4),
    (r"testp\.(finite|infinite|number|notanumber|normal|subnormal)", "testp", 2),
    (rf"setp{COMPARE_FLOATS}{COMBINE}{FTZ}", "setp", 5),
    (rf"set{COMPARE_FLOATS}{COMBINE}{FTZ}", "set", 4),
]
# The elements of a vector count as one operand. PTX spells packing as a mov with braces.
ANY_TYPE = [
    (r"mov", "mov", 2),
    (rf"mov\.(pack|unpack){VECTOR}", r"\1", 2),
    (r"selp", "selp", 4),
    (rf"(ld|st){ORDERING}({SPACE})?{CACHING}{VECTOR}", r"\1", 3),
]
UNTYPED = [
    (r"(bra|brx\.idx)(\.uni)?", "nothing", 1),
    (r"bar\.warp\.sync", "nothing", 1),
    (r"ret(\.uni)?|exit", "nothing", 0),
    (r"trap", "trap", 0),
    (BLOCK_BARRIER, "nothing", 1),
    (rf"call(\.uni)?|(membar|fence){ORDERING}", "nothing", 0),  # syntax.py inlines the callee
    (rf"isspacep{SPACE}", "isspacep", 2),
]
# By whether the result and the source are floats.
CONVERSIONS = {
    (False, False): (r"cvt(\.sat)?", "integer_to_integer", 2),
    (True, False): (rf"cvt{ROUND}{FTZ_SAT}", "integer_to_float", 2),
    (False, True): (rf"cvt{ROUND_TO_INTEGER}{FTZ_SAT}", "float_to_integer", 2),
    (True, True): (rf"cvt({ROUND}i?)?{FTZ_SAT}", "float_to_float", 2),
}

FLOWS = {
    **dict.fromkeys(("shfl", "vote", "redux", "bar"), Flow.MEETING),
    **dict.fromkeys(("bra", "brx"), Flow.BRANCH),
    **dict.fromkeys(("ret", "exit"), Flow.EXIT),
}
ROUNDINGS = {"rn": Rounding.NEAREST, "rz": Rounding.TO_ZERO, "rm": Rounding.DOWN, "rp": Rounding.UP}
ROUNDINGS |= {f"{name}i": rounding for name, rounding in ROUNDINGS.items()}
SPACES = {space.name.lower(): space for space in Space}
FLAGS = {
    "ftz": Flag.FTZ,
    "sat": Flag.SAT,
    "NaN": Flag.KEEP_NAN,
    "clamp": Flag.CLAMP,
    "or": Flag.OR,
    "xor": Flag.XOR,
    "cc": Flag.CARRY_OUT,
    **dict.fromkeys(("rni", "rzi", "rmi", "rpi"), Flag.INTEGRAL),
}
ORDERS = {
    "eq": Order.EQUAL,
    "ne": Order.LESS | Order.GREATER,
    "lt": Order.LESS,
    "le": Order.LESS | Order.EQUAL,
    "gt": Order.GREATER,
    "ge": Order.GREATER | Order.EQUAL,
}
ACCEPTED = {
    **ORDERS,
    **{f"{name}u": orders | Order.UNORDERED for name, orders in ORDERS.items()},
    "lo": ORDERS["lt"],
    "ls": ORDERS["le"],
    "hi": ORDERS["gt"],
    "hs": ORDERS["ge"],
    "num": ~Order.UNORDERED,
    "nan": Order.UNORDERED,
    "finite": Category.NORMAL_OR_ZERO | Category.SUBNORMAL,
    "infinite": Category.INFINITE,
    "number": ~Category.NOT_A_NUMBER,
    "notanumber": Category.NOT_A_NUMBER,
    "normal": Category.NORMAL_OR_ZERO,
    "subnormal": Category.SUBNORMAL,
}


class Meaning(NamedTuple):
    operands: int
    fields: dict  # those of native.INSTRUCTION that depend on the opcode alone


def is_float64(opcode):
    """Whether it computes in double precision, or converts to or from it."""
    name, *modifiers = opcode.split(".")
    return "f64" in modifiers and name not in ("mov", "selp", "ld", "st")


@functools.cache
def decode(opcode):
    name, *words = re.sub(r"::(entry|func|cta)\b", "", opcode).split(".")
    types = [word for word in words if TYPE.fullmatch(word)]
    modifiers = [word for word in words if word not in types]
    operation, operands = _find(".".join([name, *modifiers]), types)
    if operation is None:
        raise Fault(f"unknown opcode {opcode}")

    def setting(table, default):
        return next((table[word] for word in modifiers if word in table), default)

    count = setting({"v2": 2, "v4": 4}, 1)
    is_block_barrier = re.fullmatch(BLOCK_BARRIER, opcode)
    fields = {
        "operation": operation,
        "type": _layout(types[-1] if types else "b32"),
        "result": _layout(types[0] if types else "b32"),
        "flow": Flow.BLOCK_BARRIER if is_block_barrier else FLOWS.get(name, Flow.STRAIGHT),
        "rounding": setting(ROUNDINGS, Rounding.NEAREST),
        "space": setting(SPACES, Space.GENERIC),
        "flags": sum(FLAGS.get(word, 0) for word in modifiers),
        "count": count,
        "accepted": setting(ACCEPTED, 0),
    }
    return Meaning(operands + count - 1, fields)


def _find(stem, types):
    """The operation's address, or None, and its number of operands."""
    name = stem.partition(".")[0]
    floats = [kind for kind in types if kind[0] == "f"]
    if not types:
        rows = [(row, "") for row in UNTYPED]
    elif len(types) != (2 if name in ("cvt", "set") else 1):
        rows = []
    elif name == "cvt":
        row = CONVERSIONS[types[0] in floats, types[1] in floats]
        rows = [(row, f"_{floats[-1]}" if floats else "")]
    else:
        typed, suffix = (FLOAT, f"_{types[-1]}") if types[-1] in floats else (INTEGER, "")
        rows = [(row, suffix) for row in typed] + [(row, "") for row in ANY_TYPE]
    for (pattern, operation, operands), suffix in rows:
        if match := re.fullmatch(pattern, stem):
            return operation_address(match.expand(operation) + suffix), operands
    return None, 0


def _layout(kind):
    """The machine's Type: bits, is_signed, is_float."""
    return 1 if kind == "pred" else int(kind[1:]), kind[0] == "s", kind[0] == "f"
