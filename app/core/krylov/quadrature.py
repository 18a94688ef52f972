"""Bounds on wᵀ·log(M)·w from Lanczos coefficients.

Even derivatives of log are negative and odd ones positive, so Gauss quadrature lies above the true value, and
Gauss–Radau with a node at or below M's spectrum lies under it (Golub and Meurant, Matrices, Moments and Quadrature
with Applications, 2010, chapter 6). `gauss_error` is a second lower bound, which needs no floor of the spectrum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from app.core.arrays import EPS, Floats
from app.core.cost_model import FEWEST_SIGNS
from app.core.krylov.lanczos import Lanczos

# Up to this size, one call for all probes' dense matrices is quicker than a call for each tridiagonal one.
_DENSE_STEPS = 24


class NonPositiveRitzError(Exception):
    """A Ritz value at or below 0 proves that M, as its products were computed, is not positive definite."""

    def __init__(self, relative: float) -> None:
        super().__init__(relative)
        #: As a share of the largest Ritz value in size.
        self.relative = relative


class Rule(NamedTuple):
    """Both probes × points. A probe's weights add up to its squared norm."""

    nodes: Floats
    weights: Floats


@dataclass(frozen=True)
class Quadrature:
    """The arrays have one entry for each probe w."""

    upper: Floats
    lower: Floats
    gauss: Rule
    #: A rule of at least three points, for variances: a line through two would leave none.
    spectrum: Rule
    floor: float  # the floor that was given, or 0 if a Ritz value disproved it

    @property
    def steps(self) -> int:
        return int(self.gauss.nodes.shape[1])

    @property
    def smallest(self) -> float:
        return float(self.gauss.nodes.min())

    @property
    def inverse(self) -> Floats:
        """wᵀ·M⁻¹·w."""
        forms: Floats = (self.gauss.weights / self.gauss.nodes).sum(axis=1)
        return forms


def integrate(lanczos: Lanczos, floor: float, inverse_forms: Floats | None = None) -> Quadrature:
    """`floor` is as for `rules`, and `inverse_forms` as for `gauss_error`. The tighter lower bound is kept."""
    gauss, radau, floor = rules(lanczos, floor)
    upper, lower = ((rule.weights * np.log(rule.nodes)).sum(axis=1) for rule in (gauss, radau))
    if inverse_forms is not None:
        lower = np.fmax(lower, upper - gauss_error(lanczos, gauss.nodes, inverse_forms))
    spectrum = gauss
    if lanczos.steps <= 2:
        # β_m is known, so any next α gives a rule that is exact to degree 2m. This one keeps the nodes positive.
        alphas, betas = np.array(lanczos.alphas).T, np.array(lanczos.betas).T
        last = np.maximum(alphas[:, -1], _radau_entry(alphas, betas, floor or float(gauss.nodes.min()) / 4))
        nodes, weights = _rule_of(np.column_stack([alphas, last]), betas)
        spectrum = Rule(np.maximum(nodes, radau.nodes[:, :1]), weights * lanczos.squared_norms[:, None])
    return Quadrature(upper, np.minimum(lower, upper), gauss, spectrum, floor)


def rules(lanczos: Lanczos, floor: float, shift: float = 0.0) -> tuple[Rule, Rule, float]:
    """The Gauss and Gauss–Radau rules for M + shift·I, and the floor, or 0 if a Ritz value disproved it.

    `floor` is a lower bound on that matrix's spectrum, or 0 where none is known.
    Without one the node goes at eps·‖M‖, below which nothing can be told from singular. That costs only a
    few steps, since the node enters the bound through its logarithm.
    """
    alphas, betas = np.array(lanczos.alphas).T + shift, np.array(lanczos.betas).T
    nodes, weights = _rule_of(alphas, betas[:, :-1])
    smallest, largest = float(nodes.min()), float(np.abs(nodes).max())
    if smallest <= 0:
        raise NonPositiveRitzError(smallest / largest if largest else 0.0)
    floor = floor if smallest > floor else 0.0
    node = floor or min(EPS * largest, smallest / 2)
    radau_nodes, radau_weights = _rule_of(np.column_stack([alphas, _radau_entry(alphas, betas, node)]), betas)
    radau_nodes[:, 0] = node
    norms = lanczos.squared_norms[:, None]
    return Rule(nodes, weights * norms), Rule(np.maximum(radau_nodes, node), radau_weights * norms), floor


