"""Sparse LU by SuperLU (Demmel, Eisenstat, Gilbert, Li and Liu, 1999), for unsymmetric matrices."""

import numpy as np
import scipy.sparse.linalg

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import singular
from app.core.krylov.traces import exact_derivative
from app.core.operators.shifted import Shifted
from app.core.operators.stored import UnsymmetricOperator
from app.core.request import Request
from app.core.runtime.clock import check_time
from app.core.solvers.base import ExactFactorization, Forecast, Solution, Solver, Traces
from app.errors import TooLargeError

_STEP = 1e-30
# SuperLU counts the bytes of its workspace, some 180 a row, in 32 bits.
_MOST_ROWS = 11_000_000


class _Factorization(ExactFactorization):
    def _factorise(self) -> Estimate:
        """The logarithm of the determinant's size."""
        H, shift = _unsymmetric(self.K), self.K.shift
        tree = H.pattern.analysed()
        check_time()
        matrix = H.matrix * (1 + 1j * _STEP if self.request.gradient else 1) + shift * scipy.sparse.eye_array(H.n)
        ordered, options = (
            matrix.tocsr()[tree.order][:, tree.order].tocsc(),
            {"SymmetricMode": True, "Equil": False},
        )
        try:
            factors = scipy.sparse.linalg.splu(
                ordered, permc_spec="NATURAL", diag_pivot_thresh=0.1, options=options
            )
        except (RuntimeError, SystemError) as error:
            if "singular" not in str(error):
                raise _too_large(H.n, "ran out of memory, or of 32-bit sizes") from None
            raise singular(shift, "a pivot of its LU factorisation is 0") from None
        self._pivots: Floats = factors.U.diagonal()
        logs = np.log(np.abs(self._pivots))
        rounding = (16 * EPS + H.storage.error) * H.n * H.condition + 4 * EPS * float(np.abs(logs).sum())
        return Estimate(float(logs.sum()), rounding=rounding)

    def traces(self, solution: Solution | None) -> Traces:
        """trace(K⁻¹·H) = Im log det(K + i·h·H) / h for a tiny h: the complex step (Squire and Trapp, 1998)."""
        H, value = _unsymmetric(self.K), float(np.sum(self._pivots.imag / self._pivots.real)) / _STEP
        ((_, weight),), bound = H.terms, self.logdet.rounding * H.condition
        in_shift = exact_derivative(H.n - value, bound).times(1 / self.K.shift)
        return Traces(in_shift, weights=(exact_derivative(value, bound, 1.0).times(1 / weight),))


class SparseLU(Solver):
    name, factorization = "sparse LU", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        if request.y is not None or not isinstance(K.operator, UnsymmetricOperator):
            return None
        if K.n > (most := _MOST_ROWS // (2 if request.gradient else 1)):
            raise _too_large(K.n, f"takes at most {most:,}" + " with `gradient`" * request.gradient)
        tree, is_complex = K.operator.pattern.analysed(), request.gradient
        entries = float(np.sum(tree.widths * (2.0 * tree.sizes - tree.widths)))
        # SuperLU holds both factors with their indices, and hands out U as a copy.
        needed = 2.5 * (20 if is_complex else 12) * entries
        return Forecast(cost_model.sparse_lu(tree.flops, entries, is_complex=is_complex), needed)


def _too_large(n: int, limit: str) -> TooLargeError:
    return TooLargeError(
        "too_large",
        f"These weights have {n:,} rows, and the sparse LU that unsymmetric weights need {limit}. "
        "Send symmetric weights, with `row_standardize`, or fewer units.",
    )


def _unsymmetric(K: Shifted) -> UnsymmetricOperator:
    assert isinstance(K.operator, UnsymmetricOperator)
    return K.operator
