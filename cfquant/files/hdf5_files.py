"""HDF5 files, which include MATLAB's v7.3, Octave's -hdf5 and NetCDF-4."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.sparse

from cfquant.files import matlab_files, octave_files
from cfquant.files.lazy_array import (
    MOST_VARIABLES,
    TEXT,
    Other,
    Stored,
    Variables,
    check_extent,
    check_fits_memory,
    from_compound,
    from_sparse,
    has_two_parts,
    is_numeric,
    stacked_on_demand,
)
from cfquant.files.matlab_files import element_name
from cfquant.files.names import INDEX
from cfquant.files.netcdf_files import text_of, unpacked

_MOST_VISITED = 64  # a longer cell or struct array is listed by its first element
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_EMPTY = Other("empty")
_LINK = Other("a link that is not followed", "give the file that holds its target")
_RECORDS = Other("records or references", "save each numeric field as a dataset of its own")


class _Elements(NamedTuple):
    """A cell, or one field of a struct array."""

    name: Callable[[tuple[int, ...]], str]  # of the element at an index
    references: np.ndarray
    lineage: tuple[Any, ...]


def open_hdf5(path: Path, stack: contextlib.ExitStack) -> Variables:
    """Each numeric dataset. MATLAB's and Octave's arrays get the names and axes that they show."""
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    file = stack.enter_context(h5py.File(path, "r"))
    walk, variables = _Walk(file, from_matlab), Variables()
    walk.collect(variables, "", file, (), None)
    variables.unlisted = walk.unlisted
    return variables


class _Walk:
    """Visits a file's nodes. `wanted` is None at first, and later a starred name to head for."""

    def __init__(self, file: Any, from_matlab: bool) -> None:
        self.file, self.from_matlab = file, from_matlab
        self.postponed: list[_Elements] = []

    def collect(
        self, into: Variables, name: str, node: Any, ancestors: tuple[Any, ...], wanted: str | None
    ) -> None:
        check_extent(into, len(ancestors))
        marks = set(node.attrs)
        kind = text_of(node.attrs["MATLAB_class"]) if "MATLAB_class" in marks else None
        matlab, lineage = self.from_matlab or kind is not None, (*ancestors, node)
        if node in ancestors:
            return
        if "MATLAB_empty" in marks or kind == "char":
            into.others[name] = TEXT if kind == "char" else _EMPTY
        elif "MATLAB_object_decode" in marks and (
            kind == "function_handle" or not isinstance(node, h5py.Group)
        ):
            into.others[name] = matlab_files.object_of(kind or "unknown")
        elif "MATLAB_sparse" in marks:
            into[name] = _sparse(node)
        elif "OCTAVE_NEW_FORMAT" in marks:
            matlab_files.collect(into, name, octave_files.from_hdf5(node, _stored))
        elif isinstance(node, h5py.Group):
            for key in node:
                child = f"{name}{'.' if matlab else '/'}{key}" if name else key
                # "#refs#" is reached through cells.
                if key.startswith("#") or not _leads_to(child, wanted):
                    continue
                if isinstance(node.get(key, getlink=True), h5py.ExternalLink):
                    into.others[child] = _LINK
                elif key in node:
                    self.collect(into, child, node[key], lineage, wanted)
        elif not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        elif h5py.check_ref_dtype(node.dtype) and matlab:
            self._elements(into, name, node, kind is None, lineage, wanted)
        elif not (is_numeric(node.dtype) or has_two_parts(node.dtype)):
            into.others[name] = TEXT if h5py.check_string_dtype(node.dtype) else _RECORDS
        elif matlab:
            into[name] = _stored(node, True)
        elif not text_of(node.attrs.get("NAME")).startswith(_ONLY_A_DIMENSION):
            array = dataclasses.replace(_stored(node, False), dims=self._dims(node, marks))
            into[name] = unpacked(array, node.attrs.get, "_NCProperties" in self.file.attrs)

    def _dims(self, dataset: Any, marks: set[str]) -> tuple[str, ...]:
        # Through the attributes, since HDF5's own functions for dimensions crash on odd ones.
        names: list[Any] = []
        if "DIMENSION_LABELS" in marks:
            names = list(np.ravel(dataset.attrs["DIMENSION_LABELS"]))
        elif "DIMENSION_LIST" in marks:
            scales = dataset.attrs["DIMENSION_LIST"]
            names = [len(one) and (self.file[one[0]].name or "").split("/")[-1] for one in scales]
        return tuple(map(text_of, names)) if len(names) == dataset.ndim else ()

    def _elements(
        self,
        into: Variables,
        name: str,
        node: Any,
        is_field: bool,
        lineage: tuple[Any, ...],
        wanted: str | None,
    ) -> None:
        if node.size > MOST_VARIABLES:
            raise ValueError(f"{name} declares {node.size:,} cells")
        references = node[()].T
        struct, _, field = name.rpartition(".")

        def named(index: tuple[int, ...]) -> str:
            if is_field:  # a struct array keeps a list of references for each field
                return f"{element_name(struct, index, references.shape, '()')}.{field}"
            return element_name(name, index, references.shape, "{}")

        elements = _Elements(named, references, lineage)
        first, origin = Variables(), (0,) * references.ndim
        is_long = wanted is None and references.size > _MOST_VISITED
        if is_long:
            self._visit(first, elements, origin, "")
        if not is_long or (_EMPTY in first.others.values() and not first):
            for index in np.ndindex(references.shape):
                self._visit(into, elements, index, wanted)
            return
        self.postponed.append(elements)
        head, starred = named(origin), _starred(elements)
        grid = tuple(size for size in references.shape if size > 1)
        for key, array in first.items():
            member = self._member(elements, key.removeprefix(head), array)
            into[starred + key.removeprefix(head)] = stacked_on_demand(array, grid, member)
        into.others |= {starred + key.removeprefix(head): x for key, x in first.others.items()}
        into.notes.append(f"{starred} is listed by its first element")

    def _visit(
        self, into: Variables, elements: _Elements, index: tuple[int, ...], wanted: str | None
    ) -> None:
        node = self.file[elements.references[index]]
        self.collect(into, elements.name(index), node, elements.lineage, wanted)

    def _member(self, elements: _Elements, tail: str, like: Stored) -> Callable[[int], Stored]:
        def member(number: int) -> Stored:
            index = tuple(map(int, np.unravel_index(number, elements.references.shape)))
            found, name = Variables(), elements.name(index) + tail
            self._visit(found, elements, index, INDEX.sub("*", name))
            array = found.get(name)
            if array is None or array.shape != like.shape:
                raise ValueError(f"{name} and the first element differ in shape")
            return array

        return member

    def unlisted(self, name: str) -> Variables:
        """The elements of long cells that `name` may mean, and Octave's datasets as stored."""
        found, wanted = Variables(), INDEX.sub("*", name)
        for elements in self.postponed:
            starred = _starred(elements)
            if not _leads_to(starred, wanted):
                continue
            numbers = re.findall(r"(?<=[({,])(\d+|\*)(?=[)},])", name)
            places = re.findall(r"(?<=[({,])(\d+|\*)(?=[)},])", starred)
            own = iter(asked for asked, at in zip(numbers, places, strict=False) if at == "*")
            ranges = []
            for size in elements.references.shape:
                asked = next(own, "*") if size > 1 else "*"
                ranges.append(range(size) if asked == "*" else range(size)[int(asked) - 1 :][:1])
            for index in itertools.product(*ranges):
                self._visit(found, elements, index, wanted)
        if name.endswith("/value") and self._is_own_dataset(name):
            found[name] = _stored(self.file[name], False)
        return found

    def _is_own_dataset(self, name: str) -> bool:
        node = self.file
        for key in name.split("/"):
            if not isinstance(node, h5py.Group) or not octave_files.has(node, key):
                return False
            node = node[key]
        return isinstance(node, h5py.Dataset)


