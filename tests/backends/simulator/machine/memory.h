// Loads and stores, each checked against the spans. Their operands are base, offset, values.
#pragma once
#include "warp.h"

constexpr uint64_t FIRST_ADDRESS = 1ull << 58, SPACING = 1ull << 32;  // shared

// A generic address carries its space in the top bits, which are zero for global memory.
// So an access that lacks its cvta, or has one too many, lies in no span.
constexpr int SPACE_SHIFT = 60;
OPERATION(to_generic) { t[0] = t[1] + (uint64_t(t.in.space) << SPACE_SHIFT); }
OPERATION(from_generic) { t[0] = t[1] - (uint64_t(t.in.space) << SPACE_SHIFT); }
OPERATION(isspacep) { t[0] = t[1] >> SPACE_SHIFT == uint64_t(t.in.space); }

// Finds host memory for the threads of one instruction, which mostly use the same span.
class Locator {
    const Span* span;

    bool holds(uint64_t space, uint64_t address, uint64_t bytes) const {
        uint64_t offset = address - span->start;
        return span->space == space && offset < span->size && bytes <= span->size - offset;
    }

    bool find(const Warp& warp, uint64_t space, uint64_t address, uint64_t bytes) {
        // Calls bring many variables, so variables.py numbers their addresses to spare a search.
        uint64_t index = (address - FIRST_ADDRESS) / SPACING;
        if (index < uint64_t(warp.span_count)) {
            span = warp.spans + index;
            return holds(space, address, bytes);
        }
        for (span = warp.spans + warp.span_count; span > warp.spans;) {
            span--;
            if (holds(space, address, bytes)) return true;
        }
        return false;
    }

public:
    explicit Locator(const Warp& warp) : span(warp.spans) {}

    char* locate(Thread t, uint64_t bytes, bool writes) {
        uint64_t given = t[0] + t[1], address = given, space = t.in.space;
        if (space == SHARED) address = uint32_t(given);  // it may come in a 32-bit register
        if (space == GENERIC) {
            space = given >> SPACE_SHIFT;
            address -= space << SPACE_SHIFT;
        }
        if (address & (bytes - 1)) throw Fault{MISALIGNED, t.lane, given};
        if (!holds(space, address, bytes) && !find(t.warp, space, address, bytes))
            throw Fault{OUT_OF_SPAN, t.lane, given};
        if (writes && (space == CONST || space == PARAM)) throw Fault{READ_ONLY, t.lane, given};
        return (char*)(span->host + t.lane * span->stride + (address - span->start));
    }
};

template <class Element, bool writes> void transfer(Warp& warp, const Instruction& in, Mask on) {
    Locator locator(warp);
    for (int lane : Lanes{on}) {
        Thread t{warp, in, lane};
        auto* elements = (Element*)locator.locate(t, in.count * sizeof(Element), writes);
        for (int i = 0; i < in.count; i++) {
            if (writes) elements[i] = t[2 + i];
            else t[2 + i] = in.type.value(elements[i]);  // the register may be wider
        }
    }
}

template <bool writes> void transfer(Warp& warp, const Instruction& in, Mask on) {
    switch (in.type.bits) {
        case 8: return transfer<uint8_t, writes>(warp, in, on);
        case 16: return transfer<uint16_t, writes>(warp, in, on);
        case 32: return transfer<uint32_t, writes>(warp, in, on);
        default: return transfer<uint64_t, writes>(warp, in, on);
    }
}

WARP_OPERATION(ld) { transfer<false>(warp, in, on); }
WARP_OPERATION(st) { transfer<true>(warp, in, on); }
