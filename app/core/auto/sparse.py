"""Sparse matrices: factorise where the fill is small, else FSAI-preconditioned quadrature."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from app.core import costs
from app.core.arrays import EPS, Floats, eps_of
from app.core.auto.refine import Refinement, with_float64_fallback
from app.core.estimators.float32 import ProductError, RowSample, preconditioner_rounding
from app.core.estimators.rademacher import RademacherSampler, System
from app.core.exact.rounding import failed_pivot
from app.core.exact.routes import Route, exact_route
from app.core.loops.elimination import level_widths
from app.core.operators.stored import SparseOperator, sparse_times
from app.core.preconditioners.fsai import fsai
from app.core.progress import enter
from app.core.refusals import singular
from app.core.resources import require_memory
from app.core.result import Diagnostics
from app.core.run import Outcome, Run

# Lanczos steps to hope for on a diagonally dominant matrix, and on any other.
_HOPED_STEPS = {True: 25, False: 150}
_QUICK = 6 * costs.NEGLIGIBLE
# Rows of a float32 product that are computed again in float64.
_EXACT_ROWS = 1024


class SparseAuto:
    def __init__(
        self, run: Run, operator: SparseOperator, sampling: type[RademacherSampler] = RademacherSampler
    ) -> None:
        self._sampling = sampling
        #: Once quadrature has run: its probes, and Gᵀ.
        self.sampler: RademacherSampler | None = None
        self.transposed_factor: Any = None
        self._run, self._operator, self._matrix = run, operator, operator.matrix
        # A level of a breadth-first search splits the graph, so its width foretells the largest front. That
        # is right for meshes and too gloomy for trees; only the ordering can tell, and it is not free.
        widths = run.once("levels", lambda: level_widths(self._matrix.indptr, self._matrix.indices).astype(float))
        self._flops = min(30 * float(np.sum(widths**3)), operator.n**3 / 3)
        self._ordering_cost = costs.ordering(self._matrix.nnz, float(np.sum(widths**2)))

    @cached_property
    def _exact(self) -> Route:
        return exact_route(self._run)

    def has_little_fill(self, times: int = 1) -> bool:
        """Whether this many factorisations are a better bet than one quadrature."""
        n, nnz, dominant = self._operator.n, self._matrix.nnz, bool(self._operator.semidefinite)
        hoped = (costs.fsai(nnz) + _HOPED_STEPS[dominant] * costs.sparse_step(n, nnz)) / times
        forecast = self._ordering_cost + costs.sparse_cholesky(self._flops, 0)
        # A few long-range couplings fool the forecast, so a matrix that may be slow to converge is ordered
        # anyway while that is quick.
        look = forecast < max(3 * hoped, costs.NEGLIGIBLE) or (not dominant and self._ordering_cost < _QUICK)
        return look and self._exact.price(self._run) < max(4 * hoped, costs.NEGLIGIBLE)

    def solve(self) -> Outcome:
        run, n, nnz = self._run, self._operator.n, self._matrix.nnz
        if self.has_little_fill():
            return self._exact.take(run, "The factor has little fill.")
        require_memory(60.0 * nnz + 1000.0 * n, "Quadrature on this matrix", "Allow the service more memory.")
        outcome = with_float64_fallback(run, self._quadrature)
        if outcome and (run.settled(outcome) or self._exact.price(run) == math.inf):
            return outcome
        return self._exact.take(run, "Quadrature would take longer to reach the tolerance.")

    def _quadrature(self, float32: bool) -> Outcome | None:
        enter("preconditioning")
        system = self._system(float32=float32)
        diagnostics = Diagnostics(
            method="auto",
            strategy="fsai",
            reason=f"Its graph foretells about {self._flops:.0e} flops to factorise; quadrature took less.",
            precision="float32" if system.dtype == np.float32 else "float64",
        )
        self.sampler = self._sampling(self._run, system)
        return Refinement(self._run, self.sampler, diagnostics, self._give_up).finish()

    def _give_up(self, expected: float) -> bool:
        """Pays for the ordering only once quadrature is expected to cost several times as much."""
        worth_a_look = self._ordering_cost + min(3 * self._ordering_cost, costs.sparse_cholesky(self._flops, 0))
        return expected > worth_a_look and expected > self._exact.price(self._run)

    def _system(self, *, float32: bool) -> System:
        run, n = self._run, self._operator.n
        diagonal = self._operator.diagonal + run.options.shift
        scaled = _unit_diagonal(self._matrix, diagonal)
        # Graph Laplacians are the usual singular input, and Lanczos is slow to find their one null vector.
        roots = np.sqrt(diagonal / diagonal.max())
        if np.abs(scaled @ roots / roots).max() < 64 * EPS:
            raise singular(run.options.shift, "every row sums to 0")
        G, variances = fsai(scaled)
        if not variances.min() > 0:
            raise failed_pivot(run, float(np.nanmin(variances)))
        run.operator.work.entries += scaled.nnz
        offset = float(np.log(diagonal).sum() + np.log(variances).sum())
        sensitivities = np.add.reduceat(np.square(G.data), G.indptr[:-1])
        sensitivity = float(sensitivities.sum())

        # The scaled matrix lies above the diagonal matrix of these, by Gershgorin's theorem.
        dominance = (diagonal - self._operator.off_diagonal_sums) / diagonal
        floor, eps32 = float(dominance.min()), eps_of(np.float32)
        single = float32 and floor > 1e-4 and 100 * eps32 * sensitivity < (run.tolerance(offset) or 0.0)
        dtype = np.float32 if single else np.float64
        K, G = scaled.astype(dtype, copy=False), G.astype(dtype, copy=False)
        G_t = self.transposed_factor = G.T.tocsr()
        rounding, measured = 2 * self._operator.entry_error * sensitivity, None
        if single:
            # Long rows can go wrong out of all proportion to their number, so they are drawn far more often.
            sample = RowSample.drawn(np.diff(K.indptr) ** 2.0 / dominance, _EXACT_ROWS, run.rng)
            distinct, places = np.unique(sample.rows, return_inverse=True)
            measured = ProductError(
                sample, lambda block: _rows_times(scaled[distinct], block)[places], dominance[sample.rows]
            )
            rounding += preconditioner_rounding(sensitivities)

        def product(block: Floats) -> Floats:
            run.operator.work.matvecs += block.shape[1]
            u = sparse_times(G_t, block)
            result = sparse_times(K, u)
            if measured:
                measured.observe(u, result)
            return sparse_times(G, result)

        return System(
            n=n,
            dtype=dtype,
            product=product,
            offset=offset,
            rounding=rounding,
            measured=measured,
            definite=floor > 1e-12 or bool(run.options.shift and self._operator.semidefinite),
            floor=0.9 * floor * _least_singular_value(G) ** 2 if floor > 1e-12 else 0.0,
            step_cost=costs.sparse_step(n, K.nnz) * np.dtype(dtype).itemsize / 4,
        )


def _rows_times(rows: Any, block: Floats) -> Floats:
    """In float64, without a copy of the whole block."""
    used = np.unique(rows.indices)
    result: Floats = rows[:, used] @ block[used].astype(np.float64)
    return result


def _least_singular_value(factor: Any) -> float:
    """Johnson's lower bound: the least of each diagonal entry less the mean of its row's and column's others."""
    sizes = abs(factor)
    return max(0.0, float((2 * sizes.diagonal() - (sizes.sum(axis=0) + sizes.sum(axis=1)) / 2).min()))


def _unit_diagonal(matrix: Any, diagonal: Floats) -> Any:
    """D^(−1/2)·(H + shift·I)·D^(−1/2), for D the shifted diagonal."""
    inverse = diagonal**-0.5
    stored = matrix.diagonal() != 0
    scaled = matrix.copy() if stored.all() else matrix + scipy.sparse.diags_array(1.0 * ~stored, format="csr")
    rows = np.repeat(np.arange(len(diagonal), dtype=scaled.indices.dtype), np.diff(scaled.indptr))
    scaled.data *= inverse[rows] * inverse[scaled.indices]
    scaled.data[rows == scaled.indices] = 1
    return scaled
