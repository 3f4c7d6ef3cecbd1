// Comparisons and tests. opcodes.py turns a name such as .leu into the outcomes that it accepts.
#pragma once
#include "warp.h"

enum Order { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8 };  // shared
enum Category { NORMAL_OR_ZERO = 1, SUBNORMAL = 2, INFINITE = 4, NOT_A_NUMBER = 8 };  // shared

template <class T> bool compare(Thread t, T a, T b) {
    int order = (a < b) * LESS | (a == b) * EQUAL | (a > b) * GREATER;
    return t.in.accepted & (order ? order : UNORDERED);
}

// Without a combiner in the opcode, the last operand is a constant true.
inline bool combine(Thread t, bool a, bool b) {
    return t.has(OR) ? a | b : t.has(XOR) ? a ^ b : a & b;
}

// setp p|q, a, b, c
inline void set_predicates(Thread t, bool outcome) {
    bool c = t.predicate(4);
    t[0] = combine(t, outcome, c);
    t[1] = combine(t, !outcome, c);
}
OPERATION(setp) { set_predicates(t, compare(t, t.integer(2), t.integer(3))); }
FLOAT_OPERATION(setp) { set_predicates(t, compare(t, t.real<F>(2), t.real<F>(3))); }

// set d, a, b, c
inline void set_number(Thread t, bool outcome) {
    uint64_t truth = t.in.result.is_float ? to_bits(1.0f) : ~0ull;
    t[0] = combine(t, outcome, t.predicate(3)) ? truth : 0;
}
OPERATION(set) { set_number(t, compare(t, t.integer(1), t.integer(2))); }
FLOAT_OPERATION(set) { set_number(t, compare(t, t.real<F>(1), t.real<F>(2))); }

FLOAT_OPERATION(testp) {
    F x = t.real<F>(1);
    Category category = isnan(x)                ? NOT_A_NUMBER
                        : isinf(x)              ? INFINITE
                        : isnormal(x) || x == 0 ? NORMAL_OR_ZERO
                                                : SUBNORMAL;
    t[0] = (t.in.accepted & category) != 0;
}
