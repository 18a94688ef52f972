"""Exact traces from a dense Cholesky factor: the sum of the entries of (K⁻¹ − a·aᵀ) ∘ ∂K, for a = K⁻¹·y.

See Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, equation (5.9).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from app.core._native import blas
from app.core._native.tiles import cross
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.result import Derivative
from app.core.kernels.parameters import GROWTH, Parameter, parameters
from app.core.krylov.traces import exact_derivative
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator
from app.core.request import Request
from app.core.runtime.parallel import for_each, spans, total
from app.core.solvers.base import Solution, Traces
from app.core.solvers.inverse_traces import term_traces

_ROWS = 128


def dense_traces(K: Covariance, L: Floats, logdet: Estimate, solution: Solution | None, request: Request) -> Traces:
    """L is overwritten."""
    H, U, a, y, of_form = K.operator, _invert(L), np.zeros((K.n, 0)), np.zeros((len(K.rows), 0)), 0.0
    if solution and solution.merged is not None:
        a, y = solution.merged, solution.y
        # The scatter does not depend on the kernel, so its rounding is left out.
        of_form = max(0.0, solution.form.rounding - 8 * EPS * float(K.merge(y)[1].trace()))
    inverse_diagonal, squares = (np.einsum("ij,ij->i", each, each) for each in (U, a))
    trace, square = (float(part @ K.noise_slope) for part in (inverse_diagonal, squares))
    value = trace - square + K.merging_slope(a, y)
    in_shift = exact_derivative(value, logdet.eigenvalue_error * (trace + 2 * square), trace)
    diagonal = K.unmerge_diagonal(inverse_diagonal) if request.inverse_diagonal else None
    traces = Traces(in_shift, diagonal=diagonal, diagonal_error=logdet.eigenvalue_error)
    if not (isinstance(H, KernelOperator) and request.gradient):
        sums = _off_diagonal_sums(U, [A for A, _ in H.terms]) if H.terms else []
        return replace(traces, weights=term_traces(K, logdet, inverse_diagonal, sums))

    # In the outermost variance's logarithm, ∂K is H itself.
    found, features = [None, *parameters(H.kernel)], H.precision.features
    programs = [H.precision.program_for(parameter) for parameter in found]
    H.work.entries += len(found) * K.n * (K.n + _ROWS) // 2

    def part(rows: slice) -> Floats:
        """These rows up to the diagonal. What lies left of their square stands for its mirror image too."""
        weights = U[rows, rows.start :] @ U[: rows.stop, rows.start :].T
        weights -= a[rows] @ a[: rows.stop].T
        weights[:, : rows.start] *= 2
        change, sums = np.empty_like(weights), np.zeros(len(programs))
        for k, program in enumerate(programs):
            cross(program, features, rows.start, features, 0, change)
            sums[k] = np.vdot(weights, change)
        return sums

    def derivative(value: float, parameter: Parameter | None) -> Derivative:
        """Rounding in K⁻¹, weighed by ∂K; and that of the derivative's own entries."""
        of_entries = GROWTH * H.entry_error * float((inverse_diagonal + squares) @ K.diagonal_moved(parameter))
        bound = GROWTH * K.share_of(parameter) * (logdet.rounding + 2 * of_form) + of_entries
        return exact_derivative(float(value), bound, K.share_of(parameter))

    return replace(traces, kernel=tuple(map(derivative, total(part, spans(K.n, _ROWS)), found)))


def _off_diagonal_sums(U: Floats, matrices: list[Any]) -> Any:
    """For each symmetric A, the sum of (U·Uᵀ)_ij·A_ij over i ≠ j."""

    def part(rows: slice) -> Floats:
        lower = np.tril(U[rows, rows.start :] @ U[: rows.stop, rows.start :].T, rows.start - 1)
        return np.array([2 * (A[rows, : rows.stop] * lower).sum() for A in matrices])

    return total(part, spans(len(U), _ROWS))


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
