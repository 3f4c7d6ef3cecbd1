"""NVIDIA's own tools, for the tests that check against them. Each skips where it is absent."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ENTRY = re.compile(r"\.visible \.entry (\w+).*?\n\n\}\n", re.S)


def tool(name):
    """From the toolkit in CUDA_HOME, or else from PATH."""
    home = os.environ.get("CUDA_HOME")
    path = (home and shutil.which(name, path=Path(home, "bin"))) or shutil.which(name)
    if path is None:
        pytest.skip(f"{name} is neither in CUDA_HOME nor on PATH")
    return Path(path)


def cuda_header():
    """cuda.h, from where nvcc finds it. Asking works even if nvcc is a wrapper script."""
    command = [tool("nvcc"), "-M", "-x", "cu", "--pre-include", "cuda.h", os.devnull]
    listing = subprocess.run(command, capture_output=True, text=True).stdout
    if not (header := re.search(r"\S+/cuda\.h\b", listing)):
        pytest.skip("the toolkit of nvcc has no cuda.h")
    return Path(header[0])


def compile_kernels(source, folder):
    """A PTX module for each kernel in the CUDA C source, by name, from a single run of nvcc."""
    (folder / "kernels.cu").write_text(source)
    command = [tool("nvcc"), "-ptx", "-arch=sm_80", "-fmad=false", "kernels.cu"]
    subprocess.run(command, cwd=folder, check=True)
    ptx = (folder / "kernels.ptx").read_text()
    rest = ENTRY.sub("", ptx)  # the variables and functions, which any entry may use
    return {entry[1]: rest + entry[0] for entry in ENTRY.finditer(ptx)}
