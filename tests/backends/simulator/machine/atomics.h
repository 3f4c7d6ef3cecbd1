// Atomic updates. Threads take turns here anyway, so each is a plain load and store.
// The operands are base, offset, the old value, and one or two arguments.
#pragma once
#include "memory.h"

template <class Change> void update(Thread t, Change change) {
    uint64_t bytes = t.in.type.bits / 8, old = 0;
    char* cell = Locator(t.warp).locate(t, bytes, true);
    memcpy(&old, cell, bytes);
    uint64_t changed = change(t.in.type.value(old), t.integer(3));
    memcpy(cell, &changed, bytes);
    t[2] = old;
}

OPERATION(atom_add) { update(t, [](Exact old, Exact b) { return old + b; }); }
OPERATION(atom_min) { update(t, [](Exact old, Exact b) { return old < b ? old : b; }); }
OPERATION(atom_max) { update(t, [](Exact old, Exact b) { return old > b ? old : b; }); }
OPERATION(atom_and) { update(t, [](Exact old, Exact b) { return old & b; }); }
OPERATION(atom_or) { update(t, [](Exact old, Exact b) { return old | b; }); }
OPERATION(atom_xor) { update(t, [](Exact old, Exact b) { return old ^ b; }); }
OPERATION(atom_exch) { update(t, [](Exact, Exact b) { return b; }); }
OPERATION(atom_cas) { update(t, [=](Exact old, Exact b) { return old == b ? t[4] : old; }); }

// A GPU flushes single-precision subnormals here if the memory is global. This keeps them.
FLOAT_OPERATION(atom_add) {
    update(t, [](Exact old, Exact b) { return to_bits(from_bits<F>(old) + from_bits<F>(b)); });
}
