"""P = F·Fᵀ + (GᵀG)⁻¹: a low-rank factor, plus the Vecchia approximation of what it leaves.

G is sparse and triangular in the points' order, and N = G·(K − F·Fᵀ)·Gᵀ has a unit diagonal. With B = G·F and
I + BᵀB = R·Rᵀ, log det P = Σ log(conditional variances) + 2·log det R, and W = Z·G has WᵀW = P⁻¹ for
Z = I − B·(R + I)⁻ᵀ·R⁻¹·Bᵀ.

F approximates H without the noise, unlike a partial Cholesky factor of K itself. That costs BᵀB, but P then
tends to K as the rank passes that of the kernel, rather than as it nears n.

The conditioning is Vecchia's (1988). Its sum with a low-rank part is the full-scale Vecchia approximation of Gyger,
Furrer and Sigrist, "Vecchia-inducing-points full-scale approximations for Gaussian processes", 2025.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from app.core import cost_model
from app.core._native.blocks import substitute
from app.core._native.conditionals import kernel_rows, row_variances
from app.core._native.simd import MAX_LANES
from app.core._native.tiles import Program
from app.core.arrays import Floats, Integers, aligned_zeros, drop_faint, round_up
from app.core.block_algebra import dots, gram, inner, times
from app.core.operators.backend import fill_rows
from app.core.operators.covariance import Covariance
from app.core.operators.stored import sparse_times
from app.core.operators.tiled_product import Precision
from app.core.preconditioners.neighbourhoods import Neighbourhoods


class BreakdownError(Exception):
    """A small covariance matrix was not positive definite as computed."""


class Rows(NamedTuple):
    """Some rows of G, with their conditional variances and the same rows of B."""

    weights: Floats
    variances: Floats
    projected: Floats


def regress(
    program: Program,
    features: Floats,
    noise: Floats,
    factor: Floats,
    members: Integers,
    counts: Integers,
    which: slice = slice(None),
) -> Rows:
    members, counts = members[which], counts[which]
    projected = np.empty((len(members), factor.shape[1]), factor.dtype)
    rows = Rows(np.empty(members.shape, factor.dtype), np.empty(len(members)), projected)
    kernel_rows(program, features, noise, factor, members, counts, *rows)
    if not rows.variances.min() > 0:
        raise BreakdownError
    drop_faint(projected, 1.0)
    return rows


class Vecchia:
    def __init__(
        self, K: Covariance, precision: Precision, factor: Floats, neighbourhoods: Neighbourhoods, width: int
    ) -> None:
        self.K, self.precision, self.neighbourhoods, self.width = K, precision, neighbourhoods, width
        n, dtype, noise = K.n, factor.dtype, K.noise
        (members, counts), weights = neighbourhoods.of_all(width), np.empty((n, width), dtype)
        self.B, self.rank = np.empty(factor.shape, dtype), int(factor.shape[1])
        rows = Rows(weights, np.empty(n), self.B)
        shared = precision.program, precision.features, noise, factor, members, counts
        fill_rows(regress, shared, rows, cost_model.regressions(n, self.rank, width, factor.itemsize))
        #: G by rows, as `substitute` takes it.
        self._members, self._weights, self._counts = members, weights, counts
        # From G as it is stored, rounding included, so that log det P is that of the P applied.
        logs = -2 * np.log(weights[np.arange(n), counts].astype(np.float64))
        squares = np.einsum("ij,ij->i", weights, weights).astype(np.float64)
        K.operator.work.entries += n * width**2
        offsets = np.arange(0, n * width + 1, width, dtype=np.int32 if n * width < 2**31 else np.int64)
        self.G: Any = scipy.sparse.csr_array((weights.ravel(), members.ravel(), offsets), shape=(n, n))
        self.G_t: Any = self.G.T.tocsr()
        self._R = identity_plus_root(gram(self.B))
        self._R_plus = self._R + np.eye(len(self._R))
        #: With what the merging of repeated points leaves.
        self.logdet = K.offset + float(logs.sum() + 2 * np.log(self._R.diagonal()).sum())
        #: About how much each row of G magnifies relative errors in K's entries.
        self.sensitivities: Floats = squares * K.diagonal
        #: About K's least eigenvalue, where a few close points make it.
        self.least_scale = 1 / float(squares.max())

    def spectrum(self) -> Floats:
        """The eigenvalues of F·Fᵀ relative to the rest of P that stand clear of rounding, largest first."""
        values: Floats = np.linalg.svd(self._R, compute_uv=False) ** 2 - 1
        return values[values > 1e-6]

    def apply(self, block: Floats) -> Floats:
        """W·block."""
        return self._correct(sparse_times(self.G, block), self._R, self._R_plus)

    def apply_transposed(self, block: Floats) -> Floats:
        return sparse_times(self.G_t, self._correct(block, self._R_plus, self._R))

    def inverse_forms(self, block: Floats) -> Floats:
        """For each column v, a bound on vᵀ·M⁻¹·v. That is xᵀ·K⁻¹·x for x = W⁻¹·v, and K ⪰ diag(noise)."""
        (n, k), order = block.shape, self.neighbourhoods.solving_order(self.width)
        x = aligned_zeros(n, round_up(k, MAX_LANES), block.dtype)
        x[:, :k] = block
        if self.rank:
            # Z⁻¹ = I + B·(R + I)⁻¹·Bᵀ.
            small = scipy.linalg.solve_triangular(
                self._R_plus, inner(self.B, block), lower=True, check_finite=False
            )
            x[:, :k] += times(self.B, small.astype(block.dtype, order="C"))
        substitute(self._members, self._weights, self._counts, order, x)
        forms: Floats = ((1 / self.K.noise) @ np.square(x, dtype=np.float64))[:k]
        # Products see K less some tiles, and rounded, which may take a fifth of the noise away.
        return 1.25 * forms

    def diagonal_errors(self, rows: Integers) -> Floats:
        """How far rounding has left these entries of N's diagonal from 1, found in float64."""
        members, weights = self._members[rows], self._weights[rows].astype(np.float64)
        exact = self.K.kernel_operator.precision
        row_variances(exact.program, exact.features, members, weights, variances := np.empty(len(rows)))
        self.K.operator.work.entries += members.size * members.shape[1]
        variances += (np.square(weights) * self.K.noise[members]).sum(axis=1)
        errors: Floats = variances - dots(self.B[rows].T, self.B[rows].T) - 1
        return errors

    def excess_parts(self, probes: Integers) -> tuple[Floats, Floats]:
        """For each r×1 probe z, a vector v and a number c such that c − vᵀ·K·v estimates trace(M − I) without bias.

        M − I = Z·(N − I)·Zᵀ and trace(N − I) = 0, so the trace is −E[uᵀ·(N − I)·u] for u = B·R⁻ᵀ·z, and v = Gᵀ·u.
        Staying in the span of B makes its variance small.
        """
        small = scipy.linalg.solve_triangular(self._R, probes, lower=True, trans="T", check_finite=False)
        u = times(self.B, small.astype(self.B.dtype, order="C"))
        spread, along = sparse_times(self.G_t, u), inner(self.B, u)
        return spread, dots(along, along) + dots(u, u)

    def _correct(self, block: Floats, first: Floats, second: Floats) -> Floats:
        if not self.B.size:
            return block
        small = scipy.linalg.solve_triangular(first, inner(self.B, block), lower=True, check_finite=False)
        small = scipy.linalg.solve_triangular(second, small, lower=True, trans="T", check_finite=False)
        out = times(self.B, small.astype(block.dtype, order="C"))
        return np.subtract(block, out, out=out)


def identity_plus_root(square: Floats) -> Floats:
    """The lower Cholesky factor of I + square."""
    try:
        return np.linalg.cholesky(square + np.eye(len(square)))
    except np.linalg.LinAlgError:
        raise BreakdownError from None
