"""A singular H with a known null space: the product of its other eigenvalues, and its pseudo-inverse H⁺.

Let N span the null space, and be invertible on the rows S. Adding c_s > 0 to the diagonal in those rows gives a
definite K. The Schur complement of H on S is 0, so det K = det H₋ₛ·Π c_s, and

    the product of the other eigenvalues = det H₋ₛ·det NᵀN / (det Nₛ)²,

which for a graph Laplacian is Kirchhoff's matrix-tree theorem. K⁻¹ is a generalised inverse of H, so H⁺ = P·K⁻¹·P
for the projection P off the null space. See Rue and Held, Gaussian Markov Random Fields, 2005, chapter 3.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from app.core.arrays import EPS, Floats, Integers, real_array
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import SingularError, not_positive_definite
from app.core.interface.result import Derivative
from app.core.operators.shifted import Shifted
from app.core.operators.stored import StoredOperator
from app.core.runtime.resources import require_memory
from app.core.solvers.base import Traces
from app.errors import InputError

Given: TypeAlias = Literal["constant"] | ArrayLike

# ‖H·v‖ / ‖v‖, with H scaled to a unit diagonal. Entries written to six digits pass the first; that error is
# counted. Only a factorisation measures its effect, so quadrature is allowed under the second alone.
_RESIDUAL, _EXACT_RESIDUAL = 1e-5, 1e-10


@dataclass(frozen=True)
class NullSpace:
    #: H with its diagonal raised in the rows S.
    K: Shifted
    #: An orthonormal basis. It is sparse for constant vectors, which have no row in common.
    Q: Any
    #: From log det K to the result.
    offset: Estimate
    residual: float

    @staticmethod
    def of(H: StoredOperator, given: Given) -> "NullSpace":
        if H.diagonal.min() < 0:
            raise not_positive_definite(
                f"its diagonal is negative in row {H.diagonal.argmin() + 1} (counting from 1)"
            )
        # The row of an island is empty, and any number would do there.
        scales = np.where(H.diagonal > 0, H.diagonal, H.diagonal.max() or 1.0)
        if isinstance(given, str) and given != "constant":
            raise InputError("invalid_request", '`null_space` must be "constant", or a list of vectors.')
        Q, rows, offset, residual = _constant(H, scales) if isinstance(given, str) else _spanned(H, scales, given)
        added = np.zeros(H.n)
        added[rows] = scales[rows]
        # A matrix this near to H has exactly this null space.
        H.displacement_error += residual
        return NullSpace(Shifted(H, 0.0, added, 0.0), Q, offset, residual)

    @property
    def nullity(self) -> int:
        return int(self.Q.shape[1])

    @property
    def needs_factorisation(self) -> bool:
        return self.residual > _EXACT_RESIDUAL

    @property
    def right_sides(self) -> Floats:
        """What `projected` needs solved. Components do not touch, so one solve serves all their constants."""
        return self.Q.sum(axis=1)[:, None] if scipy.sparse.issparse(self.Q) else np.asarray(self.Q)

    def moved(self, estimate: Estimate) -> Estimate:
        """From log det K. It is refused if another eigenvalue of H is no larger than the residual."""
        if self.residual > 64 * EPS and estimate.eigenvalue_error * self.residual > self.K.operator.entry_error / 4:
            if scipy.sparse.issparse(self.Q):
                raise self._too_small()
            raise _not_annihilated(
                f"It leaves {self.residual:.1g} of a vector, as much as another eigenvalue, so one may be missing"
            )
        rounding = (
            estimate.rounding
            + self.offset.rounding
            + 4 * EPS * (abs(self.offset.value) + self.K.n * self.nullity**0.5)
        )
        return replace(estimate, value=estimate.value + self.offset.value, rounding=rounding)

    def projected(self, traces: Traces, solved: Floats) -> Traces:
        """From those of K⁻¹, by H⁺ = K⁻¹ − Q·Yᵀ − Y·Qᵀ with X = K⁻¹·Q and Y = X − Q·QᵀX/2. The errors stay."""
        Q = self.Q
        X = scipy.sparse.csr_array(Q.astype(bool) * solved) if scipy.sparse.issparse(Q) else solved
        Y = X - Q @ (Q.T @ X) / 2

        def less(trace: Derivative, image: Any) -> Derivative:
            return replace(trace, value=trace.value - 2 * float((Y * image).sum()))

        assert traces.diagonal is not None
        weights = (less(trace, A @ Q) for trace, (A, _) in zip(traces.weights, self.K.operator.terms, strict=True))
        # An island lies in the null space.
        outside, parts = (Q * Q).sum(axis=1) < 1 - 64 * EPS, traces.diagonal + 2 * abs(Y * Q).sum(axis=1)
        diagonal = np.maximum(traces.diagonal - 2 * (Y * Q).sum(axis=1), EPS * parts) * outside
        cancelled = float(np.max(parts[outside] / diagonal[outside], initial=1.0))
        error = cancelled * (traces.diagonal_error + 4 * EPS)
        return replace(
            traces, shift=less(traces.shift, Q), weights=tuple(weights), diagonal=diagonal, diagonal_error=error
        )

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """A solver's refusal of K, as what it means for H."""
        try:
            yield
        except SingularError:
            raise self._too_small() from None
        except InputError as error:
            if error.code != "not_positive_definite":
                raise
            message = "H has a negative eigenvalue outside `null_space`, or one that is lost in rounding."
            raise InputError(error.code, f"{message} Check the input, and that no vector is missing.") from None

    def _too_small(self) -> InputError:
        return InputError(
            "null_space_too_small",
            f"H is still singular, to the precision of its entries, without the {self.nullity:,} vector(s) of "
            "`null_space`. Send a list of all that it annihilates: for a random walk of order 2, the constant and "
            "the linear trend. If there is no other, rounding hides its least eigenvalues: send a `shift` instead.",
        )


