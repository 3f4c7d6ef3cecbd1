""".pt files, through PyTorch's loader for plain tensors."""

import contextlib
import pickle
import zipfile
from pathlib import Path

import numpy as np
import torch

from cfquant.files.stored import Stored, Variables, Window, check_extent


def open_pt(path: Path, _stack: contextlib.ExitStack) -> Variables:
    """Each tensor, also inside dicts ("a.b") and lists ("a[0]")."""
    try:
        content = torch.load(
            path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path)
        )
    except pickle.UnpicklingError:
        raise ValueError(
            "it holds Python objects other than tensors (NumPy arrays count), which are never "
            "unpickled; save a tensor or a dict of tensors"
        ) from None
    variables: Variables = {}

    def collect(name: str, value: object, depth: int) -> None:
        check_extent(variables, depth)
        if isinstance(value, torch.Tensor) and value.layout == torch.strided:
            variables[name or "tensor"] = _stored(value)
        elif isinstance(value, dict):
            for key, item in value.items():
                collect(f"{name}.{key}" if name else str(key), item, depth + 1)
        elif isinstance(value, list | tuple):
            for index, item in enumerate(value):
                collect(f"{name or 'list'}[{index}]", item, depth + 1)

    collect("", content, 0)
    return variables


def _stored(tensor: torch.Tensor) -> Stored:
    wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
    dtype = wider.get(tensor.dtype, tensor.dtype)

    def read(window: Window) -> np.ndarray:
        return tensor[window].to(dtype).numpy(force=True)

    return Stored(tuple(tensor.shape), torch.empty(0, dtype=dtype).numpy().dtype, read)
