"""P = F·Fᵀ + (GᵀG)⁻¹: a low-rank factor, plus the Vecchia approximation of what it leaves.

G is sparse and triangular in the points' order, and N = G·(K − F·Fᵀ)·Gᵀ has a unit diagonal. With B = G·F and
I + BᵀB = R·Rᵀ, log det P = Σ log(conditional variances) + 2·log det R, and W = Z·G has WᵀW = P⁻¹ for
Z = I − B·(R + I)⁻ᵀ·R⁻¹·Bᵀ.

F approximates H without the noise, unlike a partial Cholesky factor of K itself. That costs BᵀB, but P then
tends to K as the rank passes that of the kernel, rather than as it nears n.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from app.core.arrays import Floats, Integers, drop_faint
from app.core.loops.conditionals import kernel_rows
from app.core.operators.kernel import KernelOperator, Precision
from app.core.operators.stored import sparse_times
from app.core.parallel import for_each, spans
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.tall import gram, inner, times


class BreakdownError(Exception):
    """A small covariance matrix was not positive definite as computed."""


@dataclass(frozen=True)
class Rows:
    """Some rows of G, with their conditional variances and the same rows of B."""

    weights: Floats
    variances: Floats
    projected: Floats


def regress(
    precision: Precision,
    noise: Floats,
    factor: Floats,
    members: Integers,
    counts: Integers,
    out: Floats | None = None,
) -> Rows:
    projected = np.empty((len(members), factor.shape[1]), factor.dtype) if out is None else out
    rows = Rows(np.empty(members.shape, factor.dtype), np.empty(len(members)), projected)
    kernel_rows(
        precision.program,
        precision.features,
        noise,
        factor,
        members,
        counts,
        rows.weights,
        rows.variances,
        projected,
    )
    if not rows.variances.min() > 0:
        raise BreakdownError
    drop_faint(projected, 1.0)
    return rows


class Vecchia:
    def __init__(
        self,
        operator: KernelOperator,
        precision: Precision,
        noise: Floats,
        factor: Floats,
        neighbourhoods: Neighbourhoods,
        width: int,
    ) -> None:
        n, dtype = operator.n, factor.dtype
        members, weights = np.empty((n, width), np.int32), np.empty((n, width), dtype)
        self.B = np.empty(factor.shape, dtype)
        logs, sensitivities = np.empty(n), np.empty(n)

        def fill(span: slice) -> None:
            members[span], counts = neighbourhoods.of(np.arange(span.start, span.stop), width)
            rows = regress(precision, noise, factor, members[span], counts, self.B[span])
            weights[span], logs[span] = rows.weights, np.log(rows.variances)
            sensitivities[span] = np.einsum("ij,ij->i", rows.weights, rows.weights)

        for_each(fill, spans(n, 256))
        operator.work.entries += n * width**2
        offsets = np.arange(0, n * width + 1, width, dtype=np.int32 if n * width < 2**31 else np.int64)
        self.G: Any = scipy.sparse.csr_array((weights.ravel(), members.ravel(), offsets), shape=(n, n))
        self.G_t: Any = self.G.T.tocsr()
        self._R = identity_plus_root(gram(self.B))
        self._R_plus = self._R + np.eye(len(self._R))
        self.logdet = float(logs.sum() + 2 * np.log(self._R.diagonal()).sum())
        #: trace(D·GᵀG) for K's diagonal D: about how much relative errors in K's entries are magnified.
        self.sensitivity = float(sensitivities @ (operator.diagonal + noise))

    def apply(self, block: Floats) -> Floats:
        """W·block."""
        return self._correct(sparse_times(self.G, block), self._R, self._R_plus)

    def apply_transposed(self, block: Floats) -> Floats:
        return sparse_times(self.G_t, self._correct(block, self._R_plus, self._R))

    def excess(self, probes: Integers, covariance: Callable[[Floats], Floats]) -> Floats:
        """An unbiased estimate of trace(M − I) from each r×1 probe z, given the product with K.

        M − I = Z·(N − I)·Zᵀ and trace(N − I) = 0, so the trace is −E[uᵀ·(N − I)·u] for u = B·R⁻ᵀ·z. Staying
        in the span of B makes its variance small.
        """
        small = scipy.linalg.solve_triangular(self._R, probes, lower=True, trans="T", check_finite=False)
        u = times(self.B, small.astype(self.B.dtype, order="C"))
        spread, along = sparse_times(self.G_t, u), inner(self.B, u)
        estimates: Floats = _dots(along, along) + _dots(u, u) - _dots(spread, covariance(spread))
        return estimates

    def _correct(self, block: Floats, first: Floats, second: Floats) -> Floats:
        if not self.B.size:
            return block
        small = scipy.linalg.solve_triangular(first, inner(self.B, block), lower=True, check_finite=False)
        small = scipy.linalg.solve_triangular(second, small, lower=True, trans="T", check_finite=False)
        out = times(self.B, small.astype(block.dtype, order="C"))
        return np.subtract(block, out, out=out)


def _dots(left: Floats, right: Floats) -> Floats:
    dots: Floats = np.einsum("ij,ij->j", left, right, dtype=np.float64)
    return dots


def identity_plus_root(square: Floats) -> Floats:
    """The lower Cholesky factor of I + square."""
    try:
        return np.linalg.cholesky(square + np.eye(len(square)))
    except np.linalg.LinAlgError:
        raise BreakdownError from None
