"""Fills the kernel's cache before the tests, so that their workers do not each compile it."""

import sys

import torch

import cfquant

if __name__ == "__main__":
    part = sys.argv[1]  # complex64, complex128 or codec
    channel = torch.ones(2, 2, 2, dtype=getattr(torch, part, torch.complex64), requires_grad=True)
    design = cfquant.BCD(1)(channel, 20, power=1, noise=1)
    if part == "codec":
        cfquant.compress(channel, 9, power=1, noise=1)
        cfquant.compress_band(channel[None], 9, power=1, noise=1)
        cfquant.pack(design)
    else:
        design.objective.sum().backward()
