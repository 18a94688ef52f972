"""A kernel matrix as a sketch multiplies by it: hierarchically where that is cheaper, with its error measured.

A sketch has no tolerance unless one is given. So the far field aims at a small share of the sampling error, which
is forecast from what a Nyström approximation on columns leaves.
"""

import math

import numpy as np
import scipy.linalg

from app.core import cost_model
from app.core._native.tiles import cross
from app.core.arrays import Floats
from app.core.cost_model import BATCH
from app.core.interface.options import DEFAULT_RANK, DEFAULT_STEPS
from app.core.krylov.product_error import RowSample
from app.core.operators.base import Operator
from app.core.operators.kernel import KernelOperator
from app.core.operators.precision import KernelProduct, padded_features
from app.core.operators.products import Accuracy
from app.core.request import Request

# The most that ‖E‖_F may be, as a share of the shift: the sketch must take a stabilising shift of that size.
_MOST_ERROR = 0.03
_EXACT_ROWS, _MOST_PIVOTS = 256, 1536


class _Approximate(Operator):
    def __init__(self, H: KernelOperator, product: KernelProduct, rng: np.random.Generator) -> None:
        super().__init__(H.diagonal)
        self.like(H)
        self._product, self.product_name = product, product.name
        # ‖E·ω‖² has the mean ‖E‖²_F for a Gaussian ω.
        sample, block = RowSample.drawn(np.ones(H.n), _EXACT_ROWS, rng), rng.standard_normal((H.n, BATCH))
        errors = product.multiply(block)[sample.rows] - H.multiply_rows(sample.rows, block)
        self.product_error = math.sqrt(sample.at_most(np.square(errors).mean(axis=1)))

    @property
    def product_seconds(self) -> float:
        return self._product.seconds

    def _multiply(self, block: Floats) -> Floats:
        return self._product.multiply(block)


def for_sketch(H: Operator, shift: float, request: Request) -> Operator:
    """H itself, or an operator that stands in for it at this shift and any larger one."""
    if not isinstance(H, KernelOperator):
        return H
    budget = request.options.budget or DEFAULT_RANK + DEFAULT_STEPS
    # Wide blocks take half the time a column; and Lanczos takes its steps however few the probes are.
    count = budget / BATCH / 2 + (request.options.lanczos_steps or DEFAULT_STEPS)
    far_field = _MOST_ERROR / 3 * shift / math.sqrt(H.n)
    if not H.products.prefers_hierarchy(H.precision, Accuracy(far_field=far_field), count):
        return H
    rng = np.random.default_rng([request.seed, request.stream, 1])
    left = math.log1p(_variance_left(H, budget, rng) / shift)
    margin = math.sqrt(H.n * DEFAULT_STEPS / budget) * left
    if request.options.has_tolerance:
        margin = request.tolerance(H.n * (math.log(shift) + left)) or 0.0
    # The effect is at most ‖K⁻¹‖_F·‖E‖_F.
    far_field = max(min(far_field, cost_model.SKETCH_FAR_SHARE * margin * shift / H.n), H.products.finest)
    for tighter in (1, 100):
        product = H.products.cheapest(H.precision, Accuracy(far_field=far_field / tighter), count)
        if product.name == "tiled":
            break
        if (operator := _Approximate(H, product, rng)).product_error < min(
            _MOST_ERROR * shift, 10 * far_field * math.sqrt(H.n)
        ):
            return operator
    return H


def _variance_left(H: KernelOperator, rank: int, rng: np.random.Generator) -> float:
    """At a typical point, and on the low side: a sketch of some rank does as well as twice as many columns."""
    count = min(2 * rank + 32, _MOST_PIVOTS, H.n)
    chosen = padded_features(H.precision.features[:, rng.choice(H.n, count, replace=False)], np.float64)
    cross(H.precision.program, chosen, 0, chosen, 0, entries := np.empty((count, count)))
    H.work.entries += entries.size
    entries[np.diag_indices(count)] *= 1 + 1e-12
    factor, failed = scipy.linalg.lapack.dpotrf(entries.T, overwrite_a=True)
    left = 0.0 if failed else float(np.median(factor.diagonal()[-32:])) ** 2 * min(1.0, count / rank / 2) ** 4
    return left if left > 1e-10 * float(H.diagonal.mean()) else 0.0
