"""Cases of integer and floating-point arithmetic, and of rounding."""

import itertools
import math
from fractions import Fraction

import numpy as np

from tests.backends.simulator.cuda_cases.case import (
    F32,
    F64,
    I32,
    I64,
    TYPES,
    U32,
    U64,
    Case,
    each,
    signed,
)


def integers():
    def quotient(a, b):
        return int(Fraction(a, b))  # towards zero

    for kind, bits in ((I32, 32), (U32, 32), (I64, 64), (U64, 64)):
        unsigned = f"(uint{bits}_t)"
        high = f"__{'u' * (kind[0] == 'u')}mul{'64' * (bits == 64)}hi(a, b)"
        for expression, answer in {
            f"{unsigned}a * b + c - ~(a ^ b)": lambda a, b, c: a * b + c - ~(a ^ b),
            "b && b + 1ull ? a / b : 0": lambda a, b, c: quotient(a, b) if _divides(b) else 0,
            "b && b + 1ull ? a % b : 0": lambda a, b, c: _divides(b) and a - b * quotient(a, b),
            "a / 7": lambda a, b, c: quotient(a, 7),
            "max(min(a, b), c)": lambda a, b, c: max(min(a, b), c),
            "a >> (b & 31)": lambda a, b, c: a >> (b & 31),
            f"{unsigned}a << (b & 31)": lambda a, b, c: a << (b & 31),
            "a >> 5 & 63": lambda a, b, c: a >> 5 & 63,
            "(a < b) + 2 * (a >= c || a == b)": lambda a, b, c: (a < b) + 2 * (a >= c or a == b),
            high: lambda a, b, c, bits=bits: a * b >> bits,
        }.items():
            yield Case(kind, kind, expression, each(answer))
    for kind, bits, ll in ((U32, 32, ""), (U64, 64, "ll")):
        yield Case(kind, I32, f"__popc{ll}(a)", each(lambda a, b, c: a.bit_count()))
        yield Case(kind, I32, f"__clz{ll}(a)", each(lambda a, b, c, n=bits: n - a.bit_length()))
        reverse = each(lambda a, b, c, n=bits: int(f"{a:0{n}b}"[::-1], 2))
        yield Case(kind, kind, f"__brev{ll}(a)", reverse)
    for expression, answer in {
        "__funnelshift_l(c, a, b)": lambda a, b, c: (a << 32 | c) << b % 32 >> 32,
        "__funnelshift_lc(c, a, b)": lambda a, b, c: (a << 32 | c) << min(b, 32) >> 32,
        "__funnelshift_r(c, a, b)": lambda a, b, c: (a << 32 | c) >> b % 32,
        "__funnelshift_rc(c, a, b)": lambda a, b, c: (a << 32 | c) >> min(b, 32),
        "__byte_perm(a, b, c)": lambda a, b, c: sum(
            ((b << 32 | a) >> 8 * (c >> 4 * k & 7) & 255) << 8 * k for k in range(4)
        ),
    }.items():
        yield Case(U32, U32, expression, each(answer))
    yield Case(I32, I32, "abs(a | 1)", lambda a, b, c: abs(a | 1))
    yield Case(I32, I64, "(int64_t)a * b + c", each(lambda a, b, c: a * b + c))
    for given, result in itertools.product(
        ("int8_t", "uint8_t", "int16_t", I64), (I32, "uint16_t")
    ):
        yield Case(given, result, "a + (int8_t)b", each(lambda a, b, c: a + signed(b, 8)))


def _divides(b):
    return b not in (0, -1, 2**64 - 1)


def rounded(exact, kind, mode):
    """A Fraction, rounded to the nearest, towards zero, down or up."""
    dtype = TYPES[kind]
    largest = Fraction(float(np.finfo(dtype).max))
    near = dtype(float(max(-largest, min(exact, largest))))
    around = [np.nextafter(near, dtype(-np.inf)), near, np.nextafter(near, dtype(np.inf))]
    if mode == "rn":
        finite = (x for x in (near, *around) if np.isfinite(x))
        return min(finite, key=lambda x: abs(Fraction(float(x)) - exact))
    if mode == "rd" or (mode == "rz" and exact > 0):
        return max(x for x in around if float(x) <= exact)
    return min(x for x in around if float(x) >= exact)


