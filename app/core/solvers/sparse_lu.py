"""Sparse LU by SuperLU (Demmel, Eisenstat, Gilbert, Li and Liu, 1999), for unsymmetric and complex matrices."""

from typing import Any

import numpy as np
import scipy.sparse.linalg

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import singular
from app.core.operators.pattern import Analysis
from app.core.operators.shifted import Shifted
from app.core.operators.stored import UnsymmetricOperator
from app.core.request import Request
from app.core.runtime.clock import check_time
from app.core.solvers.base import ExactFactorization, Forecast, Solver


def lu_forecast(analysis: Analysis, *, is_complex: bool) -> Forecast:
    entries = float(np.sum(analysis.widths * (2.0 * analysis.sizes - analysis.widths)))
    seconds = cost_model.sparse_lu(float(analysis.flops.sum()), entries, is_complex=is_complex)
    # SuperLU holds both factors with their indices, and hands out U as a copy.
    return Forecast(seconds, 2.5 * (20 if is_complex else 12) * entries)


def lu_pivots(matrix: Any, analysis: Analysis, *, threshold: float) -> Floats:
    """U's diagonal, in the order found for the symmetric pattern. A `threshold` of 0 never swaps rows."""
    check_time()
    ordered = matrix.tocsr()[analysis.order][:, analysis.order].tocsc()
    options = {"SymmetricMode": True, "Equil": False}
    factors = scipy.sparse.linalg.splu(ordered, permc_spec="NATURAL", diag_pivot_thresh=threshold, options=options)
    pivots: Floats = factors.U.diagonal()
    return pivots


class _Factorization(ExactFactorization):
    def _factorise(self) -> Estimate:
        """The logarithm of the determinant's size."""
        H, shift = self.K.operator, self.K.shift
        assert isinstance(H, UnsymmetricOperator)
        try:
            pivots = lu_pivots(H.matrix + shift * scipy.sparse.eye_array(H.n), H.pattern.analyse(), threshold=0.1)
        except RuntimeError:
            raise singular(shift, "a pivot of its LU factorisation is 0") from None
        logs = np.log(np.abs(pivots))
        rounding = (16 * EPS + H.storage.error) * H.n * H.condition + 4 * EPS * float(np.abs(logs).sum())
        return Estimate(float(logs.sum()), rounding=rounding)


class SparseLU(Solver):
    name, factorization = "sparse LU", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        if request.needs_solves or not isinstance(K.operator, UnsymmetricOperator):
            return None
        return lu_forecast(K.operator.pattern.analyse(), is_complex=False)
