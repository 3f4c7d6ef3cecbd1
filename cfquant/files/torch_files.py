""".pt files, through PyTorch's loader for plain tensors."""

import contextlib
import functools
import pickle
import zipfile
from pathlib import Path

import numpy as np
import torch

from cfquant.files.lazy_array import (
    TEXT,
    Other,
    Stored,
    Variables,
    Window,
    check_extent,
    check_fits_memory,
    in_memory,
)


def open_pt(path: Path, _stack: contextlib.ExitStack) -> Variables:
    """Each tensor, also inside dicts ("a.b") and lists ("a[0]")."""
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(
                path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path)
            )
    except pickle.UnpicklingError as error:
        if "not in the zipfile format" in str(error):
            raise ValueError(
                "it is in the format of PyTorch before 1.6, which this PyTorch cannot open safely; "
                "save it again with torch.save's defaults"
            ) from None
        raise ValueError(
            "it holds Python objects other than tensors (NumPy arrays count), which are never "
            "unpickled; save a tensor or a dict of tensors"
        ) from None
    variables = Variables()

    def collect(name: str, value: object, depth: int) -> None:
        check_extent(variables, depth)
        if isinstance(value, torch.Tensor):
            if value.is_quantized or value.is_nested or value.is_meta:
                variables.others[name or "tensor"] = Other("a special tensor", "save a plain one")
            else:
                variables[name or "tensor"] = _stored(value)
        elif isinstance(value, str):
            variables.others[name] = TEXT
        elif isinstance(value, int | float) and not name.endswith("]") and abs(value) < 2**63:
            variables[name or "number"] = in_memory(np.asarray(value))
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

    @functools.cache
    def dense() -> torch.Tensor:
        if tensor.layout == torch.strided:
            return tensor
        check_fits_memory("a sparse tensor", tensor.shape, dtype.itemsize)
        return tensor.to_dense()

    def read(window: Window) -> np.ndarray:
        return dense()[window].to(dtype).numpy(force=True)

    return Stored(tuple(tensor.shape), torch.empty(0, dtype=dtype).numpy().dtype, read)
