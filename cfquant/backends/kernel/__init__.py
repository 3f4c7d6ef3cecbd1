"""The CPU back end: the steps of the reference, one sample at a time, in vector instructions.

Vector lanes run across users, so one channel stays in the first-level cache, and a batch of one
is as efficient as a large one.

- `start`, `steps`, `block`, `allocation`, `learned` and `loop` mirror the solver's modules.
- `adjoint` and `learned_adjoint` are their backward passes, which `rewind` runs in order.
- `entries`, `launch`, `evaluation` and `threads` connect all that to tensors.
- `emit`, `lane_types`, `lanes`, `tables` and `jit` teach Numba the vector types. They hold none of
  the algorithm, and the docstring of `tables` is all that a reader of the rest needs.
"""
