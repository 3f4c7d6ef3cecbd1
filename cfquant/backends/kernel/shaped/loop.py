"""The two compiled entries. Each runs its stages of a plan on a range of samples."""

from cfquant.backends.kernel.objectives import MAX_MIN
from cfquant.backends.kernel.shaped import precoder, transfer
from cfquant.backends.kernel.shaped.passes import round_precoder
from cfquant.backends.kernel.shaped.scales import update_bits
from cfquant.backends.kernel.shaped.systems import note_grams
from cfquant.backends.kernel.shaped.users import cost_of, update_gains
from cfquant.backends.kernel.shaped.workspace import LAYOUT
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Array, entry
from cfquant.backends.simd.records import at_sample, opener
from cfquant.problem.plan import BITS, FINISH, GAINS, PRECODER, START

SOLVING = START | PRECODER | FINISH
_open = opener(LAYOUT)


@entry
def rounds(words: Array, memory: Array, first: int, last: int) -> None:
    """All but the passes."""
    root = _open(words, memory)
    for s in range(first, last):
        work = at_sample(root, s)
        stages, iterate = work.stages, work.iterate
        transfer.load_limits(work)
        if stages != BITS or work.objective == MAX_MIN:
            transfer.load_channel(work)
        if stages & SOLVING:
            note_grams(work)
        if stages & START:
            precoder.start(work)
        else:
            transfer.load_iterate(work, work.given)
        for t in range(work.rounds):
            if stages & GAINS:
                update_gains(work)
            if stages & PRECODER:
                precoder.settle(work)
                precoder.update_prices(work)
            if stages & BITS:
                update_bits(work)
                work.results.objective.each[t] = cost_of(work, iterate.signal, iterate.disturbance)
        if stages & FINISH:
            update_gains(work)
            precoder.settle(work)
        transfer.store_iterate(work)


@entry
def passes(words: Array, memory: Array, first: int, last: int) -> None:
    """They go on from the results of the `rounds`, if the plan has any of those stages."""
    root = _open(words, memory)
    for s in range(first, last):
        work = at_sample(root, s)
        transfer.load_limits(work)
        transfer.load_channel(work)
        if work.stages:
            transfer.load_iterate(work, work.results)
        else:
            transfer.load_iterate(work, work.given)
        if has(work.given.points):
            transfer.load_rounded(work)
        for t in range(work.passes):
            round_precoder(work, work.passed + t, t == 0 and not has(work.given.points))
        transfer.store_iterate(work)
        transfer.store_rounded(work)
