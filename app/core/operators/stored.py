"""Matrices given entry by entry."""

from typing import Any

import numpy as np
import scipy.sparse

from app.core import cost_model
from app.core._native.blocks import sparse_product
from app.core.arrays import Floats, real_array, row_spans
from app.core.block_algebra import times
from app.core.operators.base import Operator
from app.core.operators.pattern import Pattern
from app.core.operators.screening import screen
from app.core.runtime.parallel import for_each
from app.core.storage import Storage, storage_of
from app.errors import InputError


class StoredOperator(Operator):
    def __init__(self, matrix: Any, shift: float | Floats, storage: Storage) -> None:
        self.storage = storage
        screened = screen(matrix, matrix.diagonal(), shift, storage.error)
        self.matrix, self.semidefinite, self.off_diagonal_sums, self.displacement_error = screened
        super().__init__(self.matrix.diagonal())

    def _read(self, row: int, column: int, out: Floats) -> None:
        part = self.matrix[row : row + out.shape[0], column : column + out.shape[1]]
        out[:] = part.toarray() if scipy.sparse.issparse(part) else part


class DenseOperator(StoredOperator):
    def __init__(self, matrix: Floats, shift: float | Floats) -> None:
        matrix = np.ascontiguousarray(real_array(matrix))
        super().__init__(matrix, shift, storage_of(matrix))

    def _multiply(self, block: Floats) -> Floats:
        return times(self.matrix, block)


class SparseOperator(StoredOperator):
    def __init__(
        self,
        matrix: Any,
        shift: float | Floats,
        storage: Storage | None = None,
        pattern: Pattern | None = None,
        *,
        is_canonical: bool = False,
    ) -> None:
        """`storage` and `pattern` are those of another matrix, from which this one was computed.

        One that `is_canonical` is taken as it is, with any stored zeros. It must be exactly symmetric.
        """
        matrix = matrix if is_canonical else canonical(matrix)
        super().__init__(matrix, shift, storage or storage_of(matrix.data))
        self.pattern = pattern or Pattern(self.matrix)

    @property
    def product_seconds(self) -> float:
        return cost_model.sparse_step(self.n, self.matrix.nnz)

    def _multiply(self, block: Floats) -> Floats:
        return sparse_times(self.matrix, block)


class UnsymmetricOperator(Operator):
    """A sparse H for LU alone. `pattern` is that of |H| + |Hᵀ|, and `condition` about that of H + shift·I."""

    def __init__(self, matrix: Any, storage: Storage, pattern: Pattern, condition: float) -> None:
        super().__init__(matrix.diagonal())
        self.matrix, self.storage, self.pattern, self.condition = matrix, storage, pattern, condition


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