def gauss_error(lanczos: Lanczos, ritz: Floats, inverse_forms: Floats) -> Floats:
    """A bound on how far Gauss lies above wᵀ·log(M)·w, given bounds on sᵀ·M⁻¹·s for each `smoothed` column s.

    Since log λ = ∫ 1/(1 + t) − 1/(λ + t) dt over t > 0, the error is the integral of the squared energy error of
    conjugate gradients on (M + t·I)·x = w. That is at most ‖r‖² / t for its own residual r. It is also the least in
    the Krylov space, so at most that of the residual p(M)·w / p(−t) for any polynomial p of the same degree. With
    that of MINRES, p(M)·w = ρ·s, and the energy is (ρ / p(−t))²·sᵀ·(M + t·I)⁻¹·s. Now 1/(λ + t) is concave in 1/λ,
    so by Jensen's inequality the last factor is at most ‖s‖² / (a + t), where ‖s‖² / a bounds sᵀ·M⁻¹·s.
    """
    squares = lanczos.smoothed_squares[:, None]
    a = np.fmin(np.fmax(squares / inverse_forms[:, None], 1e-100), 1e30)
    # In log t both bounds are smooth and fall exponentially, so the trapezoid rule is good to well under 1%.
    least = min(float(a.min()), float(ritz.min()) / lanczos.steps)
    t = np.exp(np.arange(math.log(least) - 10, math.log(ritz.max()) + 8, 0.5))
    # For each step: log ‖r‖² at t = 0 and log p(−t) of conjugate gradients, from the pivots of T + t·I.
    shifts = np.append(0.0, t)
    pivots, coupling = np.ones((len(ritz), len(shifts))), np.zeros((len(ritz), 1))
    residual, polynomial = np.log(lanczos.squared_norms)[:, None], np.zeros((len(ritz), len(t)))
    weights, weighted = -residual, polynomial - residual
    for alpha, beta in zip(lanczos.alphas, lanczos.betas, strict=True):
        pivots = np.maximum(alpha[:, None] + shifts - coupling / pivots, 1e-300)
        coupling, logs = beta[:, None] ** 2, np.log(pivots)
        residual = residual + np.log(np.maximum(coupling, 1e-300)) - 2 * logs[:, :1]
        polynomial = polynomial + logs[:, 1:] - logs[:, :1]
        weights, weighted = np.logaddexp(weights, -residual), np.logaddexp(weighted, polynomial - residual)
    own, smoothed = np.exp(residual - 2 * polynomial), np.exp(weights - 2 * weighted) * squares * t / (a + t)
    errors: Floats = 1.01 * 0.5 * np.minimum(own, smoothed).sum(axis=1)
    return errors


def probable_floor(runs: Sequence[Lanczos]) -> float:
    """A floor of M's spectrum that fails only if all the probes nearly missed one eigenvector; 0 if none shows.

    The squared residual of conjugate gradients for M − x·I is at least the weight that the probe has on eigenvalues
    under x. Random signs give an eigenvector a weight under 1/7 at most half of the time (Lowther's inequality,
    MathOverflow question 366894). So m such residuals rule those eigenvalues out, but for a chance of 2⁻ᵐ.
    """
    ritz = [_rule_of(np.array(run.alphas).T, np.array(run.betas).T[:, :-1])[0] for run in runs]
    least = min(float(values.min()) for values in ritz)
    if sum(map(len, ritz)) < FEWEST_SIGNS or not least > 0:
        return 0.0
    floors = least * 0.5 ** np.arange(1, 12)
    logs = np.vstack([_log_residuals(run, values, -floors) for run, values in zip(runs, ritz, strict=True)])
    return float(floors.max(where=logs.max(axis=0) < math.log(1 / 7), initial=0.0))


def _log_residuals(lanczos: Lanczos, ritz: Floats, shifts: Floats) -> Floats:
    """log ‖r‖² for conjugate gradients on M + t·I, probes × shifts t."""
    with np.errstate(divide="ignore"):
        top = np.log(lanczos.squared_norms) + 2 * np.log(lanczos.betas).sum(axis=0)
    return np.array(
        [first - 2 * np.log(row[:, None] + shifts).sum(axis=0) for first, row in zip(top, ritz, strict=True)]
    )


def _radau_entry(alphas: Floats, betas: Floats, node: float) -> Floats:
    """The next diagonal entry that makes `node` an eigenvalue, from the pivots of T − node·I."""
    pivot = alphas[:, 0] - node
    for j in range(1, alphas.shape[1]):
        pivot = alphas[:, j] - node - betas[:, j - 1] ** 2 / pivot
    last: Floats = node + betas[:, -1] ** 2 / np.maximum(pivot, EPS * float(alphas.max()))
    return last


def _rule_of(diagonals: Floats, off_diagonals: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights for each row's tridiagonal matrix: its eigenvalues, and squared first components."""
    count, size = diagonals.shape
    if size <= _DENSE_STEPS:
        lower, steps = np.zeros((count, size, size)), np.arange(size)
        lower[:, steps, steps], lower[:, steps[1:], steps[:-1]] = diagonals, off_diagonals
        nodes, vectors = np.linalg.eigh(lower)
        return nodes, vectors[:, 0] ** 2
    nodes, weights = np.empty_like(diagonals), np.empty_like(diagonals)
    for row, coefficients in enumerate(zip(diagonals, off_diagonals, strict=True)):
        try:
            nodes[row], vectors = scipy.linalg.eigh_tridiagonal(*coefficients, check_finite=False)
        except np.linalg.LinAlgError:
            # Divide and conquer can fail on the tight clusters of a long run. QR is slower, and does not.
            nodes[row], vectors = scipy.linalg.eigh_tridiagonal(*coefficients, lapack_driver="stev")
        weights[row] = vectors[0] ** 2
    return nodes, weights
