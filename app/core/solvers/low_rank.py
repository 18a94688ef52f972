"""The strategy (low-rank) of Cortinovis and Toni: log det(Â + I) alone, which is a lower bound since Â ⪯ A."""

import math
from collections.abc import Iterator

import numpy as np

from app.core import cost_model
from app.core.interface.estimate import Estimate
from app.core.interface.options import DEFAULT_RANK, DEFAULT_STEPS
from app.core.interface.result import Diagnostics, Notice
from app.core.krylov.gaussian import rounding_bound
from app.core.operators.shifted import Shifted
from app.core.preconditioners.nystrom import Sketch
from app.core.request import Outcome, Request, Tolerance
from app.core.solvers.base import Factorization
from app.errors import InputError

_LOWER_BOUND = Notice(
    "lower_bound",
    "The method low-rank gives a lower bound, not an estimate: the truth lies between `logdet` and the top "
    "of `interval`. Send `method` log-det-ective for an estimate.",
)


class LowRank(Factorization):
    def __init__(self, K: Shifted, request: Request, sketch: Sketch) -> None:
        super().__init__(K, request)
        self._sketch, self._reused, self._rng = sketch, sketch.rank, request.new_rng()

    def refine(self, tolerance: Tolerance) -> Iterator[Outcome]:
        """The whole budget goes to the sketch; with a tolerance its rank doubles until the bounds meet it."""
        request, options = self.request, self.request.options
        if (most := int(min(request.matvecs_left + self._sketch.rank, self.K.n - 1))) < 1:
            raise request.budget_too_small(request.matvecs + 1)
        rank = min(
            most, cost_model.FIRST_RANK if options.has_tolerance else options.budget or DEFAULT_RANK + DEFAULT_STEPS
        )
        yield (outcome := self._bounds(rank))
        while options.has_tolerance and not outcome.meets(tolerance) and rank < most:
            if not self._sketch.can_grow(rank := min(2 * rank, most), request.clock):
                return
            yield (outcome := self._bounds(rank))

    def _bounds(self, rank: int) -> Outcome:
        K, sketch = self.K, self._sketch
        sketch.grow(rank, self._rng, self.request.clock)
        if sketch.indefinite or K.operator.semidefinite is False:
            raise InputError(
                "not_semidefinite",
                "H has negative eigenvalues, so the method low-rank gives no bound. Send another `method`.",
            )
        values, _ = sketch.spectrum()
        value = K.n * math.log(K.shift) + K.offset + float(np.log1p(values).sum())
        # trace log M is largest when the trace that Â misses is spread evenly over all n directions.
        missed = max(0.0, float(np.sum(K.operator.diagonal / K.shift) - values.sum()))
        rounding = rounding_bound(K, K.shift, value) + sketch.rank * sketch.nu
        diagnostics = Diagnostics(
            method="low-rank",
            strategy="low-rank",
            reason="",
            matvecs=self._reused,
            rank=sketch.rank,
            product=K.operator.product_name,
            preconditioner_logdet=value,
            spectrum=tuple(values.tolist()) if self.request.options.trace else (),
        )
        estimate = Estimate(value, truncation=(0.0, K.n * math.log1p(missed / K.n)), rounding=rounding)
        return Outcome(estimate, diagnostics, (_LOWER_BOUND,))
