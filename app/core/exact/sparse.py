"""Sparse Cholesky factorisation, with its work and memory counted before any is spent."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from app.core.arrays import Floats, Integers
from app.core.estimate import Estimate
from app.core.exact.rounding import PROBES, factorised, failed_pivot, probes
from app.core.loops import elimination
from app.core.loops.fronts import Fronts, Workspace, eliminate
from app.core.parallel import check_time
from app.core.resources import require_memory
from app.core.run import Run
from app.core.tall import inner

_FLOPS_BETWEEN_CHECKS = 2e9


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

    @property
    def bytes(self) -> float:
        return 8.0 * (
            int(self.sizes.max()) ** 2 + self.stack + int(self.sizes.sum()) + (PROBES + 8) * len(self.order)
        )


def analyse(matrix: Any) -> Analysis:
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


def sparse_logdet(run: Run, matrix: Any, analysis: Analysis) -> Estimate:
    require_memory(analysis.bytes, "Factorising this sparse matrix", "Send `rtol`, with no `method`.")
    order, above, largest = analysis.order, analysis.above, int(analysis.sizes.max())
    place, starts, offsets = _inverse(order), _running(analysis.widths), _running(analysis.sizes)
    pattern = matrix.indptr, matrix.indices
    rows = elimination.front_rows(*pattern, order, place, _owners(analysis.widths), above, offsets)
    fronts = Fronts(order, place, starts, above, offsets, rows)
    counters = (np.zeros(size, np.int64) for size in (len(above), 2, len(order), largest))
    work = Workspace(np.empty(largest**2), np.empty(analysis.stack), *counters)

    diagonal = run.operator.diagonal[order] + run.options.shift
    pivots, extra = diagonal.copy(), probes(diagonal)
    run.operator.work.entries += matrix.nnz
    breaks = np.flatnonzero(np.diff(np.cumsum(analysis.flops) // _FLOPS_BETWEEN_CHECKS)) + 1
    for first, stop in itertools.pairwise([0, *breaks, len(above)]):
        check_time()
        if (failed := eliminate(*pattern, matrix.data, pivots, extra, fronts, work, first, stop)) >= 0:
            raise failed_pivot(run, pivots[failed] / diagonal[failed])
    return factorised(run, np.log(pivots), inner(extra, extra))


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
