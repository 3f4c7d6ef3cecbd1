// What every operation sees: an instruction, a warp, and one thread's view of both.
// native.py mirrors Instruction, Span and Warp, and the enumerations marked "shared".
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

using Mask = uint32_t;   // one bit for each lane
using Exact = __int128;  // holds every signed and unsigned PTX integer as its true value
constexpr int LANES = 32;

enum Flow { STRAIGHT, MEETING, BRANCH, EXIT, BLOCK_BARRIER };  // shared
enum Rounding { NEAREST, TO_ZERO, DOWN, UP };                  // shared
enum Space { GLOBAL, LOCAL, CONST, PARAM, SHARED, GENERIC };   // shared
enum Flag {  // shared
    FTZ = 1, SAT = 2, KEEP_NAN = 4, CLAMP = 8, INTEGRAL = 16, OR = 32, XOR = 64, CARRY_OUT = 128,
};
enum Problem {  // shared
    NONE, OUT_OF_SPAN, MISALIGNED, READ_ONLY, BAD_MASK, BAD_SOURCE, DEADLOCK, TRAP, BAD_TARGET,
    ENDLESS,
};

// Thrown to stop the run. The detail is an address, a mask or an index.
struct Fault {
    Problem problem;
    int lane;
    uint64_t detail;
};

struct Type {
    int32_t bits, is_signed, is_float;

    // A register keeps whatever lies above the bits in use, so every reader cuts that off.
    Exact value(uint64_t word) const {
        int unused = 64 - bits;
        if (is_signed) return int64_t(word << unused) >> unused;
        return word << unused >> unused;
    }

    Exact clamped(Exact x) const {
        Exact end = Exact(1) << (bits - is_signed), lowest = is_signed ? -end : 0;
        return x < lowest ? lowest : x >= end ? end - 1 : x;
    }
};

struct Warp;
struct Instruction;
using Operation = void(Warp&, const Instruction&, Mask);

struct Instruction {
    // From the opcode:
    Operation* operation;
    Type type, result;  // the last and the first type that it names
    int32_t flow, rounding, space, flags;
    int32_t count;     // of the elements of a vector
    int32_t accepted;  // the outcomes for which a comparison or a test is true, as bits
    // From the line. Constants have registers too, so every operand is a register's number.
    int32_t guard;  // 0 if there is none, negative for @!p
    int32_t operand[6];
    int32_t negated;                // the operands written as !p, as bits
    int32_t first_target, targets;  // a branch's part of Warp::targets
    int32_t join;                   // where the threads that part here meet again
    int32_t after_branch;           // whether a branch, taken or not, may lead here
};

// Addresses [start, start + size) of a space. Lane i finds them at host + i * stride.
struct Span {
    uint64_t start, size, host, stride, space;
};

struct Warp {
    const Instruction* code;
    const int32_t* targets;
    uint64_t* registers;  // [register][lane]
    uint64_t* counts;     // [instruction]
    const Span* spans;    // the variables in their order, and then the launch's memory
    int64_t span_count, schedule;
    int64_t budget;           // how many more instructions it may execute
    int64_t now, fault_lane;  // where the run stopped
    uint64_t fault_detail;
    Mask alive, carries;
    int32_t position[LANES];  // of each thread that is not running
};

// for (int lane : Lanes{mask}) visits the lanes of a mask, lowest first.
struct Lanes {
    Mask left;
    Lanes begin() const { return *this; }
    Lanes end() const { return {0}; }
    bool operator!=(Lanes other) const { return left != other.left; }
    void operator++() { left &= left - 1; }
    int operator*() const { return __builtin_ctz(left); }
};

inline Mask only(int lane) { return Mask(1) << lane; }

template <class F> F from_bits(uint64_t word) {
    F x;
    memcpy(&x, &word, sizeof x);
    return x;
}

template <class F> uint64_t to_bits(F x) {
    uint64_t word = 0;
    memcpy(&word, &x, sizeof x);
    return word;
}

// One thread at one instruction. Operand 0 is the destination.
struct Thread {
    Warp& warp;
    const Instruction& in;
    int lane;

    uint64_t& operator[](int i) const { return warp.registers[in.operand[i] * LANES + lane]; }
    Exact integer(int i) const { return in.type.value((*this)[i]); }
    uint32_t u32(int i) const { return (*this)[i]; }
    bool predicate(int i) const { return ((*this)[i] ^ in.negated >> i) & 1; }
    bool has(Flag flag) const { return in.flags & flag; }

    template <class F> F real(int i) const { return flushed(from_bits<F>((*this)[i])); }

    template <class F> void set_real(F x) const {
        if (has(SAT)) x = x > 1 ? 1 : x > 0 ? x : 0;
        (*this)[0] = to_bits(flushed(x));
    }

    // .ftz concerns single precision alone.
    float flushed(float x) const { return has(FTZ) && fabsf(x) < 0x1p-126f ? x * 0 : x; }
    double flushed(double x) const { return x; }
};

// Exports `name` for opcodes.py. The body that follows handles all the lanes `on` at once.
#define WARP_OPERATION(name) extern "C" void ptx_##name(Warp& warp, const Instruction& in, Mask on)

#define FOR_EACH_THREAD(body) \
    for (int lane : Lanes{on}) body(Thread{warp, in, lane})

// The body that follows handles one thread `t`.
#define OPERATION(name)                                    \
    static inline void name##_body(Thread t);              \
    WARP_OPERATION(name) { FOR_EACH_THREAD(name##_body); } \
    static inline void name##_body(Thread t)

// Likewise, but exports name_f32 and name_f64, in whose bodies F is float and double.
#define FLOAT_OPERATION(name)                                              \
    template <class F> static inline void name##_real(Thread t);           \
    WARP_OPERATION(name##_f32) { FOR_EACH_THREAD(name##_real<float>); }    \
    WARP_OPERATION(name##_f64) { FOR_EACH_THREAD(name##_real<double>); }   \
    template <class F> static inline void name##_real(Thread t)
