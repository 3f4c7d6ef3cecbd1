"""Lines of PTX whose meaning CUDA C cannot reach, each with what it leaves in %r0."""

import struct

ONE, NAN, TINY = "0f3F800000", "0f7FC00000", "0f00000001"
BOTH = "selp.b32 %r0, 2, 0, %p0; @%p1 add.s32 %r0, %r0, 1;"  # %p0 and %p1, as two bits
VARIABLES = """
.const .align 4 .b8 bytes[8] = {1, 2, 3, 4, 254};
.visible .global .align 8 .f32 reals[2] = {0f3F800000, 0f40000000};
.global .align 8 .u64 pointers[1] = {generic(bytes)+4};
.shared .align 4 .b8 common[8];
"""


def bits(x):
    return struct.unpack("I", struct.pack("f", x))[0]


RESULTS = {
    "bfe.u32 %r0, 0xABCD, 4, 8;": 0xBC,
    "bfe.s32 %r0, 0xABCD, 4, 8;": -0x44,
    "bfe.s32 %r0, 0x80000000, 28, 8;": -8,
    "bfe.s32 %r0, -1, 4, 0;": 0,
    "bfi.b32 %r0, 0x12, 0xFFFF, 4, 8;": 0xF12F,
    "bfi.b32 %r0, 0x12, 5, 64, 8;": 5,
    "prmt.b32 %r0, 0x8011, 0x22, 0x8940U;": 0x00FF2211,
    "bfind.u32 %r0, 0x90;": 7,
    "bfind.s32 %r0, -1;": -1,
    "bfind.shiftamt.s64 %r0, -3;": 62,
    "sad.s32 %r0, -3, 4, 10;": 17,
    "mov.u32 %r0, %lanemask_lt; popc.b32 %r0, %r0; sub.s32 %r0, %r0, %t;": 0,
    "mov.u32 %r0, %lanemask_ge; popc.b32 %r0, %r0; add.s32 %r0, %r0, %t;": 32,
    f"cvta.local.u64 %d0, depot; isspacep.local %p0, %d0; isspacep.global %p1, %d0; {BOTH}": 2,
    "st.shared.b32 [common], 5; red.shared.add.u32 [common], 2; ld.b32 %r0, [common];": 69,
    "shl.b32 %r0, 1, 64;": 0,
    "shr.s32 %r0, -8, 200;": -1,
    "shr.u32 %r0, -8, 32;": 0,
    "mad.hi.s32 %r0, -1, 1, 5;": 4,
    "add.cc.u32 %r0, -1, 1; addc.cc.u32 %r0, -1, 0; addc.u32 %r0, 5, 0;": 6,
    "sub.cc.s64 %d0, 0, 1; subc.cc.s64 %d0, 1, 1; subc.u32 %r0, 5, 0;": 4,
    "mul.wide.s16 %r0, -2, 300;": -600,
    "cvt.sat.u8.s32 %r0, 300;": 255,
    "cvt.s32.s8 %r0, 0x180;": -128,
    f"cvt.rzi.s32.f32 %r0, {NAN};": 0,
    "cvt.rzi.s32.f64 %r0, 0d7FF8000000000000;": 2**31,
    f"cvt.rpi.s32.f32 %r0, {TINY};": 1,
    f"cvt.rpi.ftz.s32.f32 %r0, {TINY};": 0,
    f"cvt.sat.f32.f32 %r0, {NAN};": 0,
    "cvt.rn.ftz.f32.f64 %r0, 0dB7D0000000000000;": bits(-0.0),
    "mul.rn.ftz.f32 %r0, 0f00800000, 0f3F000000;": 0,
    "min.f32 %r0, 0f00000000, 0f80000000;": bits(-0.0),
    "max.f32 %r0, 0f80000000, 0f00000000;": 0,
    f"max.f32 %r0, {NAN}, {ONE};": bits(1),
    f"div.approx.f32 %r0, {ONE}, 0f7F000000;": 0,
    f"rcp.approx.ftz.f32 %r0, {TINY};": bits(float("inf")),
    "ex2.approx.f32 %r0, 0fFF800000;": 0,
    "lg2.approx.f32 %r0, 0f00000000;": bits(float("-inf")),
    "set.lt.u32.s32 %r0, -1, 0;": -1,
    "set.lo.u32.u32 %r0, -1, 0;": 0,
    f"set.gtu.f32.f32 %r0, {NAN}, {ONE};": bits(1),
    f"setp.ne.f32 %p0|%p1, {NAN}, {ONE}; {BOTH}": 1,
    f"mov.pred %p2, -1; setp.lt.and.s32 %p0|%p1, 1, 2, !%p2; {BOTH}": 0,
    f"mov.pred %p2, -1; setp.lt.or.s32 %p0|%p1, 1, 2, %p2; {BOTH}": 3,
    f"mov.pred %p2, -1; setp.lt.xor.s32 %p0|%p1, 1, 2, %p2; {BOTH}": 1,
    f"testp.subnormal.f32 %p0, {TINY}; testp.finite.f32 %p1, {NAN}; {BOTH}": 2,
    f"testp.normal.f32 %p0, {TINY}; testp.number.f32 %p1, {ONE}; {BOTH}": 1,
    f"shfl.sync.down.b32 %r1|%p0, %t, 1, 0, -1;shfl.sync.idx.b32 %r1|%p1, %t, 1, 31, -1; {BOTH}": 1,
    "mov.b16 %h0, 1; mov.b16 %h1, -2; mov.b32 %r0, {%h0, %h1};": 0xFFFE0001,
    "mov.b64 %d0, 0x500000007; mov.b64 {_, %r0}, %d0;": 5,
    "mov.b32 %r0, 1; { .reg .b32 %r0; mov.b32 %r0, 2; }": 1,
    "{ bra SKIP; trap; SKIP: mov.b32 %r0, 1; } { bra SKIP; trap; SKIP: add.s32 %r0, %r0, 1; }": 2,
    "ld.const.u32 %r0, [bytes];": 0x04030201,
    "ld.const.s8 %r0, [bytes+4];": -2,
    "ld.const.u8 %r0, [bytes+5];": 0,
    "ld.f32 %r0, [reals+4];": bits(2),
    "ld.global.nc.v2.b32 {%r1, %r0}, [reals];": bits(2),
    "ld.global.u64 %d0, [pointers]; ld.u16 %r0, [%d0+-2];": 0x0403,
    "cvta.local.u64 %d0, depot; st.v4.b32 [%d0+16], {1, 2, 3, 4};"
    "cvta.to.local.u64 %d0, %d0; ld.local.b32 %r0, [%d0+24];": 3,
}
