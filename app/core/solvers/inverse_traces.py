"""Exact derivatives from the entries of Z = K⁻¹: trace Z in the shift, and trace(Z·A) in the weight of a term A."""

from collections.abc import Sequence

import numpy as np

from app.core.arrays import Floats
from app.core.interface.estimate import Estimate
from app.core.interface.result import Derivative
from app.core.krylov.traces import exact_derivative
from app.core.operators.shifted import Shifted
from app.core.solvers.base import Traces


def inverse_traces(K: Shifted, logdet: Estimate, diagonal: Floats, off_diagonal: Sequence[float]) -> Traces:
    """`diagonal` is Z's, and `off_diagonal` has for each term the sum of Z_ij·A_ij over i ≠ j."""
    trace = float(diagonal.sum())
    in_shift = exact_derivative(trace, logdet.eigenvalue_error * trace)
    weights = term_traces(K, logdet, diagonal, off_diagonal)
    return Traces(in_shift, weights=weights, diagonal=diagonal, diagonal_error=logdet.eigenvalue_error)


def term_traces(
    K: Shifted, logdet: Estimate, diagonal: Floats, off_diagonal: Sequence[float]
) -> tuple[Derivative, ...]:
    """Rounding in the factor moves trace(Z·A) by a share of Σ|λ|, over the eigenvalues λ of Z·A.

    That sum is at most Σ |A_ij|·√(Z_ii·Z_jj), which also bounds what is lost in the entries of A and Z. And if A or
    the rest of K is semidefinite, it is at most |trace(Z·A)| + 2n / |weight|.
    """
    roots, found = np.sqrt(diagonal), []
    for (A, weight), rest in zip(K.operator.terms, off_diagonal, strict=True):
        value, size = float(A.diagonal() @ diagonal + rest), float(roots @ (abs(A) @ roots))
        nuclear = min(size, abs(value) + 2 * K.n / abs(weight)) if weight else size
        bound = logdet.eigenvalue_error * nuclear + K.operator.entry_error * size
        found.append(exact_derivative(value, bound, nuclear / K.n))
    return tuple(found)
