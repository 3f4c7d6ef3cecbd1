"""Wraps a few lines of PTX into a kernel, for the tests of the simulator and of the driver."""

import numpy as np

from tests.backends.simulator import Kernel


def module(body, variables=""):
    """A kernel whose parameter holds an address and `extra`. Each thread owns a word there.

    The body finds its thread's index in %t, its word's address in %own, and `extra` in %extra.
    """
    return f"""
.version 7.0
.target sm_80
.address_size 64
{variables}
.visible .entry probe(.param .align 8 .b8 words[16])
{{
    .local .align 16 .b8 depot[32];
    .reg .pred %p<4>;
    .reg .b16 %h<4>;
    .reg .b32 %t, %r<4>;
    .reg .b64 %own, %extra, %d<4>;
    ld.param.u64 %own, [words];
    ld.param.u64 %extra, [words+8];
    mov.u32 %t, %tid.x;
    mad.wide.u32 %own, %t, 8, %own;
    {body}
    ret;
}}
"""


def run(body, schedule="lockstep", variables="", extra=0, **options):
    """The words, which start as zeros, after one warp has run the body."""
    words = np.zeros(32, np.uint64)
    memory = [(words.ctypes.data, words.nbytes)]
    kernel = Kernel(module(body, variables))
    kernel.launch(1, 32, [words.ctypes.data, extra], memory, schedule, **options)
    return words.tolist()
