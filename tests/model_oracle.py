"""A Gaussian-process model by dense algebra: its likelihood, coefficients, information and optimum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from tests.calibration.formulas import entries, log_slopes


class Exact(NamedTuple):
    log_likelihood: float
    coefficients: np.ndarray
    std_errors: np.ndarray
    #: The likelihood's derivative is −trace(weights·∂K) / 2.
    weights: np.ndarray
    #: K⁻¹, for REML less its part on the mean.
    precision: np.ndarray


class Maximum(NamedTuple):
    values: np.ndarray
    log_likelihood: float
    #: At the start of the search: the exact answers, and standard errors from Fisher's information.
    start: Exact
    std_errors: np.ndarray


def exact(K, y, design=None, *, reml=False):
    design = np.zeros((len(y), 0)) if design is None else design
    root = scipy.linalg.cholesky(K, lower=True)
    inverse = np.tril(scipy.linalg.lapack.dpotri(root, lower=True)[0])
    inverse += np.tril(inverse, -1).T
    covariance = np.linalg.inv(design.T @ (solved := inverse @ design))
    coefficients = covariance @ (y @ solved)
    a = inverse @ (residual := y - design @ coefficients)
    total = 2 * np.log(root.diagonal()).sum() + a @ residual + len(y) * np.log(2 * np.pi)
    if reml:
        total -= np.linalg.slogdet(2 * np.pi * covariance)[1]
        inverse -= solved @ covariance @ solved.T
    return Exact(-total / 2, coefficients, np.sqrt(covariance.diagonal()), inverse - np.outer(a, a), inverse)


@dataclass
class Model:
    """One stationary kernel. Its parameters are in a fit's order: the variance, the lengthscales, the shift."""

    kernel: dict
    points: np.ndarray
    y: np.ndarray
    design: np.ndarray | None = None
    noise: np.ndarray | float = 0.0
    reml: bool = False

    def at(self, values):
        """The exact answers; and K's derivatives in the parameters' logarithms."""
        scales = list(values[1:-1])
        kernel = self.kernel | {"variance": values[0], "lengthscale": scales if len(scales) > 1 else scales[0]}
        slopes, identity = log_slopes(kernel, self.points[:, None], self.points), np.eye(len(self.y))
        found = exact(slopes[0] + (values[-1] + self.noise) * identity, self.y, self.design, reml=self.reml)
        return found, [*slopes, values[-1] * identity]

    def maximised(self, start, accuracy=1e-4):
        """By BFGS, in coordinates that whiten the information at the start, to this share of a standard error."""
        there, slopes = self.at(start)
        sizes, vectors = np.linalg.eigh(information := _information(there, slopes))
        directions = vectors / np.sqrt(sizes + 1)

        def objective(z):
            found = self.at(start * np.exp(directions @ z)) if z.any() else (there, slopes)
            return -found[0].log_likelihood, -_score(*found) @ directions

        best = scipy.optimize.minimize(objective, 0 * start, jac=True, method="BFGS", options={"gtol": accuracy})
        errors = start * np.sqrt(np.linalg.pinv(information).diagonal())
        return Maximum(start * np.exp(directions @ best.x), -best.fun, there, errors)


def _score(found, slopes):
    return np.array([-np.vdot(found.weights, slope) / 2 for slope in slopes])


def _information(found, slopes):
    """The last slope is the shift's."""
    products = [*(found.precision @ slope for slope in slopes[:-1]), found.precision * slopes[-1][0, 0]]
    return np.array([[np.einsum("ij,ji->", left, right) / 2 for left in products] for right in products])


def simulated(rng, kernel, points, noise):
    """A draw of the process, with noise."""
    K = entries(kernel, points[:, None], points) + noise * np.eye(len(points))
    return np.linalg.cholesky(K) @ rng.standard_normal(len(points))
