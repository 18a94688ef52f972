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
from app.core.request import Request, Tolerance, under
from app.core.runtime.progress import enter
from app.core.solvers.base import Forecast, Solver
from app.core.solvers.probing import KEPT_PROBE_BYTES, ScaledProbing
from app.core.solvers.rounding import failed_pivot

# Rows of a float32 product that are computed again in float64.
_EXACT_ROWS = 1024
# Rows that a forecast looks at; and the least dominance for float32.
_SAMPLED_ROWS, _SINGLE_FLOOR = 512, 1e-4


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
        single = float32 and floor > _SINGLE_FLOOR and 100 * eps32 * sensitivity < (tolerance(offset) or 0.0)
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
        dominance, margin, coupling, scattered = _sampled(K.operator.matrix, K.diagonal)
        steps = cost_model.fsai_steps(margin)
        tolerance = under("auto", request.tolerance)(float(np.log(K.diagonal).sum()) - 0.7 * K.n * coupling) or 0.0
        batches = cost_model.fsai_probes(K.n, coupling, steps, tolerance) / cost_model.BATCH
        # Solves take more steps than the quadrature, and deflation repeats them.
        products = steps * (batches + 5 * request.gradient)
        seconds = cost_model.fsai_quadrature(
            K.n, entries, products, 4 if dominance > _SINGLE_FLOOR else 8, scattered
        )
        return Forecast(seconds, 60.0 * entries + (1000.0 + kept) * K.n, likely=True)


def _sampled(matrix: Any, diagonal: Floats) -> tuple[float, ...]:
    """From some rows of K scaled to a unit diagonal: its dominance, and `margin`, `coupling` and `scattered`.

    Those are as in `cost_model`. A precision matrix is least on smooth vectors, so its row sums tell its margin.
    """
    rows = np.random.default_rng(0).integers(len(diagonal), size=_SAMPLED_ROWS)
    part, own = matrix[rows].tocoo(), diagonal[rows]
    shares = np.where(part.col == rows[part.row], 0, part.data / own[part.row])
    sizes, sums, squares = (
        np.bincount(part.row, each, _SAMPLED_ROWS)
        for each in (np.abs(shares), shares, shares * part.data / diagonal[part.col])
    )
    dominance = 1 - float(sizes.max())
    scattered = np.count_nonzero(np.abs(part.col - rows[part.row]) > 8192) / max(part.nnz, 1)
    margins = 1 - sizes if dominance > -1e-9 else np.where(sums < -0.5, 1 + sums, 0)
    # Where only some rows are strictly dominant, as at a mesh's boundary, they still help. And a graph that
    # is well connected converges quickly without any.
    helped = float(np.clip(np.average(margins, weights=own / own.max()), 5e-4, 1e-3)) if dominance > -1e-9 else 0.0
    return dominance, max(float(np.quantile(margins, 0.25)), helped), float(squares.mean()), scattered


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
