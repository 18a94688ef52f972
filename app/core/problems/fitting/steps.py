"""Newton's step within bounds, and how much is left to gain.

A step δ is relative. The shift moves by the factor 1 + δ, since K is linear in it and it often ends near 0. The
others move by e^δ, along which the ridge between a variance and its lengthscale is straight.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from app.core.arrays import Floats
from app.core.krylov.sampling_error import STANDARD_ERRORS
from app.core.problems.fitting.information import Quadratic
from app.core.problems.fitting.space import Space

# The most that one step may do to a logarithm; and the least and greatest δ of the shift.
_LONGEST, _SHIFT_STEPS = 1.5, (-0.97, 50.0)
# No δ in a logarithm is credited beyond this, where a quadratic means nothing any more.
_FAR = 20.0
#: The average information may be this many times the likelihood's own curvature, and a step as much too short.
CURVATURE_MARGIN = 1.5


class Prospect(NamedTuple):
    #: The step to the maximum, the gain from it, and the most that the gradient's errors alone could hide.
    step: Floats
    gain: float
    doubt: float
    #: The parameters that would go to 0 or to infinity.
    vanishing: Floats

    @property
    def most(self) -> float:
        """The most that there may be to gain."""
        return (math.sqrt(CURVATURE_MARGIN * self.gain) + math.sqrt(self.doubt)) ** 2


class Steps:
    """`typical` holds a natural size for each variance and the shift, and the bounds admit `start`."""

    def __init__(self, space: Space, typical: Floats, start: Floats) -> None:
        self._shift, self._length = (
            np.array([each.kind == kind for each in space.free], bool) for kind in ("shift", "lengthscale")
        )
        self._spacing, self._extent = (
            np.array([(each.spacing, each.extent) for each in space.free]).reshape(-1, 2).T
        )
        self._typical = typical
        self.low = np.minimum(start, np.where(self._length, self._spacing / 1e3, typical / 1e10))
        self.high = np.maximum(start, np.where(self._length, self._extent * 1e4, typical * 1e10))

    def bounded(self, values: Floats) -> Floats:
        return np.minimum(np.maximum(values, self.low), self.high)

    def moved(self, values: Floats, step: Floats) -> Floats:
        return self.bounded(values * np.where(self._shift, 1 + step, np.exp(step)))

    def step(self, values: Floats, model: Quadratic, radius: float) -> tuple[Floats, float]:
        """The best within the bounds and this share of the trust region, and its forecast gain."""
        ends = (np.where(self._shift, each / values - 1, np.log(each / values)) for each in (self.low, self.high))
        low, high = (
            radius * np.where(self._shift, _SHIFT_STEPS[side], sign * _LONGEST) for side, sign in enumerate((-1, 1))
        )
        return _best(model.root, model.score, np.maximum(low, next(ends)), np.minimum(high, next(ends)))

    def prospect(self, values: Floats, model: Quadratic) -> Prospect:
        """K is about linear in a variance near 0, in a short lengthscale and in the inverse of a long one.

        So a δ of 1 towards those ends is all that there is.
        """
        low = np.where(self._length & (values > self._spacing / 4), -_FAR, -1.0)
        high = np.where(self._length & (values > self._extent), 1.0, _FAR)
        high = np.where(self._length, high, np.maximum(_FAR, self._typical / values))
        step, gain = _best(model.root, model.score, low, high)
        doubts = np.diag(STANDARD_ERRORS * model.errors)
        doubt = sum(max(_best(model.root, sign * each, low, high)[1] for sign in (1, -1)) for each in doubts)
        vanishing = (step <= -1 + 1e-9) & (low == -1) | (step >= 1 - 1e-9) & (high == 1)
        return Prospect(step, gain, CURVATURE_MARGIN * doubt, vanishing)


def _best(root: Floats, score: Floats, low: Floats, high: Floats) -> tuple[Floats, float]:
    if not root.size:
        return np.zeros(len(low)), 0.0
    # A faint pull towards no step settles what the data leave open.
    sizes = np.linalg.norm(root, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    system, target = np.vstack([root / sizes, 1e-7 * np.eye(len(low))]), np.append(score, np.zeros(len(low)))
    bounds = low * sizes, np.maximum(high * sizes, np.nextafter(low * sizes, np.inf))
    step = np.clip(lsq_linear(system, target, bounds, method="bvls", tol=1e-14).x / sizes, low, high)
    return step, max(0.0, float(score @ (root @ step) - np.square(root @ step).sum() / 2))


def with_secant(model: Quadratic, step: Floats, before: Quadratic) -> Quadratic:
    """The model with the curvature that the last step has shown, by the BFGS update.

    The average information is the curvature only where the model is true of the data.
    """
    s, change = model.root @ step, (before.gradient - model.gradient) @ model.directions
    noise = float(np.linalg.norm(model.errors) + np.linalg.norm(before.errors))
    if not (np.abs(step).max() < 0.5 and np.linalg.norm(change) > 8 * noise and s @ change > 0.2 * s @ s):
        return model
    # Only a modest correction can be told from the change of curvature along the step.
    values, vectors = np.linalg.eigh(
        np.eye(len(s)) - np.outer(s, s) / (s @ s) + np.outer(change, change) / (s @ change)
    )
    if not 0.2 < values[0] <= values[-1] < 5:
        return model
    inverse = vectors / np.sqrt(values)
    errors = np.sqrt(np.square(model.errors) @ np.square(inverse))
    return Quadratic(
        values[:, None] * inverse.T @ model.root, model.directions @ inverse, model.score @ inverse, errors
    )
