"""Generalised least squares (Aitken, 1936), with the errors that inexact solves leave in it.

For C = QᵀK⁻¹Q the coefficients are C⁻¹·QᵀK⁻¹y, and the residual r makes rᵀK⁻¹r least. A first solve gives them
nearly. A second is for r and for Q·C^(−1/2), so that nothing cancels, and shows how nearly.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from app.core.arrays import EPS
from app.core.interface.estimate import Estimate
from app.core.operators.shifted import Shifted
from app.core.problems.observations import Observations
from app.core.selected import Selected
from app.core.solvers.base import Solution


@dataclass(frozen=True)
class Coefficient:
    """One coefficient of the mean, by generalised least squares, with its statistical standard error."""

    name: str
    value: float
    std_error: float


@dataclass(frozen=True)
class Regression:
    #: rᵀ·K⁻¹·r, and log det DᵀK⁻¹D.
    form: Estimate
    logdet: Estimate
    coefficients: tuple[Coefficient, ...] = ()
    #: For r, and then for the mean's columns as they are orthonormal under K⁻¹. None if the solves fell far short.
    solution: Solution | None = None

    @property
    def converged(self) -> bool:
        return bool(self.solution and self.solution.converged)


def before_solving(K: Shifted, data: Observations) -> Regression:
    """K's eigenvalues lie between the shift, or else rounding, and its trace."""
    least, most, y = K.shift or EPS * float(K.diagonal.min()), float(K.diagonal.sum()), data.block[:, 0]
    half = data.p * (math.log(most) - math.log(least)) / 2
    logdet = Estimate(data.log_scale - data.p * math.log(most) + half, truncation=(half, half))
    return Regression(Estimate(0.0, truncation=(0.0, float(y @ y) / least)), logdet)


def regress(F: Selected, data: Observations) -> Regression:
    first, p = F.solve(data.block), data.p
    if not p:
        return Regression(first.forms[0], Estimate(0.0), solution=first)
    try:
        root = scipy.linalg.solve_triangular(np.linalg.cholesky(first.gram[1:, 1:]), np.eye(p), lower=True).T
    except (np.linalg.LinAlgError, ValueError):
        return before_solving(F.K, data)
    change = root @ (first.gram[0, 1:] @ root)
    guess = first.combined(np.block([[np.ones((1, 1)), np.zeros((1, p))], [-change[:, None], root]]))
    found = F.solve(guess.y, guess)
    # An entry of the Gram matrix errs by at most the geometric mean of what its two columns' forms do.
    form, errors = found.forms[0], np.array([each.margin for each in found.forms])
    if not (slack := float(errors[1:].sum() + np.linalg.norm(found.gram[1:, 1:] - np.eye(p)))) < 0.5:
        return before_solving(F.K, data)
    lower = float(np.square(np.abs(found.gram[0, 1:]) + np.sqrt(errors[0] * errors[1:])).sum()) / (1 - slack)
    logdet = (
        data.log_scale - 2 * float(np.log(root.diagonal()).sum()) + float(np.linalg.slogdet(found.gram[1:, 1:])[1])
    )
    change += root @ found.gram[0, 1:]
    values, spread = (scipy.linalg.solve_triangular(data.T, each) for each in (data.c + change, root))
    return Regression(
        Estimate(form.value, truncation=(form.truncation[0] + lower, form.truncation[1]), rounding=form.rounding),
        Estimate(logdet, rounding=float(errors[1:].sum()) / (1 - slack) + 64 * EPS * (p + abs(logdet))),
        tuple(map(Coefficient, data.names, values.tolist(), (math.hypot(*row) for row in spread))),
        found,
    )
