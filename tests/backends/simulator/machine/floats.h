// Floating-point arithmetic and conversions. The host's IEEE arithmetic does the rounding,
// in the mode that run.cpp sets for the instruction.
#pragma once
#include "warp.h"

FLOAT_OPERATION(add) { t.set_real<F>(t.real<F>(1) + t.real<F>(2)); }
FLOAT_OPERATION(sub) { t.set_real<F>(t.real<F>(1) - t.real<F>(2)); }
FLOAT_OPERATION(mul) { t.set_real<F>(t.real<F>(1) * t.real<F>(2)); }
FLOAT_OPERATION(div) { t.set_real<F>(t.real<F>(1) / t.real<F>(2)); }
FLOAT_OPERATION(fma) { t.set_real<F>(fma(t.real<F>(1), t.real<F>(2), t.real<F>(3))); }
FLOAT_OPERATION(rcp) { t.set_real<F>(1 / t.real<F>(1)); }
FLOAT_OPERATION(sqrt) { t.set_real<F>(sqrt(t.real<F>(1))); }
FLOAT_OPERATION(neg) { t.set_real<F>(-t.real<F>(1)); }
FLOAT_OPERATION(abs) { t.set_real<F>(fabs(t.real<F>(1))); }
// The sign comes first, unlike in C.
FLOAT_OPERATION(copysign) { t.set_real<F>(copysign(t.real<F>(2), t.real<F>(1))); }

// A NaN loses to a number unless the opcode says .NaN, and -0 is less than +0.
template <class F> F extreme(Thread t, bool least) {
    F a = t.real<F>(1), b = t.real<F>(2);
    if (isnan(a) || isnan(b)) return t.has(KEEP_NAN) ? NAN : isnan(a) ? b : a;
    bool a_is_less = a == b ? signbit(a) : a < b;
    return a_is_less == least ? a : b;
}
FLOAT_OPERATION(min) { t.set_real(extreme<F>(t, true)); }
FLOAT_OPERATION(max) { t.set_real(extreme<F>(t, false)); }

// Conversions. F is the source's type, or the result's if the source is an integer.

OPERATION(integer_to_integer) {
    Type result = t.in.result;
    t[0] = t.has(SAT) ? result.clamped(t.integer(1)) : result.value(t.integer(1));
}

FLOAT_OPERATION(integer_to_float) {
    Exact x = t.integer(1);
    t.set_real<F>(x >> 63 > 0 ? F(uint64_t(x)) : F(int64_t(x)));
}

FLOAT_OPERATION(float_to_float) {
    F x = t.has(INTEGRAL) ? nearbyint(t.real<F>(1)) : t.real<F>(1);
    if (t.in.result.bits == 32) t.set_real<float>(x);
    else t.set_real<double>(x);
}

FLOAT_OPERATION(float_to_integer) {
    Type result = t.in.result;
    double x = nearbyint(t.real<F>(1));
    if (!isnan(x)) t[0] = result.clamped(Exact(fmax(-0x1p65, fmin(x, 0x1p65))));
    // The ISA makes a NaN zero only if neither side has 64 bits. Otherwise the top bit is set.
    else if (sizeof(F) == 4 && result.bits < 64) t[0] = 0;
    else t[0] = result.value(1ull << (result.bits - 1));
}
