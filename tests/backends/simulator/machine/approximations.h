// The .approx and .full operations. The ISA bounds their error and leaves their bits open, so
// each gets a made-up error of about that size. Code that needs them exact then fails here.
#pragma once
#include "warp.h"

// In [-1, 1). It depends on the value alone, so threads that compute the same still agree.
inline double noise(double x) {
    uint64_t hash = to_bits(x);
    for (int round = 0; round < 2; round++) hash = (hash ^ hash >> 31) * 0x9E3779B97F4A7C15;
    return int64_t(hash) * 0x1p-63;
}

// Within `ulps` units in the last place of `exact`, of which rounding takes a half.
inline void set_within(Thread t, double exact, double ulps) {
    if (isnormal(exact)) exact += noise(exact) * (ulps - 0.5) * ldexp(1.0, ilogb(exact) - 23);
    t.set_real<float>(exact);
}

inline double argument(Thread t, int i = 1) { return t.real<float>(i); }

OPERATION(rcp_approx_f32) { set_within(t, 1 / argument(t), 1); }
OPERATION(sqrt_approx_f32) { set_within(t, sqrt(argument(t)), 1); }
OPERATION(rsqrt_approx_f32) { set_within(t, 1 / sqrt(argument(t)), 2); }
OPERATION(div_full_f32) { set_within(t, argument(t) / argument(t, 2), 2); }

// This one multiplies by a reciprocal, which is flushed to zero for a huge divisor.
OPERATION(div_approx_f32) {
    double a = argument(t), b = argument(t, 2);
    set_within(t, fabs(b) > 0x1p126 ? a * copysign(0.0, b) : a / b, 2);
}

OPERATION(ex2_approx_f32) {
    if (argument(t) == 0) t.set_real<float>(1);
    else set_within(t, exp2(argument(t)), 2);
}

// Near 1 the error is absolute, so a small logarithm has few correct digits.
OPERATION(lg2_approx_f32) {
    double exact = log2(argument(t));
    if (fabs(exact) < 1) t.set_real<float>(exact + noise(argument(t)) * 0x1.cp-23);
    else set_within(t, exact, 2);
}

// These errors are absolute too. They hold up to about pi, and a GPU's grow beyond that.
OPERATION(sin_approx_f32) { t.set_real<float>(sin(argument(t)) + noise(argument(t)) * 0x1p-21); }
OPERATION(cos_approx_f32) { t.set_real<float>(cos(argument(t)) + noise(argument(t)) * 0x1p-21); }

OPERATION(tanh_approx_f32) {
    double rough = tanh(argument(t)) * (1 + noise(argument(t)) * 0x1p-11);
    t.set_real<float>(fabs(rough) > 1 || isinf(argument(t)) ? copysign(1.0, rough) : rough);
}

// The two .approx.ftz.f64 operations read and write only the upper half of a number.
inline double upper_half(double x) {
    if (isnan(x)) return x;
    return fabs(x) < 0x1p-1022 ? x * 0 : from_bits<double>(to_bits(x) >> 32 << 32);
}
OPERATION(rcp_approx_f64) { t.set_real(upper_half(1 / upper_half(t.real<double>(1)))); }

OPERATION(rsqrt_approx_f64) {
    double x = t.real<double>(1);
    if (t.has(FTZ)) t.set_real(upper_half(1 / sqrt(upper_half(x))));
    else t.set_real((1 + noise(x) * 0x1p-52) / sqrt(x));
}
