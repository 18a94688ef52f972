"""Matrices given entry by entry."""

from typing import Any

import numpy as np
import scipy.sparse

from app.core.arrays import Floats, row_spans
from app.core.loops.blocks import sparse_product
from app.core.operators.base import Operator
from app.core.operators.screening import screen
from app.core.operators.storage import Storage, storage_of
from app.core.parallel import for_each
from app.core.tall import times
from app.errors import InputError


class DenseOperator(Operator):
    def __init__(self, matrix: Floats, shift: float) -> None:
        matrix = np.ascontiguousarray(matrix, dtype=np.float64)
        self.storage = storage_of(matrix)
        self.matrix, self.semidefinite, _ = screen(matrix, matrix.diagonal(), shift)
        super().__init__(self.matrix.diagonal())

    def _multiply(self, block: Floats) -> Floats:
        return times(self.matrix, block)

    def _read(self, row: int, column: int, out: Floats) -> None:
        out[:] = self.matrix[row : row + out.shape[0], column : column + out.shape[1]]


class SparseOperator(Operator):
    def __init__(self, matrix: Any, shift: float, storage: Storage | None = None) -> None:
        """`storage` is that of another matrix, from which this one was computed."""
        matrix = canonical(matrix)
        self.storage = storage or storage_of(matrix.data)
        diagonal = matrix.diagonal()
        self.matrix, self.semidefinite, self.off_diagonal_sums = screen(matrix, diagonal, shift)
        super().__init__(diagonal)

    def _multiply(self, block: Floats) -> Floats:
        return sparse_times(self.matrix, block)

    def _read(self, row: int, column: int, out: Floats) -> None:
        out[:] = self.matrix[row : row + out.shape[0], column : column + out.shape[1]].toarray()


def sparse_times(matrix: Any, block: Floats) -> Floats:
    """A CSR matrix times a C-contiguous block of the same float type, on all threads."""
    out = np.empty_like(block)
    width = block.shape[1] * (1 + matrix.nnz // (4 * len(block)))
    for_each(
        lambda rows: sparse_product(matrix.indptr, matrix.indices, matrix.data, block, out, rows.start, rows.stop),
        row_spans(len(block), width),
    )
    return out


def canonical(matrix: Any) -> Any:
    """A float64 CSR matrix with 32-bit indices where they fit, no repeated entries and no stored zeros."""
    try:
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        result = scipy.sparse.csr_array(matrix, dtype=np.float64)
    except ValueError as error:
        raise InputError("invalid_matrix", f"The sparse matrix is malformed: {error}. Build it again.") from None
    parts = result.data, result.indices, result.indptr
    # The caller's arrays are shared if they will do as they are, and never changed.
    if not (result.has_canonical_format and result.data.all() and all(part.flags.carray for part in parts)):
        result = result.copy()
        result.sum_duplicates()
        result.eliminate_zeros()
    if result.nnz < 2**31:
        result.indices, result.indptr = scipy.sparse.safely_cast_index_arrays(result, np.int32)
    return result
