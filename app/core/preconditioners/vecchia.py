"""P = F·Fᵀ + (GᵀG)⁻¹: a low-rank factor, plus the Vecchia approximation of what it leaves.

G is sparse and triangular in the points' order, and N = G·(K − F·Fᵀ)·Gᵀ has a unit diagonal. With B = G·F and
I + BᵀB = R·Rᵀ, log det P = Σ log(conditional variances) + 2·log det R, and W = Z·G has WᵀW = P⁻¹ for
Z = I − B·(R + I)⁻ᵀ·R⁻¹·Bᵀ.

F approximates H without the noise, unlike a partial Cholesky factor of K itself. That costs BᵀB, but P then
tends to K as the rank passes that of the kernel, rather than as it nears n.

The conditioning is Vecchia's (1988). Its sum with a low-rank part is the full-scale Vecchia approximation of Gyger,
Furrer and Sigrist, "Vecchia-inducing-points full-scale approximations for Gaussian processes", 2025.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from app.core import cost_model
from app.core._native.blocks import substitute
from app.core._native.conditionals import kernel_rows, row_forms
from app.core._native.simd import MAX_LANES
from app.core._native.tiles import Program
from app.core.arrays import Floats, Integers, aligned_zeros, drop_faint, round_up
from app.core.block_algebra import dots, gram, inner, times
from app.core.kernels.parameters import Parameter
from app.core.operators.backend import fill_rows
from app.core.operators.covariance import Covariance
from app.core.operators.precision import Precision
from app.core.operators.stored import sparse_times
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
        self.members, self.weights, self.counts = members, weights, counts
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
        return sparse_times(self.G_t, self.project_transposed(block))

    def project_transposed(self, block: Floats) -> Floats:
        """Zᵀ·block."""
        return self._correct(block, self._R_plus, self._R)

    @cached_property
    def inverse_capacitance(self) -> Floats:
        """(I + BᵀB)⁻¹, so that ZᵀZ = I − B·(I + BᵀB)⁻¹·Bᵀ."""
        lower = scipy.linalg.lapack.dpotri(self._R, lower=True)[0] if self.rank else self._R
        inverse: Floats = drop_faint(lower + np.tril(lower, -1).T, 1e-20)
        return inverse

    @cached_property
    def inverse_diagonal(self) -> Floats:
        """About that of K⁻¹. It tells how much an error in each row weighs."""
        squares: Floats = np.add.reduceat(np.square(self.G_t.data), self.G_t.indptr[:-1]).astype(np.float64)
        return np.minimum(squares, 1 / self.K.noise)

    def floor_at(self, rows: Integers) -> Floats:
        """These entries of a diagonal matrix under K: the noise; or one under P, by Gershgorin's theorem on GᵀG."""
        radii = abs(self.G_t[rows]) @ np.abs(self.weights).sum(axis=1)
        noise: Floats = self.K.noise[rows]
        return noise if np.median(noise * radii) > 1 else 1 / radii

    def form_rounding(self, a: Floats) -> float:
        """To first order, what the entries' rounding does to aᵀ·K·a, for a column a or none."""
        return 4 * self.precision.entry_error * float(np.square(a).sum(axis=1) @ self.K.diagonal)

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
        substitute(self.members, self.weights, self.counts, order, x)
        forms: Floats = ((1 / self.K.noise) @ np.square(x, dtype=np.float64))[:k]
        # Products see K less some tiles, and rounded, which may take a fifth of the noise away.
        return 1.25 * forms

    def diagonal_errors(self, rows: Integers) -> Floats:
        """How far rounding has left these entries of N's diagonal from 1, found in float64."""
        errors: Floats = self.row_forms(rows, self.weights[rows]) - dots(self.B[rows].T, self.B[rows].T) - 1
        return errors

    def row_forms(self, rows: Integers, left: Floats, change: Parameter | Floats | None = None) -> Floats:
        """fᵀ·K·g in float64, for these rows g of G and other weights f; or fᵀ·K̇·g, in a parameter or the noise."""
        members, exact, forms = self.members[rows], self.K.kernel_operator.precision, np.zeros(len(rows))
        left, weights = left.astype(np.float64), self.weights[rows].astype(np.float64)
        if not isinstance(change, np.ndarray):
            row_forms(exact.program_for(change), exact.features, members, left, weights, forms)
            self.K.operator.work.entries += members.size * members.shape[1]
        if not isinstance(change, Parameter):
            forms += (left * weights * (self.K.noise if change is None else change)[members]).sum(axis=1)
        return forms

    def excess_coefficients(self, probes: Integers) -> Floats:
        """c = R⁻ᵀ·z for r×1 probes z. Then e = B·c has E[e·eᵀ] = I − ZᵀZ. In B's span, its forms vary little."""
        small = scipy.linalg.solve_triangular(self._R, probes, lower=True, trans="T", check_finite=False)
        return np.ascontiguousarray(small, self.B.dtype)

    def excess_parts(self, probes: Integers) -> tuple[Floats, Floats]:
        """For each probe, a vector v and a number c such that c − vᵀ·K·v estimates trace(M − I) without bias.

        M − I = Z·(N − I)·Zᵀ and trace(N − I) = 0, so the trace is −E[eᵀ·(N − I)·e], and v = Gᵀ·e.
        """
        e = times(self.B, self.excess_coefficients(probes))
        spread, along = sparse_times(self.G_t, e), inner(self.B, e)
        return spread, dots(along, along) + dots(e, e)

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
