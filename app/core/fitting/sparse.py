"""The trace of a sparse matrix's inverse, which is the derivative in the shift."""

import numpy as np
import scipy.sparse

from app.core.arrays import Floats, eps_of
from app.core.auto.sparse import SparseAuto
from app.core.estimators.rademacher import BATCH, signs
from app.core.exact.lu import lu_pivots
from app.core.exact.routes import analysis_of, exact_route, shortcut
from app.core.fitting.findings import Findings
from app.core.fitting.solving import SolvingSampler
from app.core.fitting.traces import Trace, deflated_trace, exact_derivative, solved_trace
from app.core.operators.stored import SparseOperator
from app.core.result import Gradient
from app.core.run import Outcome, Run

# A relative standard error that only a few outlying eigenvalues can cause.
_WORTH_DEFLATING = 0.03


def sparse_fit(run: Run, operator: SparseOperator, findings: Findings, *, exact: bool) -> Outcome:
    auto = None if exact or shortcut(run) else SparseAuto(run, operator, SolvingSampler)
    outcome = run.best = auto.solve() if auto else exact_route(run).take(run, "As requested, or in linear time.")
    if auto is None or outcome.diagnostics.strategy == "exact":
        value = _by_complex_step(run, operator)
        findings.gradient = Gradient(shift=exact_derivative(value, outcome.estimate.eigenvalue_error * value))
        return outcome
    sampler = auto.sampler
    assert isinstance(sampler, SolvingSampler)
    # Small eigenvalues weigh more here than for a kernel, and converge more slowly.
    findings.solved = sampler.finish_solves(probes=True, residual=1e-3)
    # With P⁻¹ = WᵀW, trace K⁻¹ = trace(M⁻¹·W·Wᵀ), and trace(W·Wᵀ) = ‖W‖²_F is known. Scaling avoids overflow.
    diagonal = operator.diagonal + run.options.shift
    root = scipy.sparse.diags_array(np.sqrt(diagonal.min() / diagonal)) @ auto.transposed_factor
    w, solved = (block.astype(np.float64, copy=False) for block in sampler.solved())
    mean = float(root.data @ root.data)

    def S(block: Floats) -> Floats:
        image: Floats = root.T @ (root @ block)
        return image

    # Relative errors ε in the entries move an eigenvalue λ of the scaled matrix by about ε, and so 1/λ by the share
    # ε/λ. The Rayleigh quotient of the solutions gives the λ that carry the trace.
    error, x = eps_of(sampler.system.dtype) + operator.entry_error, auto.transposed_factor @ solved
    share = 2 * error * float(np.vdot(x, x) / np.vdot(solved, w))

    def record(trace: Trace) -> None:
        findings.gradient = Gradient(
            shift=trace.derivative(0.0, share * trace.value).times(1 / float(diagonal.min()))
        )

    record(trace := solved_trace(w, solved, S(w), np.full(w.shape[1], mean), sampler.residual))
    if findings.solved and trace.std_error > _WORTH_DEFLATING * trace.value and not run.late:
        fresh = signs(run.rng, operator.n, BATCH).astype(np.float64)
        record(deflated_trace(solved[:, :BATCH], fresh, sampler.solve, S, mean) or trace)
    return outcome


def _by_complex_step(run: Run, operator: SparseOperator) -> float:
    """Im log det(K + i·h·I) / h. Nothing is subtracted, so h can be too small to leave any error of its own."""
    diagonal = operator.diagonal + run.options.shift
    if shortcut(run):
        return float(np.sum(1 / diagonal))
    # Scaled to a unit diagonal, so that the imaginary parts cannot underflow.
    scaling = scipy.sparse.diags_array(diagonal**-0.5)
    shifts = run.options.shift / diagonal + 1e-30j * (diagonal.min() / diagonal)
    matrix = (scaling @ operator.matrix @ scaling + scipy.sparse.diags_array(shifts)).tocsr()
    pivots = lu_pivots(matrix, analysis_of(run, operator), threshold=0.0)
    return float(np.sum(pivots.imag / pivots.real) * 1e30 / diagonal.min())
