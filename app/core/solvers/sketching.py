"""The solver behind the paper's methods, which need only products; and their extension to a tolerance."""

import math
from collections.abc import Iterator
from dataclasses import replace

from app.core import cost_model
from app.core.operators.base import Operator
from app.core.operators.even_noise import with_even_noise
from app.core.operators.implicit import ImplicitOperator
from app.core.operators.shifted import Shifted
from app.core.operators.stored import UnsymmetricOperator
from app.core.preconditioners.nystrom import Sketch
from app.core.request import Outcome, Request, Tolerance
from app.core.solvers.base import Factorization, Forecast, Solver
from app.core.solvers.detective import Detective
from app.core.solvers.low_rank import LowRank
from app.core.solvers.sketch_product import for_sketch


class _Doubling(Detective):
    """Doubles ℓ while rank pays, and otherwise adds probes, within n products. Every product made is used."""

    def refine(self, tolerance: Tolerance) -> Iterator[Outcome]:
        request, sketch, m = self.request, self.sketch, self.m
        ell = int(min(max(cost_model.FIRST_RANK, sketch.rank), request.matvecs_left + sketch.rank - m))
        yield from self.spend(ell, tolerance)
        while not (outcome := self.outcome()).meets(tolerance):
            sampler, estimate = self.stages[-1][0], outcome.estimate
            allowed, truncation = tolerance(estimate.value) or 0.0, sum(estimate.truncation)
            # Sampling error gets the room that truncation and rounding leave.
            room = allowed - estimate.rounding - min(truncation, allowed / 2)
            left = min(request.matvecs_left, self.K.n - request.matvecs - self.diagnostics.matvecs)
            if room <= 0 or left < sampler.steps:
                return
            wanted = sampler.probes * (1.2 * (max(estimate.sampling) / room) ** 2 - 1)
            can_double = request.method != "slq" and 2 * ell + m - sketch.rank <= left and 2 * ell < self.K.n
            worth_it = truncation > allowed / 2 or self._rank_pays(wanted * sampler.steps, ell)
            if can_double and worth_it and sketch.can_grow(2 * ell, request.clock):
                ell *= 2
                yield from self.spend(ell, tolerance)
            elif request.method == "one-sample" or (truncation > allowed / 2 and wanted <= 0):
                return
            elif wanted * sampler.steps > 2 * left and request.exact_seconds(math.inf) < math.inf:
                return  # The exact solver that takes over needs only n products.
            else:
                if self.diagnostics.strategy == "one-sample":
                    self.record(
                        "mixed", f"{self.diagnostics.reason} More probes then reached the tolerance sooner."
                    )
                count = min(max(wanted, 1), 4 * sampler.probes + 16, left // sampler.steps)
                yield from self.quadrature(math.ceil(count), tolerance)

    def _rank_pays(self, products: float, ell: int) -> bool:
        """Whether doubling ℓ is a better buy than this many products spent on probes."""
        if not self.detects:
            return True
        small, large = self.diagnostics.leave_one_out
        # Probes cut the variance in proportion to their number; rank has to do better than that.
        return products > ell and large.error**2 * large.rank < small.error**2 * small.rank


class Sketching(Solver):
    name = "a Nyström sketch"
    _sketch: Sketch | None = None
    _operator: Operator | None = None

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        if not K.shift or request.needs_solves or isinstance(K.operator, UnsymmetricOperator):
            return None
        return Forecast(0.0 if isinstance(K.operator, ImplicitOperator) else math.inf)

    def prepare(self, K: Shifted, request: Request) -> Factorization:
        """One sketch serves every shift, the least first. Its products count against the budget of each."""
        self._operator = self._operator or for_sketch(K.operator, K.shift, request)
        # Uneven noise is scaled away, which leaves another matrix at each shift.
        reused = self._sketch if K.extra is None else None
        K = Shifted(self._operator, K.shift) if K.extra is None else with_even_noise(self._operator, K)
        self._sketch = sketch = reused or Sketch(K)
        sketch.rescale(K)
        request = replace(request, budget=request.budget - sketch.rank)
        if request.method == "low-rank":
            return LowRank(K, request, sketch)
        return (_Doubling if request.options.has_tolerance or request.method == "auto" else Detective)(
            K, request, sketch
        )