def _not_annihilated(evidence: str) -> InputError:
    return InputError(
        "not_a_null_space",
        f"H does not annihilate `null_space`. {evidence}. Check the vectors, and send them and H with all their "
        "digits. If H is not singular, leave `null_space` out.",
    )


def _constant(H: StoredOperator, scales: Floats) -> tuple[Any, Integers, Estimate, float]:
    """Q, the rows S, the offset and the residual."""
    count, labels = connected_components(scipy.sparse.csr_array(H.matrix != 0), connection="strong")
    sums, sizes = H.matrix @ np.ones(H.n), np.bincount(labels)
    shares = sums / scales
    residuals = np.sqrt(np.bincount(labels, shares * sums) / np.bincount(labels, scales))
    if not np.abs(shares[row := np.abs(shares).argmax()]) <= _RESIDUAL:
        raise _not_annihilated(f"Row {row + 1} (counting from 1) sums to {sums[row]:.6g}, and not to 0")
    rows, rising = np.empty(count, np.int64), np.argsort(scales, kind="stable")
    rows[labels[rising]] = rising
    Q = scipy.sparse.csr_array((sizes[labels] ** -0.5, labels, np.arange(H.n + 1)), (H.n, count))
    return Q, rows, Estimate(float(np.sum(np.log(sizes) - np.log(scales[rows])))), float(residuals.max())


def _spanned(H: StoredOperator, scales: Floats, given: ArrayLike) -> tuple[Any, Integers, Estimate, float]:
    """The same, from the basis with Nₛ = I. Unlike QR, elimination keeps whole numbers whole, and blocks apart."""
    N, roots = _as_columns(given, H.n), np.sqrt(scales)[:, None]
    require_memory(64.0 * N.size, "The null space", 'Send fewer vectors, or "constant".')
    # The product is taken of the vectors as they were given, for which it is often exactly 0.
    N = np.ldexp(N, -np.frexp(np.abs(N).max(axis=0))[1])
    both, (n, k) = np.asfortranarray(np.vstack([N, H.matrix @ N])), N.shape
    N, images, rows, errors = both[:n], both[n:], np.empty(k, np.int64), np.full(k, EPS)
    for j in range(k):
        if not np.abs(N[:, j]).max() > 100 * errors[j]:
            message = f"`null_space[{j}]` is 0, or a combination of the vectors before it. Leave it out."
            raise InputError("invalid_request", message)
        if (
            not (left := np.linalg.norm(images[:, j] / roots[:, 0]) / np.linalg.norm(N[:, j] * roots[:, 0]))
            <= _RESIDUAL
        ):
            raise _not_annihilated(f"Of `null_space[{j}]` it leaves {left:.2g}, relative to its diagonal")
        # Of the rows where the vector is large, one that is strongly coupled. That keeps K well conditioned.
        sizes = np.abs(N[:, j])
        rows[j] = row = np.argmax(sizes * roots[:, 0] * (sizes > 1e-3 * sizes.max()))
        for other in np.flatnonzero((N[row] != 0) & (np.arange(k) != j)):
            ratio = N[row, other] / N[row, j]
            both[:, other] -= ratio * both[:, j]
            N[row, other], errors[other] = 0, errors[other] + EPS * abs(ratio) * sizes.max()
    pivots = N[rows, np.arange(k)]
    both /= pivots
    residual = np.linalg.norm(np.linalg.solve(np.transpose(np.linalg.qr(roots * N, mode="r")), (images / roots).T))
    Q, offset = N, -float(np.log(scales[rows]).sum())
    # Cholesky QR, twice for its orthogonality (Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, 2015).
    for _ in range(2):
        L = np.linalg.cholesky(Q.T @ Q)
        Q, offset = scipy.linalg.solve_triangular(L, Q.T, lower=True).T, offset + 2 * np.log(L.diagonal()).sum()
    return Q, rows, Estimate(float(offset), rounding=8 * float(np.sum(errors / np.abs(pivots)))), float(residual)


def _as_columns(given: ArrayLike, n: int) -> Floats:
    """A flat list is one vector. n rows that are no vectors of length n are a matrix, as R writes it."""
    array = np.atleast_2d(real_array(given))
    if array.ndim != 2 or not array.size or not np.isfinite(array).all():
        message = '`null_space` must be "constant", or a list of vectors of finite numbers, all of one length.'
        raise InputError("invalid_request", message)
    if n not in array.shape:
        message = f"The vectors of `null_space` have {array.shape[1]:,} entries, but H has {n:,} rows."
        raise InputError("length_mismatch", f"{message} Send one entry for each.")
    return array.T if array.shape[1] == n else array
