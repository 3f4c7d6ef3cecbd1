"""Writes MATLAB's v7.3 layout, as its documentation and real files show it."""

import h5py
import numpy as np


def save(path, variables):
    """Arrays, dicts (structs), lists (cells) and tuples of dicts (struct arrays)."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with open(path, "rb+") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            _put(node, key, item)
    elif isinstance(value, tuple):
        node, kind = group.create_group(name), "struct"
        for key in value[0]:
            _references(node, key, [element[key] for element in value])
    elif isinstance(value, list):
        node, kind = _references(group, name, value), "cell"
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
    else:
        value = np.atleast_2d(value)
        while value.ndim > 2 and value.shape[-1] == 1:
            value = value[..., 0]
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        node, kind = group.create_dataset(name, data=value.T, compression="gzip"), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _references(group, name, items):
    store = group.file.require_group("#refs#")
    references = [[_put(store, str(len(store)), item).ref] for item in items]
    return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
