"""The factorised sparse approximate inverse: G lower triangular with G·K·Gᵀ of unit diagonal, P = (GᵀG)⁻¹.

See Kolotilina and Yeremin, "Factorized sparse approximate inverse preconditionings I", SIMAX, 1993.
"""

from typing import Any

import numpy as np
import scipy.sparse

from app.core._native.conditionals import sparse_rows
from app.core.arrays import Floats
from app.core.runtime.parallel import for_each, spans

# A row's regression costs the cube of its length, so long rows keep only their strongest couplings.
_LONGEST_ROW = 48


def fsai(matrix: Any) -> tuple[Any, Floats]:
    """G on the lower pattern of K, a sorted CSR matrix with a unit diagonal; and the conditional variances.

    A variance that is not positive is a failed pivot of a principal submatrix, and leaves its row of G void.
    """
    factor = _strongest(scipy.sparse.tril(matrix, format="csr"))
    variances = np.empty(matrix.shape[0])
    arrays = matrix.indptr, matrix.indices, matrix.data, factor.indptr, factor.indices, factor.data, variances
    for_each(lambda rows: sparse_rows(*arrays, rows.start, rows.stop), spans(len(variances), 4096))
    return factor, variances


def _strongest(lower: Any) -> Any:
    lower.sort_indices()
    for row in np.flatnonzero(np.diff(lower.indptr) > _LONGEST_ROW):
        couplings = lower.data[lower.indptr[row] : lower.indptr[row + 1] - 1]
        couplings[np.argpartition(np.abs(couplings), -_LONGEST_ROW)[: 1 - _LONGEST_ROW]] = 0
    lower.eliminate_zeros()
    return lower
