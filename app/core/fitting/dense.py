"""The quadratic form and the gradient from a dense factorisation.

With a = K⁻¹·y, the derivative of log det K + yᵀ·K⁻¹·y is the sum of (K⁻¹ − a·aᵀ) ∘ ∂K.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.core import costs
from app.core.arrays import EPS, Floats
from app.core.estimate import Estimate
from app.core.exact.dense import dense_bytes, factorise
from app.core.exact.routes import Route, dense_route
from app.core.fitting.findings import Findings
from app.core.fitting.parameters import GROWTH, Parameter, assemble, parameters, steepness
from app.core.fitting.traces import exact_derivative
from app.core.loops import blas
from app.core.operators.base import Operator
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator
from app.core.parallel import for_each, spans, total
from app.core.plan import Plan
from app.core.resources import require_memory
from app.core.result import Derivative, Gradient
from app.core.run import Run

# ∂K by differences of the fourth order in a parameter's logarithm: good to about 1e-12, for any kernel.
_STEP = 1e-3
_STENCIL = ((1, 8 / 12), (-1, -8 / 12), (2, -1 / 12), (-2, 1 / 12))
_ROWS = 128


def dense_fit(run: Run, covariance: Covariance, findings: Findings) -> Route:
    route, n = dense_route(run, covariance), covariance.operator.n
    needed, cost = dense_bytes(n), route.cost
    if run.options.gradient:
        count = len(parameters(run.operator.kernel)) if isinstance(run.operator, KernelOperator) else 0
        needed, cost = needed + 8.0 * n**2, cost + costs.dense_gradient(n, count)

    def solve() -> Estimate:
        require_memory(
            needed, f"A dense factorisation of size {n}", "Send `rtol` and a `shift` above 0, with no `method`."
        )
        y, scatter = (np.zeros(n), 0.0) if findings.y is None else covariance.merge(findings.y)
        factor = np.zeros((n, n)) if run.options.gradient else None
        estimate, whitened = factorise(run, covariance, y, factor)
        form, left_over = float(whitened @ whitened), scatter / covariance.shift if scatter else 0.0
        # Rounding moves every direction of K by about the same share as it moves the log-determinant, at most.
        share = min(estimate.rounding, 4 * covariance.operator.entry_error * covariance.sensitivity / math.sqrt(n))
        findings.quadratic = Estimate(form + left_over, rounding=share * form + 8 * EPS * (form + left_over))
        findings.solved = True
        if factor is not None:
            run.offer(route.outcome(run, estimate, "Time ran out before the gradient."))
            findings.gradient = _gradient(covariance, factor, whitened, left_over, findings.quadratic, estimate)
        if isinstance(covariance.operator, KernelOperator):
            findings.plan = Plan(strategy="exact")
        return estimate

    return replace(route, solve=solve, cost=cost, bytes=needed)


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


def _gradient(
    covariance: Covariance, factor: Floats, whitened: Floats, left_over: float, form: Estimate, logdet: Estimate
) -> Gradient:
    operator, shift, n = covariance.operator, covariance.shift, covariance.operator.n
    U = _invert(factor)
    a = U @ whitened
    inverse_diagonal = np.einsum("ij,ij->i", U, U)
    trace, square = (float(part @ (1 / covariance.copies)) for part in (inverse_diagonal, a**2))
    merged = (covariance.repeats - left_over) / shift if covariance.repeats else 0.0
    in_shift = exact_derivative(trace - square + merged, logdet.eigenvalue_error * (trace + 2 * square), trace)
    if not isinstance(operator, KernelOperator):
        return Gradient(shift=in_shift)

    step, found = _STEP / steepness(operator.kernel), parameters(operator.kernel, alone=True)

    def stencil(p: Parameter) -> list[tuple[Operator, float]]:
        """∂K as a weighted sum of matrices. In a variance's logarithm it is the term itself."""
        steps = [(k * step, weight / step) for k, weight in _STENCIL] if p.name == "lengthscale" else [(0.0, 1.0)]
        return [(covariance.at(p.moved(t), shift).operator, weight) for t, weight in steps]

    stencils: list[list[tuple[Operator, float]]] = [[(operator, 1.0)], *map(stencil, found)]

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
        share = min(1.0, float(diagonal.sum() / covariance.noise.min())) if shift else 1.0
        of_entries = operator.entry_error * float((inverse_diagonal + a**2) @ diagonal) * magnified
        bound = GROWTH * share * (logdet.rounding + 2 * form.rounding) + of_entries
        return exact_derivative(float(value), bound, share)

    in_variance, *in_logs = map(derivative, total(part, spans(n, _ROWS)), stencils)
    return assemble(operator.kernel, in_shift, in_variance, in_logs)
