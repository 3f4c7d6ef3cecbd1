"""NVIDIA's own tools, for the tests that check against them. Each skips where it is absent."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest


def tool(name):
    path = shutil.which(name)
    if path is None:
        pytest.skip(f"{name} is not on PATH")
    return Path(path)


def cuda_header():
    """cuda.h, from the toolkit that nvcc belongs to."""
    root = tool("nvcc").resolve().parent.parent
    for header in (*root.glob("include/cuda.h"), *root.glob("targets/*/include/cuda.h")):
        return header
    pytest.skip("the toolkit of nvcc has no cuda.h")


def compile_kernels(source, folder):
    """A PTX module for each kernel in the CUDA C source, by name, from a single run of nvcc."""
    (folder / "kernels.cu").write_text(source)
    command = [tool("nvcc"), "-ptx", "-arch=sm_75", "-fmad=false", "kernels.cu"]
    subprocess.run(command, cwd=folder, check=True)
    preamble, *entries = re.split(r"(?=\.visible \.entry )", (folder / "kernels.ptx").read_text())
    return {re.search(r"\.entry (\w+)", entry)[1]: preamble + entry for entry in entries}
