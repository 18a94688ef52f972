"""The symbolic analysis of a sparse matrix: its ordering, and the supernodes of its Cholesky factor.

See Davis, Direct Methods for Sparse Linear Systems, SIAM, 2006, chapters 4 and 7.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from app.core import cost_model
from app.core._native import elimination
from app.core._native.fronts import Fronts
from app.core.arrays import Floats, Integers
from app.core.runtime.resources import require_memory


@dataclass(frozen=True)
class Analysis:
    """What factorising a matrix of this pattern will take. All but `order` have one entry a supernode."""

    order: Integers
    widths: Integers
    sizes: Integers
    above: Integers
    stack: int

    @property
    def flops(self) -> Floats:
        sizes = self.sizes.astype(np.float64)
        return (sizes**3 - (sizes - self.widths) ** 3) / 3

    def fronts(self, matrix: Any) -> Fronts:
        place, offsets = _inverse(self.order), _running(self.sizes)
        pattern, owners = (matrix.indptr, matrix.indices), _owners(self.widths)
        rows = elimination.front_rows(*pattern, self.order, place, owners, self.above, offsets)
        return Fronts(self.order, place, _running(self.widths), self.above, offsets, rows)


class Pattern:
    """The pattern of a symmetric CSR matrix. It is analysed at most once, for any shift or scaling of that."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self.analysis: Analysis | None = None

    @cached_property
    def guess(self) -> tuple[float, float]:
        """The seconds that an analysis would take, and a guess at the flops of the factorisation.

        A level of a breadth-first search is a separator, so its width predicts the largest front. That is about
        right for meshes. For trees and other graphs with far smaller separators it is much too high.
        """
        matrix = self._matrix
        widths = elimination.level_widths(matrix.indptr, matrix.indices).astype(float)
        flops = min(30 * float(np.sum(widths**3)), len(widths) ** 3 / 3)
        return cost_model.ordering(matrix.nnz, float(np.sum(widths**2))), flops

    def analyse(self) -> Analysis:
        self.analysis = self.analysis or _analyse(self._matrix)
        return self.analysis


def _analyse(matrix: Any) -> Analysis:
    needed = 40.0 * matrix.nnz + 250.0 * matrix.shape[0]
    require_memory(needed, "Ordering this sparse matrix", "Allow the service more memory.")
    pattern, order = (matrix.indptr, matrix.indices), _minimum_degree(matrix)
    parent = elimination.elimination_tree(*pattern, order, _inverse(order))
    number = elimination.postorder(parent)
    order, parent = order[_inverse(number)], np.append(number, -1)[parent[_inverse(number)]]
    counts = elimination.column_counts(*pattern, order, _inverse(order), parent)
    starts = elimination.supernodes(parent, counts)
    widths, lasts = np.diff(starts), starts[1:] - 1
    above = np.append(_owners(widths), -1)[parent[lasts]]
    below = counts[lasts] - 1
    return Analysis(order, widths, widths + below, above, elimination.stack_peak(above, below * (below + 1) // 2))


def _minimum_degree(matrix: Any) -> Integers:
    """SuperLU's multiple minimum degree order.

    SciPy hands it out only with a factorisation, so ask for one that does nothing: incomplete, of a
    triangular matrix, dropping every entry. Nearly full rows would make the search quadratic; they go last.
    """
    n = matrix.shape[0]
    full = np.diff(matrix.indptr) > max(16, 10 * math.sqrt(n))
    kept = np.flatnonzero(~full)
    if len(kept):
        half = scipy.sparse.tril(matrix[kept][:, kept] if full.any() else matrix, -1, format="csr")
        half.data[:] = 1e-6
        triangle = (half + scipy.sparse.eye_array(len(kept), format="csr")).T
        factors = scipy.sparse.linalg.spilu(
            triangle,
            drop_tol=0.5,
            fill_factor=2,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False},
        )
        kept = kept[_inverse(factors.perm_c)]
    return np.concatenate([kept, np.flatnonzero(full)])


def _inverse(permutation: Integers) -> Integers:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _owners(widths: Integers) -> Integers:
    return np.repeat(np.arange(len(widths)), widths)


def _running(counts: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(counts)])
