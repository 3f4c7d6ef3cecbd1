"""HDF5 files, which include MATLAB's v7.3 and NetCDF-4."""

import contextlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cfquant.files.matlab_files import element_name
from cfquant.files.stored import (
    MOST_VARIABLES,
    Stored,
    Variables,
    check_extent,
    from_compound,
    has_two_parts,
    is_numeric,
)


def open_hdf5(path: Path, stack: contextlib.ExitStack) -> Variables:
    """Each numeric dataset. MATLAB's arrays get the names and the axis order that MATLAB shows."""
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    file = stack.enter_context(h5py.File(path, "r"))
    variables: Variables = {}

    def collect(name: str, node: Any, ancestors: tuple[Any, ...]) -> None:
        check_extent(variables, len(ancestors))
        kind = node.attrs.get("MATLAB_class")
        matlab, lineage = from_matlab or kind is not None, (*ancestors, node)
        if node in ancestors or "MATLAB_empty" in node.attrs or kind in (b"char", "char"):
            return
        if isinstance(node, h5py.Group):
            for key in node:
                # Links to other files are not followed, and "#refs#" is reached through cells.
                link = node.get(key, getlink=True)
                if not (isinstance(link, h5py.ExternalLink) or key.startswith("#")) and key in node:
                    child = f"{name}{'.' if matlab else '/'}{key}" if name else key
                    collect(child, node[key], lineage)
        elif not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        elif h5py.check_ref_dtype(node.dtype) and matlab:
            if node.size > MOST_VARIABLES:
                raise ValueError(f"{name} declares {node.size:,} cells")
            references = node[()].T
            for index in np.ndindex(references.shape):
                if kind is None:  # a struct array keeps a list of references for each field
                    struct, _, field = name.rpartition(".")
                    child = f"{element_name(struct, index, references.shape, '()')}.{field}"
                else:
                    child = element_name(name, index, references.shape, "{}")
                collect(child, file[references[index]], lineage)
        elif is_numeric(node.dtype) or has_two_parts(node.dtype):
            variables[name] = _stored(node, matlab)

    collect("", file, ())
    return variables


def _stored(dataset: Any, matlab: bool) -> Stored:
    if matlab:
        array = Stored(dataset.shape[::-1], dataset.dtype, lambda at: dataset[at[::-1]].T, True)
    else:
        array = Stored(dataset.shape, dataset.dtype, lambda at: np.asarray(dataset[at]))
    return from_compound(array) if has_two_parts(dataset.dtype) else array
