"""Multifrontal Cholesky factorisation (Duff and Reid, 1983) that keeps the pivots alone."""

import itertools

import numpy as np
import scipy.sparse

from app.core import cost_model
from app.core._native.fronts import Workspace, eliminate
from app.core.block_algebra import inner
from app.core.interface.estimate import Estimate
from app.core.krylov.traces import exact_derivative
from app.core.operators.shifted import Shifted
from app.core.operators.stored import SparseOperator
from app.core.request import Request
from app.core.runtime.clock import check_time
from app.core.solvers.base import ExactFactorization, Forecast, Solution, Solver, Traces
from app.core.solvers.rounding import PROBES, factorised, failed_pivot, probes
from app.core.solvers.sparse_lu import lu_forecast, lu_pivots

_FLOPS_BETWEEN_CHECKS = 2e9


class _Factorization(ExactFactorization):
    def _factorise(self) -> Estimate:
        H = _sparse(self.K)
        matrix, analysis = H.matrix, H.pattern.analyse()
        fronts, count, largest = analysis.fronts(matrix), len(analysis.above), int(analysis.sizes.max())
        counters = (np.zeros(size, np.int64) for size in (count, 2, H.n, largest))
        work = Workspace(np.empty(largest**2), np.empty(analysis.stack), *counters)

        diagonal = self.K.diagonal[analysis.order]
        arrays, pivots, extra = (matrix.indptr, matrix.indices, matrix.data), diagonal.copy(), probes(diagonal)
        H.work.entries += matrix.nnz
        breaks = np.flatnonzero(np.diff(np.cumsum(analysis.flops) // _FLOPS_BETWEEN_CHECKS)) + 1
        for first, stop in itertools.pairwise([0, *breaks, count]):
            check_time()
            if (failed := eliminate(*arrays, pivots, extra, fronts, work, first, stop)) >= 0:
                raise failed_pivot(self.K, pivots[failed] / diagonal[failed])
        return factorised(self.K, np.log(pivots), inner(extra, extra))

    def traces(self, solution: Solution | None) -> Traces:
        """trace K⁻¹ = Im log det(K + i·h·I) / h for a tiny h: the complex step (Squire and Trapp, 1998)."""
        H, diagonal = _sparse(self.K), self.K.diagonal
        # Scaled to a unit diagonal, so that the imaginary parts cannot underflow.
        scaling = scipy.sparse.diags_array(diagonal**-0.5)
        shifts = scipy.sparse.diags_array(self.K.noise / diagonal + 1e-30j * (diagonal.min() / diagonal))
        pivots = lu_pivots(scaling @ H.matrix @ scaling + shifts, H.pattern.analyse(), threshold=0.0)
        trace = float(np.sum(pivots.imag / pivots.real) * 1e30 / diagonal.min())
        return Traces(exact_derivative(trace, self.logdet.eigenvalue_error * trace))


class SparseCholesky(Solver):
    name, factorization = "sparse Cholesky", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        if not isinstance(K.operator, SparseOperator) or K.n <= cost_model.SMALL_SPARSE or request.y is not None:
            return None
        if (analysis := K.operator.pattern.analysis) is None:
            analysing, flops = K.operator.pattern.guess
            for_gradient = cost_model.sparse_lu(flops, 0, is_complex=True) if request.gradient else 0.0
            return Forecast(cost_model.sparse_cholesky(flops, 0) + for_gradient, analysis=analysing)
        sizes = analysis.sizes.astype(np.float64)
        seconds = cost_model.sparse_cholesky(float(analysis.flops.sum()), float(sizes @ sizes))
        needed = 8.0 * float(sizes.max() ** 2 + analysis.stack + sizes.sum() + (PROBES + 8) * K.n)
        lu = lu_forecast(analysis, is_complex=True) if request.gradient else Forecast(0.0)
        return Forecast(seconds + lu.seconds, max(needed, lu.bytes))

    def analyse(self, K: Shifted) -> None:
        _sparse(K).pattern.analyse()


def _sparse(K: Shifted) -> SparseOperator:
    assert isinstance(K.operator, SparseOperator)
    return K.operator
