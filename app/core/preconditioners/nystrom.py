"""The stabilised Gaussian Nyström approximation Â = AΩ·(ΩᵀAΩ)⁺·ΩᵀA of A = H / shift, and P = Â + I."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from app.core.arrays import EPS, Floats, row_spans
from app.core.loops import blas
from app.core.parallel import for_each, spans, total
from app.core.progress import enter
from app.core.refusals import singular
from app.core.resources import require_memory
from app.core.run import Run
from app.core.tall import gram, inner, times

_BLOCK = 128


@dataclass(frozen=True)
class LowRankRoot:
    """W = I − U·S·Uᵀ = P^(−1/2), for a P that differs from I on the columns of U alone."""

    U: Floats
    S: Floats
    logdet: float

    def apply(self, block: Floats) -> Floats:
        if not self.S.size:
            return block
        out = times(self.U, self.S @ inner(self.U, block))
        return np.subtract(block, out, out=out)


def sketch_bytes(n: int, rank: int) -> float:
    """Bytes for Ω in float32, Y and U, the blocks in flight, and the small factors."""
    return 20.0 * n * rank + 32.0 * n * min(rank, _BLOCK) + 64.0 * rank**2


def check_resolution(run: Run, norm: float) -> None:
    """Refuse when ‖A‖_F is so large that rounding in a product with A rivals the I beside it."""
    if not run.operator.arithmetic_error * norm < 0.5:
        raise singular(run.options.shift, f"‖H‖/shift is about {norm:.1e}")


def sketch_for(run: Run) -> "Sketch":
    """A new sketch; or in a sweep the one that was made at another shift."""
    sketch = run.once("sketch", lambda: Sketch(run))
    sketch.adopt(run)
    return sketch


class Sketch:
    """Y = (A + νI)·Ω and G = ΩᵀY = L·Lᵀ, for an Ω that can gain columns. With B = Y·L⁻ᵀ, Â + νI ≈ B·Bᵀ."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._omega = np.empty((run.operator.n, 0), np.float32)
        self._Y = np.empty((run.operator.n, 0))
        self._G = self._L = self._gram = np.empty((0, 0))
        self._norm = 0.0
        #: The stabilising shift. Â ⪯ A + νI, so the preconditioned matrix has no eigenvalue under 1 − ν.
        self.nu = 0.0
        #: The sketch showed that H has negative eigenvalues beyond rounding.
        self.indefinite = False

    @property
    def rank(self) -> int:
        return len(self._G)

    def adopt(self, run: Run) -> None:
        """Serve another shift of the same H. Its products count against this run's budget too."""
        factor, self._run = self._run.options.shift / run.options.shift, run
        for array in (self._Y, self._G, self._gram):
            array *= factor
        self._L *= math.sqrt(factor)
        self.nu, self._norm = self.nu * factor, self._norm * factor
        run.operator.work.matvecs += self.rank

    def grow(self, rank: int) -> None:
        """Add columns up to `rank`, keeping all products made. Stops short to leave probes half the time."""
        run, n, old = self._run, self._run.operator.n, self.rank
        if rank <= old:
            return
        require_memory(
            sketch_bytes(n, rank),
            f"A sketch of rank {rank}",
            "Lower `budget`, or send `rtol` to use the method auto.",
        )
        enter("preconditioning")
        omega, Y = np.empty((n, rank), np.float32), np.empty((n, rank))
        omega[:, :old], Y[:, :old] = self._omega, self._Y
        self._omega, self._Y = omega, Y
        for columns in spans(rank, _BLOCK if run.options.time_limit is None else 32, old):
            if columns.start and run.late:
                rank = columns.start
                break
            # Drawn a column at a time, so that Ω does not depend on how it was grown.
            omega[:, columns] = run.rng.standard_normal((columns.stop - columns.start, n), np.float32).T
            block = omega[:, columns].astype(np.float64, order="C")
            Y[:, columns] = run.operator.multiply(block) / run.options.shift + self.nu * block
        self._omega, self._Y = omega[:, :rank], Y[:, :rank]
        if not old:
            self._start()
        if rank > old:
            self._factorise(old)

    def error(self, rank: int) -> float:
        """The leave-one-out estimate of ‖A − Â‖_F for the first `rank` columns, with no new product.

        Without column i the residual on ω_i is Y·G⁻¹e_i / (G⁻¹)_ii, and Y·G⁻¹ = B·L⁻¹.
        """
        if not self._norm:
            return 0.0
        inverse = scipy.linalg.solve_triangular(self._L[:rank, :rank], np.eye(rank), lower=True)
        lengths = np.linalg.norm(inverse, axis=0)
        inverse /= lengths
        squares = np.einsum("ij,ij->j", inverse, self._gram[:rank, :rank] @ inverse) / lengths**2
        return math.sqrt(max(float(squares.mean()), 0.0))

    def spectrum(self) -> tuple[Floats, Floats]:
        """Â's eigenvalues that stand clear of ν, largest first, and the matching eigenvectors of BᵀB."""
        squares, vectors = np.linalg.eigh(self._gram)
        keep = np.flatnonzero(squares > self.nu + max(self.nu, 16 * EPS * self._norm))[::-1]
        values = squares[keep] - self.nu
        if self._run.options.trace:
            self._run.spectrum = values
        return values, vectors[:, keep]

    def preconditioner(self) -> LowRankRoot:
        values, vectors = self.spectrum()
        if not len(values):
            return LowRankRoot(self._Y[:, :0], np.empty((0, 0)), 0.0)
        mix = scipy.linalg.solve_triangular(self._L, vectors / np.sqrt(values + self.nu), lower=True, trans="T")
        # Zero columns up to a multiple of 8 let the thin loops apply U.
        rank, spare = len(values), (0, -len(values) % 8)
        U = times(self._Y, np.pad(mix, ((0, 0), spare)))
        # Through BᵀB the faint columns of U lose orthogonality, and log det P must be that of the P applied.
        # U·R⁻¹ is orthonormal to rounding and keeps the strong directions, which come first.
        inverse = np.linalg.inv(np.linalg.cholesky(gram(U)[:rank, :rank], upper=True))
        logs = np.log1p(values)
        return LowRankRoot(U, np.pad((inverse * -np.expm1(-logs / 2)) @ inverse.T, spare), float(logs.sum()))

    def _start(self) -> None:
        """Set ν from ‖A‖_F, which the first columns estimate."""
        self._norm = float(np.linalg.norm(self._Y)) / math.sqrt(self._Y.shape[1])
        check_resolution(self._run, self._norm)
        self._raise_nu(max(EPS * self._norm, 1e-100))

    def _raise_nu(self, nu: float) -> None:
        step, self.nu = np.float64(nu - self.nu), nu

        def add(rows: slice) -> None:
            self._Y[rows] += step * self._omega[rows]

        for_each(add, row_spans(*self._Y.shape))

    def _factorise(self, known: int) -> None:
        """Extend G past its `known` rows, and raise ν until G is positive definite."""
        rank = self._Y.shape[1]
        G = np.zeros((rank, rank))
        G[:known, :known] = self._G
        G[known:] = inner(self._Y[:, known:], self._omega)
        L = np.tril(G)
        while blas.cholesky((L, 0, rank), rank):
            # At ν = 1, G is a projection of (H + shift·I) / shift itself.
            if self.nu >= 1:
                raise self._run.refusal("its projection on the sketch has a negative eigenvalue", -1.0, 0.0)
            self._raise_nu(min(1.0, (100 if self.indefinite else 8) * self.nu))
            self.indefinite = self.nu > 1e5 * EPS * self._norm and not self._run.operator.semidefinite
            G = inner(self._Y, self._omega)
            L = np.tril(G)

        def square(rows: slice) -> Floats:
            B = self._Y[rows].copy()
            blas.divide((B, 0, rank), (L, 0, rank), len(B), rank)
            return B.T @ B

        self._G, self._L, self._gram = G, L, total(square, row_spans(*self._Y.shape))
