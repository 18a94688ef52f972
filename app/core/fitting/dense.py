"""The quadratic form and the gradient from a dense factorisation.

With a = K⁻¹·y, the derivative of log det K + yᵀ·K⁻¹·y is the sum of (K⁻¹ − a·aᵀ) ∘ ∂K.
"""

import math
from dataclasses import replace

import numpy as np

from app.core import costs
from app.core.arrays import EPS, Floats
from app.core.estimate import Estimate
from app.core.exact.dense import dense_bytes, factorise
from app.core.exact.routes import Route, dense_route
from app.core.fitting.findings import Findings
from app.core.fitting.parameters import GROWTH, assemble, parameters, steepness
from app.core.fitting.traces import exact_derivative
from app.core.loops import blas
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator
from app.core.parallel import for_each, spans, total
from app.core.plan import Plan
from app.core.resources import require_memory
from app.core.result import Gradient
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
    trace, square = (float(part @ (1 / covariance.copies)) for part in (np.einsum("ij,ij->i", U, U), a**2))
    merged = (covariance.repeats - left_over) / shift if covariance.repeats else 0.0
    in_shift = exact_derivative(trace - square + merged, logdet.eigenvalue_error * (trace + 2 * square), trace)
    if not isinstance(operator, KernelOperator):
        return Gradient(shift=in_shift)

    step, found = _STEP / steepness(operator.kernel), parameters(operator.kernel)
    moved = [[covariance.at(p.moved(k * step), shift).operator for k, _ in _STENCIL] for p in found]

    def part(rows: slice) -> Floats:
        """These rows up to the diagonal. What lies left of their square stands for its mirror image too."""
        weights = U[rows, rows.start :] @ U[: rows.stop, rows.start :].T
        weights -= np.outer(a[rows], a[: rows.stop])
        weights[:, : rows.start] *= 2
        entries, change, sums = np.empty_like(weights), np.empty_like(weights), np.zeros(len(found))
        for k, operators in enumerate(moved):
            change[:] = 0
            for other, (_, weight) in zip(operators, _STENCIL, strict=True):
                other.read(rows.start, 0, entries)
                entries *= weight
                change += entries
            sums[k] = np.vdot(weights, change) / step
        return sums

    # Rounding in K⁻¹, weighed by ∂K; and that of the entries, which the differences magnify.
    rounding = GROWTH * (logdet.rounding + 2 * form.rounding) + (logdet.eigenvalue_error + form.rounding) / step
    in_logs = [exact_derivative(float(value), rounding, 1.0) for value in total(part, spans(n, _ROWS))]
    degree = exact_derivative(len(covariance.rows) - form.value, form.rounding, n)
    return assemble(operator.kernel, shift, degree, in_shift, in_logs)
