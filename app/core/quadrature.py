"""Bounds on wᵀ·log(M)·w from Lanczos coefficients.

Even derivatives of log are negative and odd ones positive, so Gauss quadrature lies above the true value,
and Gauss–Radau with a node at or below M's spectrum lies under it (Golub and Meurant).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from app.core.arrays import EPS, Floats
from app.core.lanczos import Lanczos


class NonPositiveRitzError(Exception):
    """A Ritz value at or below 0 proves that M, as its products were computed, is not positive definite."""

    def __init__(self, relative: float) -> None:
        super().__init__(relative)
        #: As a share of the largest Ritz value in size.
        self.relative = relative


@dataclass(frozen=True)
class Quadrature:
    """One entry for each probe w."""

    upper: Floats  # Gauss
    lower: Floats  # Gauss–Radau
    second: Floats  # wᵀ·log²(M)·w
    fourth: Floats  # wᵀ·log⁴(M)·w
    inverse: Floats  # wᵀ·M⁻¹·w
    steps: int
    smallest: float  # the least Ritz value of all
    floor: float  # the floor that was given, or 0 if a Ritz value disproved it


class Rule(NamedTuple):
    """Both probes × points. A probe's weights add up to its squared norm."""

    nodes: Floats
    weights: Floats


def integrate(lanczos: Lanczos, floor: float, margin: float = 0.0) -> Quadrature:
    (nodes, weights), radau, floor = rules(lanczos, floor, margin)
    logs, lower = np.log(nodes), (radau.weights * np.log(radau.nodes)).sum(axis=1)
    upper, second, fourth = ((weights * logs**power).sum(axis=1) for power in (1, 2, 4))
    if lanczos.steps == 1:
        # One node has no spread, and would make the variance look tiny. Radau's two have that of M.
        second, fourth = ((radau.weights * np.log(radau.nodes) ** power).sum(axis=1) for power in (2, 4))
    inverse, smallest = (weights / nodes).sum(axis=1), float(nodes.min())
    return Quadrature(upper, np.minimum(lower, upper), second, fourth, inverse, lanczos.steps, smallest, floor)


def rules(lanczos: Lanczos, floor: float, margin: float = 0.0, shift: float = 0.0) -> tuple[Rule, Rule, float]:
    """The Gauss and Gauss–Radau rules for M + shift·I, and the floor, or 0 if a Ritz value disproved it.

    `floor` is a lower bound on that matrix's spectrum, or 0 where none is known.
    Without one the node goes at eps·‖M‖, below which nothing can be told from singular. That costs only a
    few steps, since the node enters the bound through its logarithm. A `margin` puts it at that share
    of the least Ritz value instead, which makes the lower bound a heuristic.
    """
    alphas, betas = np.array(lanczos.alphas).T + shift, np.array(lanczos.betas).T
    nodes, weights = _rule_of(alphas, betas[:, :-1])
    smallest, largest = float(nodes.min()), float(np.abs(nodes).max())
    if smallest <= 0:
        raise NonPositiveRitzError(smallest / largest if largest else 0.0)
    floor = floor if smallest > floor else 0.0
    node = floor or min(max(EPS * largest, margin * smallest), smallest / 2)

    # The last diagonal entry that makes `node` an eigenvalue, from the pivots of T − node·I.
    pivot = alphas[:, 0] - node
    for j in range(1, lanczos.steps):
        pivot = alphas[:, j] - node - betas[:, j - 1] ** 2 / pivot
    last = node + betas[:, -1] ** 2 / np.maximum(pivot, EPS * largest)
    radau_nodes, radau_weights = _rule_of(np.column_stack([alphas, last]), betas)
    radau_nodes[:, 0] = node
    norms = lanczos.squared_norms[:, None]
    return Rule(nodes, weights * norms), Rule(np.maximum(radau_nodes, node), radau_weights * norms), floor


def _rule_of(diagonals: Floats, off_diagonals: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights for each row's tridiagonal matrix: its eigenvalues, and squared first components."""
    nodes, weights = np.empty_like(diagonals), np.empty_like(diagonals)
    for row, coefficients in enumerate(zip(diagonals, off_diagonals, strict=True)):
        try:
            nodes[row], vectors = scipy.linalg.eigh_tridiagonal(*coefficients, check_finite=False)
        except np.linalg.LinAlgError:
            # Divide and conquer can fail on the tight clusters of a long run. QR is slower, and does not.
            nodes[row], vectors = scipy.linalg.eigh_tridiagonal(*coefficients, lapack_driver="stev")
        weights[row] = vectors[0] ** 2
    return nodes, weights
