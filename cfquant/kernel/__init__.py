"""The CPU back end: the steps of `cfquant.solver`, one sample at a time, in vector instructions.

Vector lanes run across users, so one channel stays in the first-level cache, and a batch of one
is as efficient as a large one. `lane_types`, `lanes` and `tables` teach Numba the vector types. `start`,
`steps`, `block`, `allocation` and `loop` mirror the modules of the same names in the solver, and
`adjoint` runs them backwards. `launch` connects tensors and threads.
"""
