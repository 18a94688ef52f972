"""A matrix that is known only by its products: a SciPy LinearOperator."""

import math
from typing import Any

import numpy as np

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.operators.base import Operator
from app.core.operators.stored import DenseOperator
from app.core.runtime.clock import check_time
from app.core.runtime.parallel import spans
from app.core.runtime.resources import require_memory
from app.errors import InputError

# As for stored matrices, halves that were rounded apart in single precision pass.
_ASYMMETRY = 1e-6


class ImplicitOperator(Operator):
    """Two products check its symmetry and gauge its size. `diagonal` is only a generous guess at its mean."""

    def __init__(self, operator: Any) -> None:
        self._operator, n = operator, operator.shape[0]
        super().__init__(np.ones(n))
        if np.dtype(operator.dtype).kind == "f":
            self.arithmetic_error = 4 * max(EPS, float(np.finfo(operator.dtype).eps))
        products = self.multiply(probes := np.random.default_rng(0).standard_normal((n, 2)))
        forms, size = probes.T @ products, float(np.linalg.norm(products))
        if not abs(forms[0, 1] - forms[1, 0]) <= (_ASYMMETRY + 100 * self.entry_error) * size:
            raise InputError(
                "not_symmetric",
                f"The operator is not symmetric: for two random vectors, xᵀ·H·y is {forms[0, 1]:.6g} and yᵀ·H·x is "
                f"{forms[1, 0]:.6g}. Pass (H + H.T) / 2.",
            )
        self.diagonal *= 2 * size / math.sqrt(n)

    @property
    def product_seconds(self) -> float:
        """Unknown, and taken to be more than a dense matrix's."""
        return super().product_seconds + 2 * cost_model.LEAST_STEP

    def _multiply(self, block: Floats) -> Floats:
        return _times(self._operator, block)

    def written_out(self, shift: float | Floats) -> DenseOperator:
        self.work.matvecs += self.n
        return write_out(self._operator, shift)


def write_out(operator: Any, shift: float | Floats) -> DenseOperator:
    """At the price of n products."""
    n = operator.shape[0]
    require_memory(written_bytes(n), f"Writing out an operator of size {n}", "Pass `rtol`, with no `method`.")
    matrix = np.empty((n, n))
    for columns in spans(n, 256):
        check_time()
        matrix[:, columns] = _times(operator, np.eye(n, columns.stop - columns.start, -columns.start))
    dense = DenseOperator(matrix, shift)
    dense.work.matvecs = n
    return dense


def written_bytes(n: int) -> float:
    return 24.0 * n**2


def _times(operator: Any, block: Floats) -> Floats:
    """On copies, since the caller's code may change its argument, or hand it back."""
    result = np.array(operator.matmat(block.copy()), order="C")
    if result.dtype.kind not in "biuf" or not np.isfinite(result).all():
        raise InputError("not_finite", "The operator gave a value that is complex or not finite. Check its matvec.")
    return result.astype(np.float64, copy=False)
