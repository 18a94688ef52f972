"""The lists of a validated JSON request, as points or a matrix."""

from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from app.errors import InputError
from app.inputs.entries import Triangle, assemble, check_size, check_square, mirror_dense
from app.inputs.limits import Limits
from app.inputs.request_models import CompressedMatrix, CooMatrix, DenseMatrix, JsonMatrix


def points_from_json(points: list[list[float]] | list[float], limits: Limits) -> NDArray[np.float64]:
    """The n×d array of these rows; a flat list is one column."""
    limits.check("max_n", len(points), "The number of points")
    if not isinstance(points[0], list):
        return np.array(points, dtype=np.float64)[:, None]
    limits.check("max_dimension", len(points[0]), "The number of columns of `points`")
    return _table(points, "points", limits)


def matrix_from_json(
    matrix: JsonMatrix, triangle: Triangle | None, limits: Limits
) -> NDArray[np.float64] | sparse.csr_array:
    """The whole matrix, mirrored if only a triangle is stored."""
    if isinstance(matrix, DenseMatrix):
        check_size(len(matrix.data), limits)
        array = _table(matrix.data, "matrix.data", limits)
        check_square(*array.shape)
        return mirror_dense(array, triangle)
    check_size(matrix.n, limits)
    if isinstance(matrix, CooMatrix):
        row, col = _integers(matrix.row), _integers(matrix.col)
    else:
        outer, inner = _expand_indptr(matrix), _integers(matrix.indices)
        row, col = (outer, inner) if matrix.format == "csr" else (inner, outer)
    return assemble(matrix.n, row, col, matrix.data, index_base=matrix.index_base, triangle=triangle, limits=limits)


def _table(rows: list[list[float]], place: str, limits: Limits) -> NDArray[np.float64]:
    width = len(rows[0])
    if len(set(map(len, rows))) > 1:
        k = next(k for k, row in enumerate(rows) if len(row) != width)
        raise InputError(
            "invalid_request",
            f"`{place}[{k}]` has length {len(rows[k])}, but `{place}[0]` has length {width}. "
            "Send rows of equal length.",
        )
    limits.check("max_entries", len(rows) * width, f"The number of entries of `{place}`")
    return np.fromiter(chain.from_iterable(rows), np.float64, len(rows) * width).reshape(-1, width)


def _integers(values: list[float]) -> NDArray[Any]:
    """As integers if they all are; otherwise as given, for the range checks to name the bad one."""
    given = np.array(values, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        whole = given.astype(np.int64)
    return whole if np.array_equal(whole, given) else given


def _expand_indptr(matrix: CompressedMatrix) -> NDArray[np.int64]:
    """The row (csr) or column (csc) of each value. SciPy would read out of bounds on a broken `indptr`."""
    indptr, base, count = np.array(matrix.indptr), matrix.index_base, len(matrix.data)
    if len(matrix.indices) != count:
        raise InputError(
            "length_mismatch",
            f"`matrix.indices` has length {len(matrix.indices):,} and `matrix.data` has length {count:,}. "
            "Send one index for every value.",
        )
    if len(indptr) != matrix.n + 1:
        fault = f"has length {len(indptr):,}"
    elif indptr[0] != base:
        fault = f"starts at {indptr[0]:.16g} while `index_base` is {base}"
    elif (bad := (indptr[1:] < indptr[:-1]) | (indptr[1:] % 1 != 0)).any():
        k = int(np.argmax(bad)) + 1
        fault = f"goes from {indptr[k - 1]:.16g} to {indptr[k]:.16g} at position {k}"
    elif indptr[-1] != count + base:
        fault = f"ends at {indptr[-1]:.16g}"
    else:
        return np.repeat(np.arange(base, matrix.n + base), np.diff(indptr).astype(np.int64))
    raise InputError(
        "invalid_indptr",
        f"`matrix.indptr` {fault}. Send n + 1 = {matrix.n + 1:,} whole numbers that never decrease, "
        f"from `index_base` ({base}) to that plus the number of values ({count + base:,}).",
    )
