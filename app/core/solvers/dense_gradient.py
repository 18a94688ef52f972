"""Exact traces from a dense Cholesky factor: the sum of the entries of (K⁻¹ − a·aᵀ) ∘ ∂K, for a = K⁻¹·y.

See Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, equation (5.9).
"""

from collections.abc import Sequence

import numpy as np

from app.core._native import blas
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.result import Derivative
from app.core.kernels.parameters import GROWTH, Parameter, parameters, steepness
from app.core.krylov.traces import exact_derivative
from app.core.operators.base import Operator
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator
from app.core.runtime.parallel import for_each, spans, total
from app.core.solvers.base import Solution, Traces

# ∂K by differences of the fourth order in a parameter's logarithm: good to about 1e-12, for any kernel.
_STEP = 1e-3
_STENCIL = ((1, 8 / 12), (-1, -8 / 12), (2, -1 / 12), (-2, 1 / 12))
_ROWS = 128


def dense_traces(K: Covariance, L: Floats, logdet: Estimate, solution: Solution | None) -> Traces:
    """L is overwritten."""
    H, U, a, scatter, of_form = K.operator, _invert(L), np.zeros(K.n), 0.0, 0.0
    if solution and solution.merged is not None:
        a, scatter = solution.merged, K.merge(solution.y)[1]
        # The scatter does not depend on the kernel, so its rounding is left out.
        of_form = max(0.0, solution.form.rounding - 8 * EPS * scatter)
    inverse_diagonal = np.einsum("ij,ij->i", U, U)
    trace, square = (float(part @ (1 / K.copies)) for part in (inverse_diagonal, a**2))
    value = trace - square + ((K.repeats - scatter) / K.shift if K.repeats else 0.0)
    in_shift = exact_derivative(value, logdet.eigenvalue_error * (trace + 2 * square), trace)
    if not isinstance(H, KernelOperator):
        return Traces(in_shift)

    step, found = _STEP / steepness(H.kernel), parameters(H.kernel, alone=True)

    def stencil(p: Parameter) -> list[tuple[Operator, float]]:
        """∂K as a weighted sum of matrices. In a variance's logarithm it is the term itself."""
        steps = [(k * step, weight / step) for k, weight in _STENCIL] if p.name == "lengthscale" else [(0.0, 1.0)]
        return [(K.at(p.moved(t), K.shift).operator, weight) for t, weight in steps]

    stencils: list[list[tuple[Operator, float]]] = [[(H, 1.0)], *map(stencil, found)]

    def part(rows: slice) -> Floats:
        """These rows up to the diagonal. What lies left of their square stands for its mirror image too."""
        weights = U[rows, rows.start :] @ U[: rows.stop, rows.start :].T
        weights -= np.outer(a[rows], a[: rows.stop])
        weights[:, : rows.start] *= 2
        entries, change, sums = np.empty_like(weights), np.empty_like(weights), np.zeros(len(stencils))
        for k, terms in enumerate(stencils):
            change[:] = 0
            for other, weight in terms:
                other.read(rows.start, 0, entries)
                entries *= weight
                change += entries
            sums[k] = np.vdot(weights, change)
        return sums

    def derivative(value: float, terms: Sequence[tuple[Operator, float]]) -> Derivative:
        """Rounding in K⁻¹, weighed by ∂K; and that of the term's own entries, which a difference magnifies."""
        diagonal, magnified = terms[0][0].diagonal, sum(abs(weight) for _, weight in terms)
        # ∂K is small beside K in every direction, if its trace is beside the least noise.
        share = min(1.0, float(diagonal.sum() / K.noise.min())) if K.shift else 1.0
        of_entries = H.entry_error * float((inverse_diagonal + a**2) @ diagonal) * magnified
        bound = GROWTH * share * (logdet.rounding + 2 * of_form) + of_entries
        return exact_derivative(float(value), bound, share)

    return Traces(in_shift, tuple(map(derivative, total(part, spans(K.n, _ROWS)), stencils)))


def _invert(factor: Floats) -> Floats:
    """U = L⁻ᵀ in L's place, so that K⁻¹ = U·Uᵀ. Its rows are independent, and wait above L's diagonal."""
    n = len(factor)

    def solve(rows: slice) -> None:
        count, size = rows.stop - rows.start, n - rows.start
        block = np.eye(count, size)
        # By steps, since one triangular solve of this size runs at half the speed of products.
        for step in spans(size, _ROWS):
            width, corner = step.stop - step.start, (rows.start + step.start) * (n + 1)
            solved, below = (block, step.start, size), (factor, corner + width * n, n)
            blas.divide(solved, (factor, corner, n), count, width)
            blas.subtract_product((block, step.stop, size), solved, below, count, size - step.stop, width)
        np.copyto(factor[rows, rows.start :], block, where=~np.tri(count, size, dtype=bool))

    for_each(solve, spans(n, 2 * _ROWS))
    for row in range(n):
        factor[row, :row], factor[row, row] = 0, 1 / factor[row, row]
    return factor
