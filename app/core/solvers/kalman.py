"""A Matérn kernel of order 1/2, 3/2 or 5/2 in one dimension is a Markov process, so a Kalman filter serves it.

See Hartikainen and Särkkä, "Kalman filtering and smoothing solutions to temporal Gaussian process regression
models", 2010. Derivatives are by the complex step (Squire and Trapp, 1998), which subtracts nothing.

The process looks the same backwards. So the filter also runs from the other end, where it makes other rounding
errors. The difference is added to the first-order rounding of the quadratic form and of the derivatives.
"""

import math

import numpy as np

from app.core import cost_model
from app.core._native import kalman
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import singular
from app.core.interface.result import Derivative
from app.core.kernels.parameters import GROWTH
from app.core.krylov.rademacher import signs
from app.core.krylov.traces import exact_derivative
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.request import Request
from app.core.runtime.clock import check_time
from app.core.solvers.base import ExactFactorization, Forecast, Solution, Solver, Traces

_STEP = 1e-30
# Two rounding errors may nearly cancel, so their difference is multiplied by this.
_MARGIN = 32


class _Filter:
    """For the matrix variance·H₁ + diag(noise), with H₁ of unit variance, on points that have these gaps."""

    def __init__(self, gaps: Floats, states: int, variance: complex, noise: Floats) -> None:
        self._gaps, self._gains = gaps, np.empty((len(gaps), states), gaps.dtype)
        self.pivots, self._noise = np.empty_like(gaps), np.ascontiguousarray(noise, gaps.dtype)
        self.magnified = kalman.covariances(gaps, gaps.dtype.type(variance), self._noise, self.pivots, self._gains)

    def innovations(self, y: Floats) -> Floats:
        """A row for each column of y."""
        found = np.empty(y.shape[::-1], self._gaps.dtype)
        for column, out in zip(y.T, found, strict=True):
            check_time()
            kalman.innovate(self._gaps, self._noise, self.pivots, self._gains, np.ascontiguousarray(column), out)
        return found

    def squares(self, innovations: Floats) -> Floats:
        """Standardised. Each row's add up to its quadratic form."""
        squares: Floats = innovations * (innovations / self.pivots)
        return squares

    def solve(self, innovations: Floats) -> Floats:
        x = np.empty_like(innovations)
        for row, out in zip(innovations, x, strict=True):
            kalman.solve(self._gaps, self.pivots, self._gains, row, out)
        return x.T


class _Factorization(ExactFactorization):
    """Its filters work on K divided by the kernel's variance."""

    def __init__(self, K: Shifted, request: Request) -> None:
        super().__init__(K, request)
        assert isinstance(K.operator, KernelOperator)
        kernel, times = K.operator.kernel, K.operator.points[:, K.operator.formula.views[0].columns[0]]
        self._states, self._variance, self._order = math.ceil(kernel.nu or 0), kernel.variance, np.argsort(times)
        self._noise = (K.shift + (np.zeros(K.n) if K.extra is None else K.extra[self._order])) / kernel.variance
        rate = math.sqrt(2 * (kernel.nu or 0)) / np.ravel(kernel.lengthscale or 1)[0]
        self._gaps = np.minimum(np.diff(times[self._order], prepend=-np.inf) * rate, kalman.FAR)

    def _factorise(self) -> Estimate:
        self._forwards = forwards = _Filter(self._gaps, self._states, 1.0, self._noise)
        # Changing the state's covariance by a factor 1 + δ changes all that follows by at most δ for each state.
        rounding = 64 * EPS * forwards.magnified
        if not (forwards.pivots.min() > 0 and rounding < 1):
            raise singular(self.K.shift, "some points coincide or nearly so")
        logs = np.log(forwards.pivots) + math.log(self._variance)
        return Estimate(float(logs.sum()), rounding=rounding + 4 * EPS * float(np.abs(logs).sum()))

    def solve(self, y: Floats, guess: Solution | None = None, *, rough: bool = False) -> Solution:
        (_, _, ordered), (gaps, noise, reversed_y) = self._both_ways(y)
        forwards, backwards = self._forwards, _Filter(gaps, self._states, 1.0, noise)
        squares = forwards.squares(innovations := forwards.innovations(ordered))
        difference = squares.sum(axis=1) - backwards.squares(backwards.innovations(reversed_y)).sum(axis=1)
        rounding = (_MARGIN * np.abs(difference) + self.logdet.rounding * squares.max(axis=1)) / self._variance
        values = squares.sum(axis=1) / self._variance
        forms = tuple(
            Estimate(value, rounding=each) for value, each in zip(values.tolist(), rounding.tolist(), strict=True)
        )
        gram = innovations @ (innovations / forwards.pivots).T / self._variance
        return Solution(y, self._solved(innovations) / self._variance, gram, forms)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        x = self._solved(signs(rng, count, self.K.n) * np.sqrt(self._forwards.pivots / self._variance))
        return x, x

    def traces(self, solution: Solution | None) -> Traces:
        ways = self._both_ways(solution.y if solution else np.zeros((self.K.n, 0)))
        rounding, scale = (
            self.logdet.rounding + (solution.form.rounding if solution else 0.0),
            self._forwards.pivots.min(),
        )

        def derivative(*, shift: float = 0.0, variance: float = 0.0, rate: float = 0.0) -> Derivative:
            """In the direction that moves the noise, and the logarithms of the other two, by these amounts."""
            step, parts = 1j * _STEP, []
            for gaps, noise, y in ways:
                check_time()
                run = _Filter(gaps * (1 + step * rate), self._states, 1 + step * variance, noise + step * shift)
                of_form = run.squares(run.innovations(y)).imag.sum() / self._variance
                parts.append([np.sum(run.pivots.imag / run.pivots.real), of_form])
            forwards, backwards = np.array(parts) / _STEP
            bound = _MARGIN * float(np.abs(forwards - backwards).sum()) + GROWTH * rounding
            return exact_derivative(float(forwards.sum()), bound, max(1.0, float(np.abs(forwards).sum())))

        in_shift = derivative(shift=scale).times(1 / scale / self._variance)
        return Traces(in_shift, (derivative(variance=1), derivative(rate=-1)))

    def _solved(self, innovations: Floats) -> Floats:
        x = np.empty(innovations.shape[::-1])
        x[self._order] = self._forwards.solve(innovations)
        return x

    def _both_ways(self, y: Floats) -> list[tuple[Floats, Floats, Floats]]:
        """The gaps, the noise and y, from each end."""
        ordered = y[self._order]
        return [
            (self._gaps, self._noise, ordered),
            (np.roll(self._gaps[::-1], 1), self._noise[::-1], ordered[::-1]),
        ]


class Kalman(Solver):
    name, factorization = "a Kalman recursion", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        H = K.operator
        if request.inverse_diagonal or not (
            isinstance(H, KernelOperator)
            and H.kernel.nu in (0.5, 1.5, 2.5)
            and len(H.formula.views[0].columns) == 1
        ):
            return None
        forecast = Forecast(
            cost_model.kalman(K.n, gradient=request.gradient),
            ((300 if request.gradient else 80) + 100 * (0 if request.y is None else request.y.shape[1])) * K.n,
        )
        # A complex step is divided by the square of noise ÷ variance, and must not underflow.
        return (
            forecast
            if float(K.noise.max()) * (1e-100 if request.gradient else 1e-300) < H.kernel.variance
            else None
        )