def floats():
    for kind in (F32, F64):
        for expression, answer in {
            "a * b + c - a": lambda a, b, c: a * b + c - a,
            "a / b": lambda a, b, c: a / b,
            "1 / a": lambda a, b, c: 1 / a,
            "sqrt(a)": lambda a, b, c: np.sqrt(a),
            "-fabs(a)": lambda a, b, c: -abs(a),
            "copysign(a, b)": lambda a, b, c: np.copysign(a, b),
            "fmin(a, b) + 0": lambda a, b, c: np.fmin(a, b) + 0,
            "fmax(a, b) + 0": lambda a, b, c: np.fmax(a, b) + 0,
            "floor(a)": lambda a, b, c: np.floor(a),
            "ceil(a)": lambda a, b, c: np.ceil(a),
            "trunc(a)": lambda a, b, c: np.trunc(a),
            "rint(a)": lambda a, b, c: np.rint(a),
            "isnan(a) + 2 * isinf(b)": lambda a, b, c: np.isnan(a) + 2 * np.isinf(b),
            "(a < b) + 2 * !(a <= b)": lambda a, b, c: (a < b) + 2 * ~(a <= b),
            "(a != b) + 2 * (a >= b)": lambda a, b, c: (a != b) + 2 * (a >= b),
        }.items():
            yield Case(kind, kind, expression, answer)
    yield Case(F32, F32, "__saturatef(a) + 0", lambda a, b, c: np.fmin(np.fmax(a, 0), 1) + 0)
    yield Case(F32, F64, "a", lambda a, b, c: a)
    yield Case(F64, F32, "a", lambda a, b, c: a)


def roundings():
    def ordinary(kind, result, call, exact, mode):
        """Fractions have no NaN, infinity or -0, so such inputs become 3."""
        setup = "".join(f"if (!(fabs({x}) > 1e-9 && fabs({x}) < 1e12)) {x} = 3;" for x in "abc")

        def answer(*values):
            values = (Fraction(x if 1e-9 < abs(x) < 1e12 else 3) for x in values)
            return rounded(exact(*values), result, mode)

        return Case(kind, result, call, each(answer), setup)

    to_integer = {"rn": round, "rz": math.trunc, "rd": math.floor, "ru": math.ceil}
    for mode, whole in to_integer.items():
        for kind, f, fma in ((F32, "f", "fmaf"), (F64, "d", "fma")):
            for call, exact in {
                f"__{f}add_{mode}(fabs(a), fabs(b))": lambda a, b, c: abs(a) + abs(b),
                f"__{f}mul_{mode}(a, b)": lambda a, b, c: a * b,
                f"__{f}div_{mode}(a, b)": lambda a, b, c: a / b,
                f"__{fma}_{mode}(a, b, c)": lambda a, b, c: a * b + c,
            }.items():
                yield ordinary(kind, kind, call, exact, mode)
            for integer, word in ((I32, "int"), (U32, "uint"), (I64, "ll"), (U64, "ull")):
                clamp = each(lambda a, b, c, t=integer, whole=whole: _clamped(a, whole, t))
                yield Case(kind, integer, f"__{kind}2{word}_{mode}(a == a ? a : 0)", clamp)
                if kind == F32 or "64" in integer:
                    back = each(lambda a, b, c, k=kind, mode=mode: rounded(Fraction(a), k, mode))
                    yield Case(integer, kind, f"__{word}2{kind}_{mode}(a)", back)
        yield ordinary(F64, F32, f"__double2float_{mode}(a)", lambda a, b, c: a, mode)


def _clamped(x, whole, kind):
    info = np.iinfo(TYPES[kind])
    return 0 if math.isnan(x) else whole(max(info.min, min(x, info.max)))
