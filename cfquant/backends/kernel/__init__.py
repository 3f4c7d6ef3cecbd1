"""The compiled back end: the steps of the reference, one sample at a time, in `simd`.

Lanes run across users, so one channel stays in the first-level cache, and a batch of one is as
efficient as a large one. Read `workspace` and `loop` first. Each step lies beside its adjoint, in a
file named as in the reference. docs/internals.md derives the adjoints.

The adjoint of a complex x is ∂loss/∂Re x + i·∂loss/∂Im x, as in PyTorch. `work.grad` holds those of
the iterate, and `work.d_problem` those of the problem. Elsewhere `d_x` is that of x. An adjoint
step uses up the adjoints of what its step wrote, and adds to those of what it read.
"""
