// What passes between the threads of a warp. The member mask is operand 0. run.cpp calls a
// meeting's operation once for each mask, when `on` holds all its members that have not exited.
#pragma once
#include "warp.h"

enum Shuffle { INDEX, BUTTERFLY, UPWARD, DOWNWARD };

// shfl.sync mask, d|p, value, lane or distance, segment mask << 8 | clamp
template <Shuffle mode> void shuffle(Warp& warp, const Instruction& in, Mask on) {
    uint32_t values[LANES];  // copied first, since d may be the same register
    for (int lane : Lanes{on}) values[lane] = Thread{warp, in, lane}.u32(3);
    for (int lane : Lanes{on}) {
        Thread t{warp, in, lane};
        int b = t.u32(4) & 31, clamp = t.u32(5) & 31, segment = t.u32(5) >> 8 & 31;
        int first = lane & segment, bound = first | (clamp & ~segment);
        int source = mode == INDEX       ? first | (b & ~segment)
                     : mode == BUTTERFLY ? lane ^ b
                     : mode == UPWARD    ? lane - b
                                         : lane + b;
        bool in_range = mode == UPWARD ? source >= bound : source <= bound;
        if (!in_range) source = lane;
        if (!(on & only(source))) throw Fault{BAD_SOURCE, lane, uint64_t(source)};
        t[1] = values[source];
        t[2] = in_range;
    }
}
WARP_OPERATION(shfl_idx) { shuffle<INDEX>(warp, in, on); }
WARP_OPERATION(shfl_bfly) { shuffle<BUTTERFLY>(warp, in, on); }
WARP_OPERATION(shfl_up) { shuffle<UPWARD>(warp, in, on); }
WARP_OPERATION(shfl_down) { shuffle<DOWNWARD>(warp, in, on); }

// vote.sync mask, d, predicate
template <class Verdict> void vote(Warp& warp, const Instruction& in, Mask on, Verdict verdict) {
    Mask ayes = 0;
    for (int lane : Lanes{on}) ayes |= Mask(Thread{warp, in, lane}.predicate(2)) << lane;
    for (int lane : Lanes{on}) Thread{warp, in, lane}[1] = verdict(ayes);
}
WARP_OPERATION(vote_ballot) { vote(warp, in, on, [](Mask ayes) { return ayes; }); }
WARP_OPERATION(vote_any) { vote(warp, in, on, [](Mask ayes) { return ayes != 0; }); }
WARP_OPERATION(vote_all) { vote(warp, in, on, [=](Mask ayes) { return ayes == on; }); }
WARP_OPERATION(vote_uni) { vote(warp, in, on, [=](Mask ayes) { return ayes == on || !ayes; }); }

// redux.sync mask, d, value
template <class Fold> void reduce(Warp& warp, const Instruction& in, Mask on, Fold fold) {
    Exact total = Thread{warp, in, *Lanes{on}}.integer(2);
    for (int lane : Lanes{on & (on - 1)}) total = fold(total, Thread{warp, in, lane}.integer(2));
    for (int lane : Lanes{on}) Thread{warp, in, lane}[1] = total;
}
WARP_OPERATION(redux_add) { reduce(warp, in, on, [](Exact a, Exact b) { return a + b; }); }
WARP_OPERATION(redux_min) { reduce(warp, in, on, [](Exact a, Exact b) { return a < b ? a : b; }); }
WARP_OPERATION(redux_max) { reduce(warp, in, on, [](Exact a, Exact b) { return a > b ? a : b; }); }
WARP_OPERATION(redux_and) { reduce(warp, in, on, [](Exact a, Exact b) { return a & b; }); }
WARP_OPERATION(redux_or) { reduce(warp, in, on, [](Exact a, Exact b) { return a | b; }); }
WARP_OPERATION(redux_xor) { reduce(warp, in, on, [](Exact a, Exact b) { return a ^ b; }); }

WARP_OPERATION(activemask) {
    for (int lane : Lanes{on}) Thread{warp, in, lane}[0] = on;
}
