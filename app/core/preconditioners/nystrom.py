"""The Gaussian Nyström approximation Â = AΩ·(ΩᵀAΩ)⁺·ΩᵀA of A = H / shift, and the preconditioner P = Â + I.

This is equation (1.3) of Cortinovis and Toni. It is stabilised by a small shift ν, as in algorithm 3 of Tropp,
Yurtsever, Udell and Cevher, "Fixed-rank approximation of a positive-semidefinite matrix from streaming data", 2017.
"""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from app.core import cost_model
from app.core._native import blas
from app.core.arrays import EPS, Floats, row_spans
from app.core.block_algebra import gram, inner, times
from app.core.interface.refusals import UnsuitedError, singular
from app.core.operators.shifted import Shifted
from app.core.runtime.clock import Clock
from app.core.runtime.parallel import for_each, spans, total
from app.core.runtime.progress import advance, enter
from app.core.runtime.resources import memory, require_memory

_BLOCK, _LEAST_NU = 128, 1e-100


@dataclass(frozen=True)
class LowRankRoot:
    """W = I − U·S·Uᵀ = P^(−1/2), for a P that differs from I on the columns of U alone."""

    U: Floats
    S: Floats
    #: Those of Â, largest first.
    eigenvalues: Floats

    @property
    def logdet(self) -> float:
        return float(np.log1p(self.eigenvalues).sum())

    def apply(self, block: Floats) -> Floats:
        if not self.S.size:
            return block
        out = times(self.U, self.S @ inner(self.U, block))
        return np.subtract(block, out, out=out)


def sketch_bytes(n: int, rank: int) -> float:
    """Bytes for Ω in float32, Y and U, the blocks in flight, and the small factors."""
    return 20.0 * n * rank + 32.0 * n * min(rank, _BLOCK) + 64.0 * rank**2


def check_resolution(K: Shifted, norm: float) -> None:
    """Give up when ‖A‖_F is so large that rounding in a product with A rivals the I beside it."""
    if not K.operator.arithmetic_error * norm < 0.5:
        raise UnsuitedError(singular(K.shift, f"‖H‖/shift is about {norm:.1e}"))


