"""The gradient and the information at one point of a fit, in the logarithms of its free parameters.

Steps use the average information (K̇_k·a)ᵀ·Π·(K̇_l·a) / 2, for a = K⁻¹·r, which takes solves only (Gilmour, Thompson
and Cullis, 1995). Here Π is K⁻¹ less its part on the mean. Standard errors use Fisher's, trace(Π·K̇_k·Π·K̇_l) / 2.

A variance and a lengthscale are nearly confounded, so that errors which are small in each may be large in their
difference. Everything is therefore computed again along directions in which the information is the identity.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.core.arrays import Floats
from app.core.cost_model import BATCH, information_probes
from app.core.kernels.parameters import parameters
from app.core.operators.covariance import merge_repeats
from app.core.operators.products import Accuracy
from app.core.problems.fitting.space import Space
from app.core.problems.likelihood import Evaluation

# With a unit diagonal, the information's eigenvalues are raised by the first. The likelihood may slope along such a
# direction all the same, so it is not left out. Those above the second are found well enough by a rough solve.
_NULL, _CONFOUNDED = 1e-10, 0.1
# The root of a diagonal entry that counts as 0.
_NOTHING = 1e-20
# The relative standard error to which Fisher's information is estimated, where that is affordable.
_ERROR = 0.04


@dataclass(frozen=True)
class Quadratic:
    """The likelihood's gain from a step δ is about scoreᵀ·z − zᵀ·z / 2, for z = root·δ; and δ = directions·z."""

    root: Floats
    directions: Floats
    score: Floats
    #: The standard errors that probes and approximations leave in `score`.
    errors: Floats

    @property
    def gradient(self) -> Floats:
        gradient: Floats = self.score @ self.root
        return gradient

    def std_errors(self, covariance: Floats | None = None) -> Floats:
        """From this covariance or the model's own. NaN for a parameter that the information leaves free."""
        variances = (self.directions @ self.directions.T if covariance is None else covariance).diagonal()
        sizes = np.linalg.norm(self.root, axis=0)
        return np.where((sizes > 2 * _NOTHING) & (_NULL * variances * sizes**2 < 1e-2), np.sqrt(variances), np.nan)

    @property
    def numerical_errors(self) -> Floats:
        """The standard errors that probes and approximations leave in the step."""
        errors: Floats = np.linalg.norm(self.directions * self.errors, axis=1)
        return errors


class Information:
    def __init__(self, space: Space, evaluation: Evaluation) -> None:
        assert evaluation.regression.solution
        self._space, self._evaluation, self._K = space, evaluation, merge_repeats(evaluation.K)
        solution = evaluation.regression.solution
        self._a, self._mean, self._solved_mean = solution.x[:, :1], solution.y[:, 1:], solution.x[:, 1:]
        self._shift = evaluation.F.request.options.shift
        # Errors of a few per cent of a direction's unit length do no harm.
        H, allowed = self._K.kernel_operator, 0.03 / (float(np.square(self._a).mean()) + 1e-300)
        accuracy = Accuracy(
            min(allowed, self._K.may_skip(1.0)), allowed / math.sqrt(H.n), tuple(parameters(H.kernel))
        )
        self._product = H.products.cheapest(H.precision, accuracy, len(space.free))

    def quadratic(self, near: Quadratic | None) -> Quadratic:
        """A first solve shows the directions roughly. If they were nearly confounded, a second follows them."""
        traces, free = self._evaluation.traces, self._space.free
        assert traces
        root, directions = (near.root, near.directions) if near else (np.eye(len(free)),) * 2
        images = self._images(self._a)
        for _ in range(2 if free else 0):
            turned = np.hstack(images) @ directions
            information = turned.T @ self._projected(self._evaluation.F.solve(turned, rough=True).x) / 2
            root, directions, least = _whitened(information, root)
            if least > _CONFOUNDED:
                break
        weights = np.zeros((2 + len(self._space.parameters), directions.shape[1]))
        for each, row in zip(free, directions, strict=True):
            weights[each.index] = row * (self._shift if each.kind == "shift" else 1.0)
        found = [traces.along(column) for column in weights.T]
        score, errors = np.array([[-each.value / 2, each.std_error / 2] for each in found]).reshape(-1, 2).T
        return Quadratic(root, directions, score, errors)

    def covariance(self, directions: Floats, rng: np.random.Generator) -> Floats:
        """The inverse of Fisher's information, by probes, given directions that nearly whiten it."""
        F, reml, samples = self._evaluation.F, self._evaluation.data.reml, list[Floats]()
        project = self._projected if reml else np.asarray
        while len(samples) < (most := information_probes(len(self._a))):
            u, x = F.draw(min(most, BATCH), rng)
            of_u = np.tensordot(directions.T, self._images(project(u)), 1)
            of_x = of_u if x is u else np.tensordot(directions.T, self._images(project(x)), 1)
            forms = [np.einsum("kij,ij->jk", of_x, project(F.solve(each, rough=True).x)) / 2 for each in of_u]
            samples += list(np.stack(forms, axis=1))
            diagonals = np.einsum("jkk->jk", samples)
            if np.all(diagonals.std(axis=0) < _ERROR * diagonals.mean(axis=0) * math.sqrt(len(samples))):
                break
        # Where noise or rounding has left it singular, the average information has to serve.
        values, vectors = np.linalg.eigh(np.mean(samples, axis=0) / 2 + np.mean(samples, axis=0).T / 2)
        spread = directions @ vectors / np.sqrt(np.where(values > 0.01, values, 1.0))
        covariance: Floats = spread @ spread.T
        return covariance

    def _images(self, block: Floats) -> list[Floats]:
        """K̇·block for each free parameter."""
        K, summed = self._K, self._K.summed(block)
        return [
            self._shift * block
            if each.kind == "shift"
            else K.kernel_operator.multiply_by(self._product, summed, each.parameter)[K.rows]
            for each in self._space.free
        ]

    def _projected(self, solved: Floats) -> Floats:
        """Π·v from K⁻¹·v."""
        projected: Floats = solved - self._solved_mean @ (self._mean.T @ solved)
        return projected


def _whitened(information: Floats, root: Floats) -> tuple[Floats, Floats, float]:
    """From the information in root·δ: a new root and its inverse, and the least scaled eigenvalue."""
    scales = np.maximum(np.sqrt(np.abs(information.diagonal())), 1e-100)
    values, vectors = np.linalg.eigh((information + information.T) / 2 / np.outer(scales, scales))
    # A rough solve may leave a small eigenvalue negative.
    root = (vectors * np.sqrt(np.abs(values))).T * scales @ root
    sizes = np.maximum(np.linalg.norm(root, axis=0), _NOTHING)
    ridge = np.where(sizes > _NOTHING, math.sqrt(_NULL), 1.0)
    R = np.linalg.qr(np.vstack([root / sizes, np.diag(ridge)]), mode="r")
    return R * sizes, np.linalg.inv(R) / sizes[:, None], float(values[0])
