"""A diagonal matrix: a sum of logarithms."""

import numpy as np

from app.core.arrays import EPS
from app.core.interface.estimate import Estimate
from app.core.krylov.traces import exact_derivative
from app.core.operators.shifted import Shifted
from app.core.operators.stored import StoredOperator
from app.core.request import Request
from app.core.solvers.base import ExactFactorization, Forecast, Solution, Solver, Traces


class _Factorization(ExactFactorization):
    def _factorise(self) -> Estimate:
        K, H, logs = self.K, self.K.operator, np.log(self.K.diagonal)
        H.work.entries += K.n
        rounding = 4 * EPS * float(np.abs(logs).sum() + (K.n if K.shift else 0))
        rounding += H.storage.error * float(np.sum(np.abs(H.diagonal) / K.diagonal))
        return Estimate(float(logs.sum()), rounding=rounding)

    def traces(self, solution: Solution | None) -> Traces:
        H, inverse = self.K.operator, 1 / self.K.diagonal
        bound = H.storage.error * float((np.abs(H.diagonal) * inverse) @ inverse)
        return Traces(exact_derivative(float(inverse.sum()), bound))


class Diagonal(Solver):
    name, factorization = "summing the diagonal", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        diagonal = isinstance(K.operator, StoredOperator) and not K.operator.off_diagonal_sums.any()
        return Forecast(0.0) if diagonal and request.y is None else None