def _starred(elements: _Elements) -> str:
    """The elements' name, with a star for each of their own indices."""
    name = elements.name((0,) * elements.references.ndim)
    own = list(re.finditer(r"[({][\d,]+[)}]", name))[-1]
    return name[: own.start()] + own[0].replace("1", "*") + name[own.end() :]


def _leads_to(name: str, wanted: str | None) -> bool:
    if not wanted:
        return True
    name, wanted = (re.sub(r"\([\d*,]+\)", "", INDEX.sub("*", one)) for one in (name, wanted))
    return wanted.startswith(name) or name.startswith(wanted + "{")


def _stored(dataset: Any, matlab: bool) -> Stored:
    if matlab:
        array = Stored(
            dataset.shape[::-1], dataset.dtype, lambda at: np.asarray(dataset[at[::-1]]).T, True
        )
    else:
        array = Stored(dataset.shape, dataset.dtype, lambda at: np.asarray(dataset[at]))
    return from_compound(array) if has_two_parts(dataset.dtype) else array


def _sparse(group: Any) -> Stored:
    """MATLAB keeps compressed columns, and leaves out the entries of a matrix of zeros."""
    parts = [key for key in ("data", "ir", "jc") if octave_files.has(group, key)]
    held = {key: _stored(group[key], False).whole().ravel() for key in parts}
    starts = held["jc"].astype(np.int64)
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1)
    check_fits_memory("a column of a sparse matrix", shape[:1], 8)
    entries = held.get("data", np.zeros(0)), held.get("ir", np.zeros(0)).astype(np.int64), starts
    return from_sparse(scipy.sparse.csc_array(entries, shape), matlab=True)
