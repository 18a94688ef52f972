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
    """For the matrix variance·H₁ + noise·I, with H₁ of unit variance, on points that have these gaps."""

    def __init__(self, gaps: Floats, states: int, variance: complex, noise: complex) -> None:
        self._gaps, self._gains = gaps, np.empty((len(gaps), states), gaps.dtype)
        self.pivots, number = np.empty_like(gaps), gaps.dtype.type
        self._noise = number(noise)
        self.magnified = kalman.covariances(gaps, number(variance), self._noise, self.pivots, self._gains)

    def solve(self, y: Floats) -> tuple[Floats, Floats]:
        """The solution; and the squared standardised innovations, which add up to the quadratic form."""
        innovations, x = np.empty((2, len(y)), self._gaps.dtype)
        kalman.solve(self._gaps, self._noise, self.pivots, self._gains, np.ascontiguousarray(y), innovations, x)
        return x, innovations * (innovations / self.pivots)


class _Factorization(ExactFactorization):
    """Its filters work on K divided by the kernel's variance."""

    def __init__(self, K: Shifted, request: Request) -> None:
        super().__init__(K, request)
        assert isinstance(K.operator, KernelOperator)
        kernel, self._times = K.operator.kernel, K.operator.points[:, 0]
        self._states, self._variance = math.ceil(kernel.nu or 0), kernel.variance
        self._noise = K.shift / kernel.variance
        rate = math.sqrt(2 * (kernel.nu or 0)) / np.ravel(kernel.lengthscale or 1)[0]
        self._gaps = np.minimum(np.diff(np.sort(self._times), prepend=-np.inf) * rate, kalman.FAR)

    def _factorise(self) -> Estimate:
        self._forwards = forwards = _Filter(self._gaps, self._states, 1.0, self._noise)
        # Changing the state's covariance by a factor 1 + δ changes all that follows by at most δ for each state.
        rounding = 64 * EPS * forwards.magnified
        if not (forwards.pivots.min() > 0 and rounding < 1):
            raise singular(self.K.shift, "some points coincide or nearly so")
        logs = np.log(forwards.pivots) + math.log(self._variance)
        return Estimate(float(logs.sum()), rounding=rounding + 4 * EPS * float(np.abs(logs).sum()))

    def solve(self, y: Floats) -> Solution:
        (_, ordered), (gaps, reversed_y) = self._both_ways(y)
        x = np.empty(len(y))
        x[np.argsort(self._times)], squares = self._forwards.solve(ordered)
        form, backwards = float(squares.sum()), _Filter(gaps, self._states, 1.0, self._noise).solve(reversed_y)[1]
        rounding = float(_MARGIN * abs(form - backwards.sum()) + self.logdet.rounding * squares.max())
        return Solution(y, x / self._variance, Estimate(form / self._variance, rounding=rounding / self._variance))

    def traces(self, solution: Solution | None) -> Traces:
        ways, scale = self._both_ways(solution.y if solution else np.zeros(self.K.n)), self._forwards.pivots.min()
        rounding = self.logdet.rounding + (solution.form.rounding if solution else 0.0)

        def derivative(*, noise: float = 0.0, variance: float = 0.0, rate: float = 0.0) -> Derivative:
            """In the direction that moves the noise, and the logarithms of the other two, by these amounts."""
            step, parts = 1j * _STEP, []
            for gaps, y in ways:
                check_time()
                moved = 1 + step * variance, self._noise + step * noise
                run = _Filter(gaps * (1 + step * rate), self._states, *moved)
                of_form = run.solve(y)[1].imag.sum() / self._variance if solution else 0.0
                parts.append([np.sum(run.pivots.imag / run.pivots.real), of_form])
            forwards, backwards = np.array(parts) / _STEP
            bound = _MARGIN * float(np.abs(forwards - backwards).sum()) + GROWTH * rounding
            return exact_derivative(float(forwards.sum()), bound, max(1.0, float(np.abs(forwards).sum())))

        in_shift = derivative(noise=scale).times(1 / scale / self._variance)
        return Traces(in_shift, (derivative(variance=1), derivative(rate=-1)))

    def _both_ways(self, y: Floats) -> list[tuple[Floats, Floats]]:
        """The gaps and y, from each end."""
        ordered = y[np.argsort(self._times)]
        return [(self._gaps, ordered), (np.roll(self._gaps[::-1], 1), ordered[::-1])]


class Kalman(Solver):
    name, factorization = "a Kalman recursion", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        H = K.operator
        if not (isinstance(H, KernelOperator) and H.kernel.nu in (0.5, 1.5, 2.5) and H.points.shape[1] == 1):
            return None
        forecast = Forecast(
            cost_model.kalman(K.n, gradient=request.gradient), (300 if request.gradient else 64) * K.n
        )
        # A complex step is divided by the square of noise ÷ variance, and must not underflow.
        return forecast if K.shift * (1e-100 if request.gradient else 1e-300) < H.kernel.variance else None
