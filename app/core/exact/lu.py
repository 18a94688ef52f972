"""Sparse LU by SuperLU, for what Cholesky cannot take: unsymmetric and complex matrices."""

from typing import Any

import numpy as np
import scipy.sparse.linalg

from app.core.arrays import Floats
from app.core.exact.sparse import Analysis
from app.core.resources import require_memory


def lu_pivots(matrix: Any, analysis: Analysis, *, threshold: float) -> Floats:
    """U's diagonal, in the order found for the symmetric pattern. A `threshold` of 0 never swaps rows."""
    entries = float(np.sum(analysis.widths * (2.0 * analysis.sizes - analysis.widths)))
    # SuperLU holds both factors, and hands out U as a copy.
    require_memory(
        2.5 * (matrix.dtype.itemsize + 4) * entries, "A sparse LU factorisation", "Send a smaller matrix."
    )
    ordered = matrix[analysis.order][:, analysis.order].tocsc()
    options = {"SymmetricMode": True, "Equil": False}
    factors = scipy.sparse.linalg.splu(ordered, permc_spec="NATURAL", diag_pivot_thresh=threshold, options=options)
    pivots: Floats = factors.U.diagonal()
    return pivots
