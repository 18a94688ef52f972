"""The lists of a validated JSON request, as points or a matrix."""

from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError
from app.inputs.entries import Triangle, assemble, check_size, check_square, expand_pointers, mirror_dense
from app.inputs.limits import Limits
from app.inputs.reading import Column, Input, Loaded, Matrix, Points, loaded_matrix
from app.inputs.request.parts import CompressedMatrix, CooMatrix, DenseMatrix, JsonMatrix


def points_from_json(points: list[list[float]] | list[float], limits: Limits) -> Loaded[Points]:
    """The n×d array of these rows; a flat list is one column."""
    limits.check("max_n", len(points), "The number of points")
    if isinstance(points[0], list):
        limits.check("max_dimension", len(points[0]), "The number of columns of `points`")
        array = _table(points, "points", limits)
    else:
        array = np.array(points, dtype=np.float64)[:, None]
    columns = tuple(Column(k, None) for k in range(array.shape[1]))
    return Loaded(array, Input(kind="points", format="json", n=len(array), columns=columns, rows_dropped=0))


def matrix_from_json(matrix: JsonMatrix, triangle: Triangle | None, limits: Limits) -> Loaded[Matrix]:
    """The whole matrix, mirrored if only a triangle is stored."""
    if isinstance(matrix, DenseMatrix):
        check_size(len(matrix.data), limits)
        array = _table(matrix.data, "matrix.data", limits)
        check_square(*array.shape)
        return loaded_matrix(mirror_dense(array, triangle), "json", array.size)
    check_size(matrix.n, limits)
    if isinstance(matrix, CooMatrix):
        row, col = _integers(matrix.row), _integers(matrix.col)
    else:
        outer, inner = _expand_indptr(matrix), _integers(matrix.indices)
        row, col = (outer, inner) if matrix.format == "csr" else (inner, outer)
    whole = assemble(
        matrix.n, row, col, matrix.data, index_base=matrix.index_base, triangle=triangle, limits=limits
    )
    return loaded_matrix(whole, "json", len(matrix.data))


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


def _expand_indptr(matrix: CompressedMatrix) -> NDArray[Any]:
    count = len(matrix.data)
    if len(matrix.indices) != count:
        raise InputError(
            "length_mismatch",
            f"`matrix.indices` has length {len(matrix.indices):,} and `matrix.data` has length {count:,}. "
            "Send one index for every value.",
        )
    return expand_pointers(matrix.indptr, matrix.n, count, matrix.index_base, "`matrix.indptr`")
