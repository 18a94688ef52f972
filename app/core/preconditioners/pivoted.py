"""Nyström on columns: a partial Cholesky factor F of a kernel matrix, with F·Fᵀ ⪯ H, by random pivots.

See Chen, Epperly, Tropp and Webber, "Randomly pivoted Cholesky", arXiv 2207.06503.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from app.core._native.tiles import cross
from app.core.arrays import Floats, Integers, aligned_zeros, drop_faint, eps_of
from app.core.operators.covariance import Covariance
from app.core.operators.precision import Precision, padded_features
from app.core.preconditioners.vecchia import BreakdownError
from app.core.runtime.parallel import for_each, spans

_BLOCK = 192


class Factor(NamedTuple):
    """F, which may end in columns of zeros; its pivots; and the diagonal of their block's Cholesky factor."""

    F: Floats
    pivots: Integers
    roots: Floats


class PivotedFactor:
    """Pivots are drawn in blocks, by the diagonal that is left, as in randomly pivoted Cholesky.

    The odds are its square root: stray points keep the largest residuals, and neighbours serve them better.
    """

    def __init__(self, K: Covariance, precision: Precision) -> None:
        operator, noise = K.kernel_operator, K.noise
        self._operator, self._precision, self._noise = operator, precision, noise
        # A merged point stands for several, in inverse proportion to its noise.
        self._weights = noise.max() / noise if noise.all() else np.ones(operator.n)
        self._scale = float(operator.diagonal.mean())
        #: n×width; columns from `rank` on are zero.
        self.F = aligned_zeros(operator.n, 0, precision.dtype)
        self.rank = 0
        #: The diagonal of H − F·Fᵀ.
        self.residual = operator.diagonal.copy()
        #: What is left is rounding, so no column can be added.
        self.exhausted = False
        self._pivots, self._roots = np.empty(0, np.int64), np.empty(0)

    def grow(self, width: int, rng: np.random.Generator) -> None:
        self.F = self._leading(width)
        # The last few columns are not worth a pass of their own.
        while self.rank < width - width // 64 and not self.exhausted:
            pivots, inverse = self._choose(min(_BLOCK, width - self.rank), rng)
            self.exhausted = not len(pivots)
            if len(pivots):
                self._eliminate(pivots, inverse)

    def take(self, pivots: Integers) -> None:
        """Use these pivots, so that F is smooth in the kernel's parameters. F·Fᵀ ⪯ H still holds.

        A jitter on their block keeps it well defined where the kernel's own rank is lower. A jitter j leaves
        about j·n/rank of H behind, which should be small beside the noise.
        """
        jitter = max(2000 * eps_of(self.F.dtype), 1e-9) * self._operator.diagonal[pivots]
        jitter += 0.02 * float(self._noise.mean()) * len(pivots) / len(self.F)
        self.F = self._leading(len(pivots))
        for block in spans(len(pivots), _BLOCK):
            upper, failed = scipy.linalg.lapack.dpotrf(self._left_at(pivots[block]) + np.diag(jitter[block]))
            if failed:
                raise BreakdownError
            self._eliminate(pivots[block], self._inverted(upper))

    def release(self, width: int) -> Factor:
        """Hand over the first columns, and free the rest."""
        result, self.F = self._leading(width), self.F[:, :0].copy()
        return Factor(result, self._pivots[:width], self._roots[:width])

    def hadamard_gap(self) -> float:
        """By Hadamard's inequality, what the factor leaves adds at most this to the log-determinant."""
        return float(np.log1p(np.maximum(self.residual, 0) / self._noise).sum())

    def exact_residual(self, rows: Integers) -> Floats:
        """What the same pivots leave of these diagonal entries in float64."""
        points, exact = np.append(self._pivots, rows), self._operator.precision
        chosen, entries = padded_features(exact.features[:, points], np.float64), np.empty((self.rank, len(points)))
        cross(exact.program, chosen, 0, chosen, 0, entries)
        self._operator.work.entries += entries.size
        upper, failed = scipy.linalg.lapack.dpotrf(entries[:, : self.rank])
        if failed:
            raise BreakdownError
        explained = scipy.linalg.solve_triangular(upper, entries[:, self.rank :], trans="T", check_finite=False)
        left: Floats = self._operator.diagonal[rows] - np.square(explained).sum(axis=0)
        return left

    def _leading(self, width: int) -> Floats:
        """The factor cut or padded to this many columns; any leading part is itself such a factor."""
        if width == self.F.shape[1]:
            return self.F
        result, kept = aligned_zeros(len(self.F), width, self.F.dtype), min(width, self.rank)
        if kept:
            for_each(lambda rows: np.copyto(result[rows, :kept], self.F[rows, :kept]), spans(len(result), 4096))
        return result

    def _choose(self, count: int, rng: np.random.Generator) -> tuple[Integers, Floats]:
        """Up to `count` pivots, and the inverse of the upper Cholesky factor of their residual."""
        noise = 256 * np.finfo(self.F.dtype).eps * self._operator.diagonal
        odds = np.cumsum(np.sqrt(np.where(self.residual > 2 * noise, self.residual, 0)) * self._weights)
        draws = np.searchsorted(odds, (1 - rng.random(count + count // 16 + 4)) * odds[-1])
        candidates = np.unique(draws)
        residual = self._left_at(candidates)
        # Greedy pivoting within the block passes over candidates that others already explain.
        least = max(1e-3 * residual.diagonal().max(), noise[candidates].max())
        if not odds[-1] > 0 or not residual.diagonal().max() > least:
            return candidates[:0], residual
        upper, order, found, _ = scipy.linalg.lapack.dpstrf(residual, tol=least)
        found = min(found, count)
        return candidates[order[:found] - 1], self._inverted(upper[:found, :found])

    def _left_at(self, points: Integers) -> Floats:
        """H − F·Fᵀ on these rows and columns."""
        features = self._precision.features
        chosen, known = padded_features(features[:, points], features.dtype), self.F[points, : self.rank]
        gram = np.empty((len(points), len(points)), features.dtype)
        cross(self._precision.program, chosen, 0, chosen, 0, gram)
        left: Floats = (gram - known @ known.T).astype(np.float64)
        return left

    def _inverted(self, upper: Floats) -> Floats:
        inverse, _ = scipy.linalg.lapack.dtrtri(np.triu(upper))
        return drop_faint(inverse.astype(self.F.dtype), 1 / math.sqrt(self._scale))

    def _eliminate(self, pivots: Integers, inverse: Floats) -> None:
        program, features = self._precision.program, self._precision.features
        chosen, known = padded_features(features[:, pivots], features.dtype), self.F[pivots, : self.rank]
        new = slice(self.rank, self.rank + len(pivots))

        def fill(rows: slice) -> None:
            columns = np.empty((rows.stop - rows.start, len(pivots)), features.dtype)
            cross(program, features, rows.start, chosen, 0, columns)
            if self.rank:
                columns -= self.F[rows, : self.rank] @ known.T
            self.F[rows, new] = columns = drop_faint(columns @ inverse, math.sqrt(self._scale))
            self.residual[rows] -= np.einsum("ij,ij->i", columns, columns)

        for_each(fill, spans(len(self.F), 1024))
        self._operator.work.entries += len(self.F) * len(pivots)
        self.rank, self._pivots = new.stop, np.append(self._pivots, pivots)
        self._roots = np.append(self._roots, 1 / inverse.diagonal())


def smooth_factor(K: Covariance, precision: Precision, pivots: Integers) -> Factor:
    factor = PivotedFactor(K, precision)
    factor.take(pivots)
    return factor.release(len(pivots))