class Sketch:
    """Y = (A + νI)·Ω and G = ΩᵀY = L·Lᵀ, for an Ω that can gain columns. With B = Y·L⁻ᵀ, Â + νI ≈ B·Bᵀ."""

    def __init__(self, K: Shifted) -> None:
        self._K, self._omega, self._Y = K, np.empty((K.n, 0), np.float32), np.empty((K.n, 0))
        #: `gram` is BᵀB.
        self._G = self.L = self.gram = np.empty((0, 0))
        #: An estimate of ‖A‖_F.
        self.norm = 0.0
        #: The stabilising shift. Â ⪯ A + νI, so the preconditioned matrix has no eigenvalue under 1 − ν.
        self.nu = 0.0

    @property
    def rank(self) -> int:
        return len(self._G)

    @property
    def indefinite(self) -> bool:
        """Whether the sketch has shown that H has negative eigenvalues beyond rounding."""
        return self.nu > max(1e5 * EPS * self.norm, 2 * self._least_nu) and not self._K.operator.semidefinite

    @property
    def _least_nu(self) -> float:
        """A far field may give A negative eigenvalues as large as its error."""
        return max(self._K.operator.product_error / self._K.shift, _LEAST_NU)

    def rescale(self, K: Shifted) -> None:
        """Serve another shift of the same H, with no new product."""
        factor, self._K = self._K.shift / K.shift, K
        for array in (self._Y, self._G, self.gram):
            array *= factor
        self.L *= math.sqrt(factor)
        self.nu, self.norm = self.nu * factor, self.norm * factor

    def can_grow(self, rank: int, clock: Clock) -> bool:
        return sketch_bytes(self._K.n, rank) <= memory() and not clock.late

    def grow(self, rank: int, rng: np.random.Generator, clock: Clock) -> None:
        """Add columns up to `rank`, keeping all products made; fewer if time is short.

        The work is done on a copy. So if the deadline interrupts it, the sketch is still the one it was.
        """
        if rank > self.rank and not (self.rank and clock.late):
            remedy = "Send a small `budget`; or, for a matrix with entries, `rtol` and no `method`."
            require_memory(sketch_bytes(self._K.n, rank), f"A sketch of rank {rank}", remedy)
            enter("preconditioning")
            grown = copy(self)
            grown._multiply(rank, rng, clock)
            grown._factorise()
            vars(self).update(vars(grown))

    def spectrum(self) -> tuple[Floats, Floats]:
        """Â's eigenvalues that stand clear of ν, largest first, and the matching eigenvectors of BᵀB."""
        squares, vectors = np.linalg.eigh(self.gram)
        keep = np.flatnonzero(squares > self.nu + max(self.nu, 16 * EPS * self.norm))[::-1]
        return squares[keep] - self.nu, vectors[:, keep]

    def preconditioner(self) -> LowRankRoot:
        values, vectors = self.spectrum()
        if not len(values):
            return LowRankRoot(self._Y[:, :0], np.empty((0, 0)), values)
        mix = scipy.linalg.solve_triangular(self.L, vectors / np.sqrt(values + self.nu), lower=True, trans="T")
        # Zero columns up to a multiple of 8 let the thin loops apply U.
        rank, spare = len(values), (0, -len(values) % 8)
        U = times(self._Y, np.pad(mix, ((0, 0), spare)))
        # Through BᵀB the faint columns of U lose orthogonality, and log det P must be that of the P applied.
        # U·R⁻¹ is orthonormal to rounding and keeps the strong directions, which come first.
        inverse = np.linalg.inv(np.linalg.cholesky(gram(U)[:rank, :rank], upper=True))
        return LowRankRoot(U, np.pad((inverse * -np.expm1(-np.log1p(values) / 2)) @ inverse.T, spare), values)

    def _multiply(self, rank: int, rng: np.random.Generator, clock: Clock) -> None:
        K, old = self._K, self.rank
        omega, Y = np.empty((K.n, rank), np.float32), np.empty((K.n, rank))
        omega[:, :old], Y[:, :old] = self._omega, self._Y
        for columns in spans(rank, 32 if clock.limited else _BLOCK, old):
            # Drawn a column at a time, so that Ω does not depend on how it was grown.
            omega[:, columns] = rng.standard_normal((columns.stop - columns.start, K.n), np.float32).T
            block = omega[:, columns].astype(np.float64, order="C")
            Y[:, columns] = K.operator.multiply(block) / K.shift + self.nu * block
            self._omega, self._Y = omega[:, : columns.stop], Y[:, : columns.stop]
            if not columns.start:
                self.norm = float(np.linalg.norm(self._Y)) / math.sqrt(columns.stop)
                check_resolution(K, self.norm)
                self._raise_nu(max(EPS * self.norm, self._least_nu))
            advance(block.shape[1] / cost_model.BATCH * K.operator.product_seconds)
            if clock.late:
                break

    def _raise_nu(self, nu: float) -> None:
        step, self.nu = np.float64(nu - self.nu), nu

        def add(rows: slice) -> None:
            self._Y[rows] += step * self._omega[rows]

        for_each(add, row_spans(*self._Y.shape))

    def _factorise(self) -> None:
        """Extend G to the new columns, and raise ν until G is positive definite."""
        known, rank = self.rank, self._Y.shape[1]
        G = np.zeros((rank, rank))
        G[:known, :known] = self._G
        G[known:] = inner(self._Y[:, known:], self._omega)
        while blas.cholesky((L := np.tril(G), 0, rank), rank):
            # At ν = 1, G is a projection of (H + shift·I) / shift itself.
            if self.nu >= 1:
                raise self._K.refusal("its projection on the sketch has a negative eigenvalue", -1.0, 0.0)
            self._raise_nu(min(1.0, (100 if self.indefinite else 8) * max(self.nu, _LEAST_NU)))
            G = inner(self._Y, self._omega)

        def square(rows: slice) -> Floats:
            B = self._Y[rows].copy()
            blas.divide((B, 0, rank), (L, 0, rank), len(B), rank)
            return B.T @ B

        self._G, self.L, self.gram = G, L, total(square, row_spans(*self._Y.shape))
