"""The compiled functions that Python calls, each on a range of samples."""

from typing import Any

import numpy as np

from cfquant.backends.kernel.adjoint import carve_scratch
from cfquant.backends.kernel.loop import Batch, Results, descend, load, store
from cfquant.backends.kernel.rewind import Gradients, rewind, seed_adjoints, store_adjoints
from cfquant.backends.kernel.workspace import (
    Workspace,
    carve_state,
    carve_workspace,
    open_cursor,
    used,
)
from cfquant.core.constants import Guards
from cfquant.simd.jit import Array, entry, source_digest, step


@step
def _run(work: Workspace, batch: Batch, s: int, history: Array, guards: Guards) -> float:
    """Solve sample s. Returns its Btot/N, or NaN if it is bad or overflows."""
    units = load(work, batch, s)
    if np.isnan(units):
        return np.nan
    descend(work, batch, s, units, history, guards)
    for value in history:
        if not np.isfinite(value):
            return np.nan
    return units


def _define(digest: str) -> tuple[Any, Any]:
    # Tables do not own their memory, so the caller does: given too little, an entry does nothing
    # but return the bytes that it needs.

    @entry
    def forward(
        memory: Array, first: int, last: int, batch: Batch, results: Results, guards: Guards
    ) -> int:
        _ = digest
        cursor = np.zeros(1, np.int64)
        open_cursor(cursor, memory)
        work = carve_workspace(cursor, batch, np.intp(0))
        needed = used(cursor, memory)
        for s in range(first, last if needed <= memory.size else first):
            units = _run(work, batch, s, results.objective[s], guards)
            if np.isnan(units):
                results.precoder[s] = results.gain[s] = np.nan
                results.eta[s] = results.objective[s] = np.nan
                results.bits[s] = 0
                memory[:] = 0  # NaN may have reached the padding
            else:
                store(results, work, batch, s, units)
        return needed

    @entry
    def backward(
        memory: Array,
        first: int,
        last: int,
        batch: Batch,
        seeds: Results,
        gradients: Gradients,
        guards: Guards,
    ) -> int:
        _ = digest
        history = np.empty_like(seeds.objective[0])
        cursor = np.zeros(1, np.int64)
        open_cursor(cursor, memory)
        work = carve_workspace(cursor, batch, history.size + 1)
        bar, scratch = carve_state(cursor, batch), carve_scratch(cursor, batch.channel)
        needed = used(cursor, memory)
        for s in range(first, last if needed <= memory.size else first):
            units = _run(work, batch, s, history, guards)
            if not np.isnan(units):
                seed_adjoints(gradients, bar, work.state, seeds, batch, s)
                rewind(gradients, bar, work, scratch, batch, s, units, seeds.objective[s], guards)
                store_adjoints(gradients, bar, work, scratch, batch, s)
            if not np.isfinite(units + gradients.power[s] + gradients.noise[s]):
                memory[:] = 0  # NaN must not reach the next sample through the padding
        return needed

    return forward, backward


forward, backward = _define(source_digest())
