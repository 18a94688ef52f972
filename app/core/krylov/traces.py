"""The traces that derivatives are made of, with their errors: trace(M⁻¹·S) from solved probes, or exact."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from app.core.arrays import Floats
from app.core.block_algebra import inner, times
from app.core.interface.result import Derivative
from app.core.krylov.lanczos import Product
from app.core.krylov.sampling_error import STANDARD_ERRORS, Sample, derivative_error

_DEFLATED_RESIDUAL = 1e-8


@dataclass(frozen=True)
class Trace:
    value: float
    std_error: float
    #: A bound on what the unfinished solves leave out.
    unsolved: float
    #: The multiple of the control variate that was taken away.
    slope: float

    def derivative(self, known: float, bound: float) -> Derivative:
        """With a part that needed no probes. Bounds are counted so that STANDARD_ERRORS of the error hold them."""
        return Derivative(known + self.value, self.std_error + (self.unsolved + bound) / STANDARD_ERRORS)


def exact_derivative(value: float, bound: float, unit: float = 0.0) -> Derivative:
    """From a factorisation. Its standard error is 0 unless rounding may reach a millionth of it, or of `unit`."""
    return Derivative(value, bound / STANDARD_ERRORS if bound > 1e-6 * max(abs(value), unit) else 0.0)


def solved_trace(w: Floats, solved: Floats, image: Floats, means: Floats, residual: float) -> Trace:
    """For n×m blocks w, M⁻¹·w and S·w; m estimates of trace S; and the solves' mean squared residual.

    wᵀ·S·w is the control variate.
    """
    forms, controls, gram = (inner(*pair).astype(np.float64) for pair in ((solved, image), (w, image), (w, w)))
    return trace_of(forms, controls, gram, means, math.sqrt(residual))


def trace_of(forms: Floats, controls: Floats, gram: Floats, means: Floats, share: float) -> Trace:
    """The same from the m×m matrices wᵀ·M⁻¹·S·w, wᵀ·S·w and wᵀ·w; and the norm of a solve's residual.

    The forms between different probes have mean 0, and the mean square ‖A‖²_F for the form's matrix A. There are
    m·(m − 1)/2 of them, so they fix the slope and the variance far better than the m samples do.
    """
    m = len(gram)
    identity = _between(gram)
    # Adding a multiple of I to A changes neither the variance under signs, nor the error of the solves.
    A, S = (
        cross - identity * (np.vdot(cross, identity) / (np.vdot(identity, identity) or 1.0))
        for cross in map(_between, (forms, controls))
    )
    pairs = m * (m - 1)
    slope = float(np.vdot(A, S) / ((np.vdot(S, S) + pairs * means.var(ddof=1) / 2) or 1.0))
    samples = forms.diagonal() - slope * (controls.diagonal() - means)
    std_error = derivative_error(A - slope * S, Sample(float(samples.var(ddof=1)), m - 1))
    # The residual is p(M)·w for a polynomial p, so the error is trace(p(M)·M⁻¹·S) ≤ ‖p(M)‖_F·‖M⁻¹·S‖_F. The first
    # norm is that of the residuals, and the computed solutions show all but that share of the second.
    unsolved = share / (1 - min(share, 0.5)) * math.sqrt(np.vdot(A, A) / pairs)
    return Trace(float(samples.mean()), std_error, unsolved, slope)


def deflated_traces(
    solved: Floats,
    signs: Floats,
    solve: Callable[[Floats, float], Floats | None],
    directions: Sequence[tuple[Product, float]],
) -> list[Trace]:
    """The same traces by Hutch++ (Meyer, Musco, Musco and Woodruff, 2021), where a few eigenvalues of M carry them.

    Their eigenvectors lie in the span Q of earlier solutions, on which a trace is taken exactly. New `signs`,
    projected off Q, estimate the rest. Each direction is an S and its trace. Empty if the solves do not finish.
    """
    Q = np.linalg.qr(solved)[0]
    w, traces = signs - times(Q, inner(Q, signs)), []
    if (along := solve(Q, _DEFLATED_RESIDUAL)) is None or (across := solve(w, _DEFLATED_RESIDUAL)) is None:
        return []
    for S, mean in directions:
        SQ, m = S(Q), w.shape[1]
        rest = solved_trace(w, across, S(w), np.full(m, mean - np.vdot(Q, SQ)), _DEFLATED_RESIDUAL)
        # A residual r moves either part by at most ‖r‖·‖S·M⁻¹‖_F.
        norm = math.hypot(np.linalg.norm(S(along)), np.linalg.norm(S(across)) / math.sqrt(m))
        unsolved = norm * math.sqrt(_DEFLATED_RESIDUAL) * (1 + math.sqrt(Q.shape[1]))
        traces.append(replace(rest, value=rest.value + float(np.vdot(SQ, along)), unsolved=unsolved))
    return traces


def _between(forms: Floats) -> Floats:
    """The symmetric part, off the diagonal."""
    cross: Floats = (forms + forms.T) / 2 - np.diag(forms.diagonal())
    return cross
