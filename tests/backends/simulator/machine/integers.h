// Moves, integer arithmetic and bit manipulation.
#pragma once
#include "warp.h"

inline uint64_t low_bits(uint32_t count) { return count >= 64 ? ~0ull : (1ull << count) - 1; }
template <class T> T smaller(T a, T b) { return a < b ? a : b; }

OPERATION(mov) { t[0] = t[1]; }
OPERATION(selp) { t[0] = t.predicate(3) ? t[1] : t[2]; }

OPERATION(pack) {
    int bits = t.in.type.bits / t.in.count;
    uint64_t whole = 0;
    for (int i = 0; i < t.in.count; i++) whole |= (t[1 + i] & low_bits(bits)) << i * bits;
    t[0] = whole;
}

OPERATION(unpack) {
    int bits = t.in.type.bits / t.in.count;
    uint64_t whole = t[t.in.count];
    for (int i = 0; i < t.in.count; i++) t[i] = whole >> i * bits;
}

// The low bits of these results depend on neither the width nor the sign.
OPERATION(add) { t[0] = t[1] + t[2]; }
OPERATION(sub) { t[0] = t[1] - t[2]; }
OPERATION(neg) { t[0] = -t[1]; }
OPERATION(mul_lo) { t[0] = t[1] * t[2]; }
OPERATION(mad_lo) { t[0] = t[1] * t[2] + t[3]; }
OPERATION(bit_and) { t[0] = t[1] & t[2]; }
OPERATION(bit_or) { t[0] = t[1] | t[2]; }
OPERATION(bit_xor) { t[0] = t[1] ^ t[2]; }
OPERATION(bit_not) { t[0] = ~t[1]; }

OPERATION(mul_wide) { t[0] = t.integer(1) * t.integer(2); }
OPERATION(mad_wide) { t[0] = t.integer(1) * t.integer(2) + t[3]; }
OPERATION(mul_hi) { t[0] = t.integer(1) * t.integer(2) >> t.in.type.bits; }
OPERATION(mad_hi) { t[0] = (t.integer(1) * t.integer(2) >> t.in.type.bits) + t[3]; }
OPERATION(abs) { t[0] = t.integer(1) < 0 ? -t[1] : t[1]; }
OPERATION(sad) { t[0] = t[3] + (t.integer(1) < t.integer(2) ? t[2] - t[1] : t[1] - t[2]); }
OPERATION(min) { t[0] = t.integer(1) < t.integer(2) ? t[1] : t[2]; }
OPERATION(max) { t[0] = t.integer(1) > t.integer(2) ? t[1] : t[2]; }

// Sums wider than a register pass a carry, or a borrow, from one instruction to the next.
inline void carried_sum(Thread t, int sign, bool carry_in) {
    Type word{t.in.type.bits, false, false};
    Mask own = only(t.lane), &carries = t.warp.carries;
    Exact sum = word.value(t[1]) + sign * (word.value(t[2]) + (carry_in && carries & own));
    if (t.has(CARRY_OUT)) carries = sum >> word.bits ? carries | own : carries & ~own;
    t[0] = sum;
}
OPERATION(add_cc) { carried_sum(t, 1, false); }
OPERATION(sub_cc) { carried_sum(t, -1, false); }
OPERATION(addc) { carried_sum(t, 1, true); }
OPERATION(subc) { carried_sum(t, -1, true); }

// Division by zero does not trap, and its result is unspecified.
OPERATION(div) { t[0] = t.integer(2) ? t.integer(1) / t.integer(2) : -1; }
OPERATION(rem) { t[0] = t.integer(2) ? t.integer(1) % t.integer(2) : -1; }

// Unlike C's, these shifts may go past the width.
OPERATION(shl) { t[0] = t.u32(2) < 64 ? t[1] << t.u32(2) : 0; }
OPERATION(shr) { t[0] = t.integer(1) >> smaller(t.u32(2), 64u); }

inline uint64_t funnel(Thread t) { return t[2] << 32 | t.u32(1); }
inline int funnel_shift(Thread t) { return t.has(CLAMP) ? smaller(t.u32(3), 32u) : t.u32(3) % 32; }
OPERATION(shf_l) { t[0] = funnel(t) << funnel_shift(t) >> 32; }
OPERATION(shf_r) { t[0] = funnel(t) >> funnel_shift(t); }

OPERATION(popc) { t[0] = __builtin_popcountll(t.integer(1)); }

OPERATION(clz) {
    uint64_t x = t.integer(1);
    t[0] = t.in.type.bits - (x ? 64 - __builtin_clzll(x) : 0);
}

// The place of the highest bit that differs from the sign, or -1.
OPERATION(bfind) {
    uint64_t x = t.integer(1) < 0 ? ~t.integer(1) : t.integer(1);
    t[0] = x ? 63 - __builtin_clzll(x) : -1;
}

OPERATION(bfind_shiftamt) {
    bfind_body(t);
    if (t[0] != ~0ull) t[0] = t.in.type.bits - 1 - t[0];
}

OPERATION(brev) {
    uint64_t reversed = 0;
    for (int i = 0; i < t.in.type.bits; i++) reversed = reversed << 1 | (t[1] >> i & 1);
    t[0] = reversed;
}

OPERATION(bfe) {
    uint32_t start = smaller(t.u32(2) & 255, 64u), length = smaller(t.u32(3) & 255, 64u);
    Type field{int32_t(length), t.in.type.is_signed, false};
    t[0] = length ? field.value(t.integer(1) >> start) : 0;
}

OPERATION(bfi) {
    uint32_t start = t.u32(3) & 255, length = t.u32(4) & 255;
    uint64_t field = low_bits(start + length) & ~low_bits(start);
    t[0] = (t[2] & ~field) | (t[1] << start % 64 & field);
}

// Each nibble of the selector picks one of eight bytes, or with its top bit that byte's sign.
OPERATION(prmt) {
    uint32_t result = 0;
    for (int i = 0; i < 4; i++) {
        uint32_t nibble = t.u32(3) >> 4 * i;
        int8_t byte = funnel(t) >> 8 * (nibble & 7);
        result |= uint32_t(uint8_t(nibble & 8 ? byte >> 7 : byte)) << 8 * i;
    }
    t[0] = result;
}
