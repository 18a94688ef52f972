"""The trace of a sparse matrix's inverse, which is the derivative in the shift."""

import numpy as np
import scipy.sparse

from app.core.auto.sparse import SparseAuto
from app.core.exact.lu import lu_pivots
from app.core.exact.routes import analysis_of, exact_route, shortcut
from app.core.fitting.findings import Findings
from app.core.fitting.solving import SolvingSampler
from app.core.operators.stored import SparseOperator
from app.core.preconditioners.vecchia import dots
from app.core.result import Derivative, Gradient
from app.core.run import Outcome, Run


def sparse_fit(run: Run, operator: SparseOperator, findings: Findings, *, exact: bool) -> Outcome:
    auto = None if exact or shortcut(run) else SparseAuto(run, operator, SolvingSampler)
    outcome = run.best = auto.solve() if auto else exact_route(run).take(run, "As requested, or in linear time.")
    if auto is None or outcome.diagnostics.strategy == "exact":
        findings.gradient = Gradient(shift=Derivative(_by_complex_step(run, operator), 0.0))
        return outcome
    sampler = auto.sampler
    assert isinstance(sampler, SolvingSampler)
    # Small eigenvalues weigh more here than for a kernel, and converge more slowly.
    findings.solved = sampler.finish_solves(probes=True, residual=1e-3)
    # With P⁻¹ = WᵀW: E[(Wᵀ·M⁻¹·w)ᵀ·(Wᵀ·w)] = trace K⁻¹, and the same without M⁻¹ is ‖W‖²_F, which is known.
    root = scipy.sparse.diags_array((operator.diagonal + run.options.shift) ** -0.5) @ auto.transposed_factor
    u, x, late = (root @ block for block in sampler.solved())
    controls = dots(u, u) - float(root.data @ root.data)
    findings.gradient = Gradient(shift=sampler.derivative(0.0, dots(x, u), controls, dots(late, u)))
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
