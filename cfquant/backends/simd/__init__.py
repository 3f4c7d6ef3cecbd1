"""The vector layer: what kernel code is written in. It holds none of the algorithm.

Kernel code is Python that Numba types and LLVM compiles. It works on one sample at a time, with
*lanes* across one axis. On a CPU the lanes are a vector register, and on a GPU they are threads.

    for k in tiles(precoder):            # k = 0, 16, 32, … if there are 16 lanes
        precoder[l, n, k] *= 2           # the entries k, k + 1, … of a row, at once
    total(abs2(precoder[l, n, 0]))       # one number, the same in all lanes

| module | holds |
|---|---|
| `lanes`, `across` | functions within each lane, and across the lanes |
| `tables`, `buffers` | the kernel's own padded arrays, and the caller's tensors |
| `layout`, `records` | how a workspace is declared, and how kernel code sees it |
| `loops` | loops that are unrolled when their length is a constant |
| `jit`, `cache`, `threads` | compiling and running on a CPU; `cuda` does that for a GPU |
| `emit`, `lane_types`, `targets` | the LLVM instructions and Numba types underneath |

Branch only on numbers, never on lanes, so that the threads of a sample stay together.
"""
