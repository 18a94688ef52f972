"""A diagonal matrix: a sum of logarithms."""

import numpy as np

from app.core.arrays import EPS, Floats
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
        return Estimate(float(logs.sum()), rounding=rounding + float(self._errors.sum()))

    @property
    def _errors(self) -> Floats:
        """How far, relatively, each entry of K may be from what was meant."""
        H = self.K.operator
        if H.terms:
            return np.full(H.n, H.entry_error)
        errors: Floats = H.storage.error * np.abs(H.diagonal) / self.K.diagonal
        return errors

    def traces(self, solution: Solution | None) -> Traces:
        inverse = 1 / self.K.diagonal
        in_shift, *in_weights = (
            exact_derivative(float(part.sum()), float(np.abs(part) @ self._errors))
            for part in (inverse, *(A.diagonal() * inverse for A, _ in self.K.operator.terms))
        )
        return Traces(
            in_shift, weights=tuple(in_weights), diagonal=inverse, diagonal_error=float(self._errors.max())
        )


class Diagonal(Solver):
    name, factorization = "summing the diagonal", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        diagonal = isinstance(K.operator, StoredOperator) and not K.operator.off_diagonal_sums.any()
        return Forecast(0.0) if diagonal and request.y is None else None
