""".npz files: SciPy's sparse matrices in every layout, and NumPy's named arrays.

SciPy's `load_npz` trusts the indices it finds, so the arrays are read one by one and checked here.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.arrays import NUMERIC_KINDS, Variable, check_shape, pick_variable
from app.inputs.entries import assemble, expand_pointers, real_part
from app.inputs.formats import npy
from app.inputs.loose_entries import loose_entries, refuse_table_fields
from app.inputs.packing import zip_member
from app.inputs.reading import ENTRY_FIELDS, Choices, Format, Loaded, Matrix, Points, loaded_matrix
from app.inputs.source import Source
from app.inputs.text import quote
from app.inputs.variables import points_of

Triplets = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]

_BY_ROWS = Notice(
    "layout_assumed",
    "The file does not say its layout, and was read as CSR. If it is CSC, the matrix was transposed: save it with "
    "scipy.sparse.save_npz.",
)


class _Arrays:
    def __init__(self, source: Source) -> None:
        assert source.zip is not None
        self._source = source
        self.entries = {info.filename.removesuffix(".npy"): info for info in source.zip.infolist()}
        self.sparse = {"format", "shape", "data"} <= self.entries.keys()

    def source(self, name: str) -> Source:
        if name not in self.entries:
            raise _malformed(f"it has no array `{name}`")
        return zip_member(self._source, self.entries[name])

    def load(self, name: str, dimensions: int, kinds: str = "iu") -> NDArray[Any]:
        shape, dtype = npy.describe(source := self.source(name))
        # `indptr` has one item more than the matrix has rows, which are limited apart.
        if name != "indptr":
            entries = shape[-1] if name == "coords" and shape else math.prod(shape)
            source.limits.check_entries(entries, "The declared number of entries")
        if not dtype.hasobject and (len(shape) != dimensions or dtype.kind not in kinds):
            raise _malformed(f"`{name}` is of shape {shape} and type {dtype.name}")
        return npy.load(source)

    def values(self, dimensions: int) -> NDArray[Any]:
        return real_part(self.load("data", dimensions, NUMERIC_KINDS))

    def array(self, name: str) -> NDArray[Any]:
        return npy.load(self.source(name))

    @cached_property
    def described(self) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
        return {name: npy.describe(self.source(name)) for name in self.entries}

    def variables(self) -> dict[str, Variable]:
        described = self.described
        # Pickled arrays are listed only where there is nothing else, to be refused by name.
        usable = [name for name, (_, dtype) in described.items() if dtype.kind in NUMERIC_KINDS + "VM"]
        return {name: Variable(described[name][0]) for name in usable or described}


def _recognise(source: Source) -> bool:
    names = source.zip.namelist() if source.zip else []
    return bool(names) and all(name.endswith(".npy") and "/" not in name for name in names)


def _read_points(source: Source, choices: Choices) -> Loaded[Points]:
    arrays = _Arrays(source)
    if arrays.sparse:
        check_shape(Variable((), sparse=True), "points", source.limits)
    return points_of(arrays.variables(), arrays.array, choices, source.limits, "npz")


def _read_matrix(source: Source, choices: Choices) -> Loaded[Matrix]:
    arrays = _Arrays(source)
    by_hand = arrays.entries.keys() == {"data", "indices", "indptr", "shape"}
    if not (arrays.sparse or by_hand):
        variables = {name: Variable(shape) for name, (shape, _) in arrays.described.items()}
        if listed := loose_entries(variables, arrays.array, choices, source.limits, "npz"):
            return listed
        name = pick_variable(arrays.variables(), "matrix", choices.variable)
        return npy.read_matrix(arrays.source(name), choices, "npz", variable=name)
    if choices.variable is not None:
        raise InputError("invalid_request", "The .npz file holds one sparse matrix. Leave out `variable`.")
    refuse_table_fields(choices)
    shape = tuple(arrays.load("shape", 1)[:32].tolist())
    check_shape(Variable(shape, sparse=True), "matrix", source.limits)
    stated = np.array("csr") if by_hand else arrays.load("format", 0, "SU")
    layout = stated.tobytes().replace(b"\0", b"").decode("latin-1")
    if layout not in _LAYOUTS:
        raise _malformed(f"its layout is {quote(layout)}, not one of {', '.join(_LAYOUTS)}")
    row, col, data = _LAYOUTS[layout](arrays, shape[0])
    matrix = assemble(shape[0], row, col, data, index_base=0, triangle=choices.triangle, limits=source.limits)
    return loaded_matrix(matrix, "npz", len(data), [_BY_ROWS] * by_hand)


def _csr(arrays: _Arrays, n: int) -> Triplets:
    indices = arrays.load("indices", 1)
    rows = expand_pointers(arrays.load("indptr", 1), n, len(indices), 0, "`indptr`")
    return rows, indices, arrays.values(1)


def _csc(arrays: _Arrays, n: int) -> Triplets:
    col, row, data = _csr(arrays, n)
    return row, col, data


def _coo(arrays: _Arrays, _: int) -> Triplets:
    if "coords" not in arrays.entries:
        return arrays.load("row", 1), arrays.load("col", 1), arrays.values(1)
    if len(coords := arrays.load("coords", 2)) != 2:
        raise _malformed(f"`coords` has {len(coords)} rows")
    return coords[0], coords[1], arrays.values(1)


def _bsr(arrays: _Arrays, n: int) -> Triplets:
    blocks, indices = arrays.values(3), arrays.load("indices", 1)
    count, height, width = blocks.shape
    if not (height and width) or n % height or n % width or count != len(indices):
        raise _malformed(f"{count:,} blocks of {height}×{width} do not fit its size and {len(indices):,} indices")
    if count and not 0 <= int(indices.min()) <= int(indices.max()) < n // width:
        raise _malformed(f"a block's index is outside 0 to {n // width - 1:,}")
    tops = expand_pointers(arrays.load("indptr", 1), n // height, count, 0, "`indptr`")
    row = tops[:, None, None] * height + np.arange(height)[:, None]
    col = indices.astype(np.int64)[:, None, None] * width + np.arange(width)
    return np.broadcast_to(row, blocks.shape).ravel(), np.broadcast_to(col, blocks.shape).ravel(), blocks.ravel()


def _dia(arrays: _Arrays, n: int) -> Triplets:
    """Row k of `data` holds the entry (j − offsets[k], j) at place j. Places outside the matrix are padding."""
    diagonals, offsets = arrays.values(2)[:, :n], arrays.load("offsets", 1)
    if len(diagonals) != len(offsets):
        raise _malformed(f"it has {len(diagonals):,} diagonals and {len(offsets):,} offsets")
    col = np.arange(diagonals.shape[1])
    row = col - offsets.astype(np.float64)[:, None]
    inside = (row >= 0) & (row < n)
    return row[inside], np.broadcast_to(col, row.shape)[inside], diagonals[inside]


_LAYOUTS: dict[str, Callable[[_Arrays, int], Triplets]] = {
    "csr": _csr,
    "csc": _csc,
    "coo": _coo,
    "bsr": _bsr,
    "dia": _dia,
}


def _malformed(fault: str) -> InputError:
    return InputError(
        "corrupt_file", f"The sparse .npz file is malformed: {fault}. Save it again with scipy.sparse.save_npz."
    )


FORMAT = Format("an .npz file", _recognise, _read_matrix, _read_points, frozenset({"variable", *ENTRY_FIELDS}))
