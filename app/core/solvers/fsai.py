"""Stochastic Lanczos quadrature for a sparse matrix, preconditioned by a factorised sparse approximate inverse."""

from typing import Any

import numpy as np
import scipy.sparse

from app.core import cost_model
from app.core.arrays import EPS, Floats, eps_of
from app.core.interface.refusals import singular
from app.core.interface.result import Diagnostics
from app.core.krylov.product_error import ProductError, RowSample, preconditioner_rounding
from app.core.krylov.rademacher import System
from app.core.operators.shifted import Shifted
from app.core.operators.stored import SparseOperator, sparse_times
from app.core.preconditioners.fsai import fsai
from app.core.request import Request, Tolerance
from app.core.runtime.progress import enter
from app.core.solvers.base import Forecast, Solver
from app.core.solvers.probing import KEPT_PROBE_BYTES, ScaledProbing
from app.core.solvers.rounding import failed_pivot

# Rows of a float32 product that are computed again in float64.
_EXACT_ROWS = 1024


class _Factorization(ScaledProbing):
    def _precondition(self, tolerance: Tolerance, *, float32: bool) -> tuple[System, Any, Diagnostics]:
        enter("preconditioning")
        H, diagonal = self.K.operator, self.K.diagonal
        assert isinstance(H, SparseOperator)
        scaled = _unit_diagonal(H.matrix, diagonal)
        # Graph Laplacians are the usual singular input, and Lanczos is slow to find their one null vector.
        roots = np.sqrt(diagonal / diagonal.max())
        if np.abs(scaled @ roots / roots).max() < 64 * EPS:
            raise singular(self.K.shift, "every row sums to 0")
        G, variances = fsai(scaled)
        if not variances.min() > 0:
            raise failed_pivot(self.K, float(np.nanmin(variances)))
        H.work.entries += scaled.nnz
        offset = float(np.log(diagonal).sum() + np.log(variances).sum())
        sensitivities = np.add.reduceat(np.square(G.data), G.indptr[:-1])
        sensitivity = float(sensitivities.sum())

        # The scaled matrix lies above the diagonal matrix of these, by Gershgorin's theorem.
        dominance = (diagonal - H.off_diagonal_sums) / diagonal
        floor, eps32 = float(dominance.min()), eps_of(np.float32)
        single = float32 and floor > 1e-4 and 100 * eps32 * sensitivity < (tolerance(offset) or 0.0)
        dtype = np.float32 if single else np.float64
        K, G = scaled.astype(dtype, copy=False), G.astype(dtype, copy=False)
        G_t = G.T.tocsr()
        rounding, measured = 2 * H.entry_error * sensitivity, None
        if single:
            # Long rows can go wrong out of all proportion to their number, so they are drawn far more often.
            sample = RowSample.drawn(np.diff(K.indptr) ** 2.0 / dominance, _EXACT_ROWS, self.rng)
            distinct, places = np.unique(sample.rows, return_inverse=True)
            measured = ProductError(
                sample, lambda block: _rows_times(scaled[distinct], block)[places], dominance[sample.rows]
            )
            rounding += preconditioner_rounding(sensitivities)

        def product(block: Floats) -> Floats:
            H.work.matvecs += block.shape[1]
            u = sparse_times(G_t, block)
            result = sparse_times(K, u)
            if measured:
                measured.observe(u, result)
            return sparse_times(G, result)

        system = System(
            dtype=dtype,
            product=product,
            offset=offset,
            rounding=rounding,
            measured=measured,
            definite=self.K.evidently_definite,
            floor=0.9 * floor * _least_singular_value(G) ** 2 if floor > 1e-12 else 0.0,
            step_cost=cost_model.sparse_step(H.n, K.nnz) * np.dtype(dtype).itemsize / 4,
        )
        return system, G_t, Diagnostics(method="auto", strategy="fsai", reason="", precision=system.precision)


class Fsai(Solver):
    name, factorization = "quadrature under an FSAI preconditioner", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        if not isinstance(K.operator, SparseOperator) or request.y is not None:
            return None
        entries, kept = K.operator.matrix.nnz, KEPT_PROBE_BYTES * cost_model.BATCH * request.gradient
        seconds = cost_model.fsai_quadrature(
            K.n, entries, dominant=bool(K.operator.semidefinite), gradient=request.gradient
        )
        return Forecast(seconds, 60.0 * entries + (1000.0 + kept) * K.n)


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
