// Runs one warp: decides which threads go next, and takes them through branches and meetings.
// A meeting is a shuffle, a vote, a reduction or a warp barrier.
#include <fenv.h>

#include "approximations.h"
#include "atomics.h"
#include "comparisons.h"
#include "exchanges.h"
#include "floats.h"
#include "integers.h"
#include "memory.h"

enum Schedule { LOCKSTEP, FIRST, LAST };  // shared

WARP_OPERATION(nothing) {}  // for instructions whose whole effect is their Flow
OPERATION(trap) { throw Fault{TRAP, t.lane, 0}; }

namespace {

int lowest(Mask lanes) { return __builtin_ctz(lanes); }
int highest(Mask lanes) { return 31 - __builtin_clz(lanes); }

class Scheduler {
    // In lock step, threads that part at a branch wait for each other at its join.
    struct Parting {
        Mask lanes;
        int join;
    };

    Warp& warp;
    int32_t* position;
    Mask waiting = 0;  // at a meeting, for other members
    Mask held = 0;     // at a block barrier, for other warps
    Parting partings[LANES];
    int depth = 0;

public:
    explicit Scheduler(Warp& warp) : warp(warp), position(warp.position) {}

    void run() {
        while (Mask runnable = warp.alive & ~waiting & ~held) {
            advance(warp.schedule == FIRST  ? only(lowest(runnable))
                    : warp.schedule == LAST ? only(highest(runnable))
                                            : hindmost(runnable));
        }
        if (waiting) {
            warp.now = position[lowest(waiting)];
            throw Fault{DEADLOCK, lowest(waiting), standing_at(warp.now, waiting)};
        }
    }

private:
    Mask standing_at(int where, Mask among) const {
        Mask found = 0;
        for (int lane : Lanes{among}) found |= Mask(position[lane] == where) << lane;
        return found;
    }

    void park(Mask lanes, int where) {
        for (int lane : Lanes{lanes}) position[lane] = where;
    }

    // The earliest threads among those that have yet to reach the innermost join.
    Mask hindmost(Mask runnable) {
        for (; depth; depth--) {
            Mask parted = partings[depth - 1].lanes & runnable;
            if (Mask behind = parted & ~standing_at(partings[depth - 1].join, parted)) {
                runnable = behind;
                break;
            }
        }
        int earliest = INT32_MAX;
        for (int lane : Lanes{runnable}) earliest = smaller(earliest, position[lane]);
        return standing_at(earliest, runnable);
    }

    // Runs threads that stand at the same instruction, until it is time to choose again.
    void advance(Mask active) {
        bool may_merge = warp.schedule == LOCKSTEP && (active != warp.alive || depth);
        for (int now = position[lowest(active)];;) {
            const Instruction& in = warp.code[warp.now = now];
            if (--warp.budget < 0) throw Fault{ENDLESS, lowest(active), 0};
            Mask on = in.guard ? passing(in.guard, active) : active;
            if (in.flow == MEETING) {
                if (!meet(in, active, on)) return;
            } else {
                warp.counts[now]++;
                if (in.flow == BRANCH && on) return branch(in, active, on);
                if (in.flow == EXIT && on) return leave(active, on);
                if (in.flow == BLOCK_BARRIER && on) return hold(active, on);
                execute(in, on);
            }
            now++;
            if (may_merge && warp.code[now].after_branch) return park(active, now);
        }
    }

    Mask passing(int guard, Mask active) const {
        const uint64_t* predicate = warp.registers + (guard < 0 ? -guard : guard) * LANES;
        Mask set = 0;
        for (int lane : Lanes{active}) set |= Mask(predicate[lane] & 1) << lane;
        return guard < 0 ? active & ~set : set;
    }

    void execute(const Instruction& in, Mask on) {
        if (in.rounding == NEAREST) return in.operation(warp, in, on);
        fesetround(in.rounding == TO_ZERO ? FE_TOWARDZERO
                   : in.rounding == DOWN  ? FE_DOWNWARD
                                          : FE_UPWARD);
        in.operation(warp, in, on);
        fesetround(FE_TONEAREST);
    }

    // Operand 0 picks one of the targets. A plain bra has one, and picks it with a constant.
    void branch(const Instruction& in, Mask active, Mask on) {
        park(active & ~on, warp.now + 1);
        for (int lane : Lanes{on}) {
            uint32_t index = Thread{warp, in, lane}.u32(0);
            if (index >= uint32_t(in.targets)) throw Fault{BAD_TARGET, lane, index};
            position[lane] = warp.targets[in.first_target + index];
        }
        bool parted = standing_at(position[lowest(active)], active) != active;
        bool known = depth && partings[depth - 1].join == in.join;  // as on each round of a loop
        if (parted && !known && depth < LANES) partings[depth++] = {active, in.join};
    }

    void leave(Mask active, Mask on) {
        park(active & ~on, warp.now + 1);
        warp.alive &= ~on;
        waiting = 0;  // nobody waits for a thread that has exited, so all look again
    }

    void hold(Mask active, Mask on) {
        park(active, warp.now + 1);
        held |= on;
    }

    // Holds each meeting whose members have all come. Returns whether the active threads go on
    // just as they came. Members must meet at the same instruction, which is stricter than the
    // ISA: there, two different shuffles may pair up, which in compiled code is rarely meant.
    bool meet(const Instruction& in, Mask active, Mask on) {
        Mask released = 0;
        park(on, warp.now);
        for (Mask left = on; left;) {
            int leader = lowest(left);
            Mask mask = Thread{warp, in, leader}.u32(0), members = mask & warp.alive;
            if (!(mask & only(leader))) throw Fault{BAD_MASK, leader, mask};
            left &= ~only(leader);
            if (members & ~(on | waiting) || standing_at(warp.now, members) != members) continue;
            for (int lane : Lanes{members}) {
                Mask own = Thread{warp, in, lane}.u32(0);
                if (own != mask) throw Fault{BAD_MASK, lane, own};
            }
            execute(in, members);
            released |= members;
            left &= ~members;
        }
        if (released || !on) warp.counts[warp.now]++;
        if (released == on) return true;
        waiting = (waiting | on) & ~released;
        park(released | (active & ~on), warp.now + 1);
        return false;
    }
};

}  // namespace

// Goes on until each thread has exited or stands at a block barrier, which the next call passes.
extern "C" Problem run_warp(Warp& warp) {
    fenv_t callers;
    fegetenv(&callers);
    fesetenv(FE_DFL_ENV);  // the caller may have subnormals flushed
    Problem problem = NONE;
    try {
        Scheduler(warp).run();
    } catch (const Fault& fault) {
        problem = fault.problem;
        warp.fault_lane = fault.lane;
        warp.fault_detail = fault.detail;
    }
    fesetenv(&callers);
    return problem;
}
