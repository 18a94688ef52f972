"""Multifrontal Cholesky factorisation, which keeps the pivots alone unless the inverse is needed."""

import numpy as np

from app.core import cost_model
from app.core._native.graphs import row_products
from app.core.arrays import Floats
from app.core.interface.estimate import Estimate
from app.core.operators.shifted import Shifted
from app.core.operators.stored import SparseOperator
from app.core.request import Request
from app.core.solvers.base import ExactFactorization, Forecast, Solution, Solver, Traces
from app.core.solvers.inverse_traces import inverse_traces
from app.core.solvers.multifrontal import Factor, PivotError, factor_bytes
from app.core.solvers.rounding import factorised, failed_pivot


class _Factorization(ExactFactorization):
    def _factorise(self) -> Estimate:
        H, diagonal = _sparse(self.K), self.K.diagonal
        H.work.entries += H.matrix.nnz
        try:
            self._factor = Factor(H.pattern.analysed(), H.matrix, diagonal, kept=self.request.needs_solves)
        except PivotError as error:
            raise failed_pivot(self.K, error.pivot / diagonal[error.row]) from None
        return factorised(self.K, 2 * np.log(self._factor.roots), self._factor.gram)

    def solve(self, y: Floats, guess: Solution | None = None, *, rough: bool = False) -> Solution:
        gram = y.T @ (x := self._factor.solve(y))
        forms = (Estimate(form, rounding=self.logdet.eigenvalue_error * form) for form in gram.diagonal().tolist())
        return Solution(y, x, gram, tuple(forms))

    def traces(self, solution: Solution | None) -> Traces:
        assert solution is None
        H, (diagonal, entries) = _sparse(self.K), self._factor.invert()
        onto = H.matrix.indptr, H.matrix.indices
        sums = [2 * float(row_products(A.indptr, A.indices, A.data, onto, entries).sum()) for A, _ in H.terms]
        return inverse_traces(self.K, self.logdet, diagonal, sums)


class SparseCholesky(Solver):
    name, factorization = "sparse Cholesky", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        if not isinstance(H := K.operator, SparseOperator) or K.n <= cost_model.SMALL_SPARSE:
            return None
        factor = 1 + cost_model.INVERSION * request.needs_solves
        if (tree := H.pattern.tree) is None:
            guess = H.pattern.guess
            return Forecast(factor * guess.seconds, analysis=guess.analysis)
        needed = factor_bytes(tree, H.matrix.nnz, inverted=request.needs_solves)
        return Forecast(factor * cost_model.multifrontal(float(tree.costs.sum()), H.matrix.nnz), needed)

    def analyse(self, K: Shifted) -> None:
        _sparse(K).pattern.step()


def _sparse(K: Shifted) -> SparseOperator:
    assert isinstance(K.operator, SparseOperator)
    return K.operator
