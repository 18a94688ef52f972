"""The choice of rank, neighbours and precision for a kernel matrix."""

import math
from dataclasses import dataclass

import numpy as np

from app.core import costs
from app.core.arrays import Floats, round_up
from app.core.auto.forecast import SURVEYED_WIDTHS, Extras, Survey
from app.core.auto.system import kernel_costs
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator, Precision
from app.core.parallel import for_each
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.pivoted import PivotedFactor
from app.core.preconditioners.vecchia import regress
from app.core.resources import memory, require_memory
from app.core.run import Run

_WIDTHS = (16, 32, 48, 64, 96, 128)
_WIDE_SURVEYS_FROM = 50_000
_MANY_PRODUCTS = 6
# Shares of the tolerance that may go to skipped tiles and to float32.
_SKIPPED_SHARE, _FLOAT32_SHARE = 0.08, 0.2
# The relative error of any entry that float32 may cause by moving its points. Beyond it, a few rows could matter
# more than the sample on which rounding is measured.
_MOST_DISPLACEMENT = 3e-5
# Bytes a preconditioner may take freely. More has to be earned, at this cost for each further gigabyte.
_FREE_BYTES, _COST_OF_A_GIGABYTE = 1.3e9, 60.0


@dataclass(frozen=True)
class Choice:
    rank: int
    #: Neighbours plus one; 0 when the rank alone pins the answer down.
    width: int
    cost: float
    products: float = 0.0


class Planner:
    """The detective's question in seconds: does more rank, more neighbours or more probing buy the next digit?

    It grows the pivoted factor in stages, surveys a sample of points at each, and stops when a further
    stage cannot pay for itself.
    """

    def __init__(self, run: Run, covariance: Covariance, neighbourhoods: Neighbourhoods, *, float32: bool) -> None:
        self._run, self._covariance, self._noise, self._float32 = run, covariance, covariance.noise, float32
        operator = self._operator = covariance.kernel_operator
        self.neighbourhoods, n = neighbourhoods, operator.n
        sample, self._weights = self.neighbourhoods.sample(min(512, max(48, n // 64)), run.rng)
        self._reach = _reach(operator, run.rng)
        # With many points to a lengthscale the gains level off and then resume, which only wide surveys show.
        widths = SURVEYED_WIDTHS if n >= _WIDE_SURVEYS_FROM else SURVEYED_WIDTHS[:3]
        self._sample = [self.neighbourhoods.of(sample, width) for width in widths]
        self._without_rank = first = self._survey(operator.precision, np.empty((n, 0)))
        #: Multiplies forecasts of quadrature, once a run has shown them to be off.
        self.correction = 1.0
        self.extras = Extras()
        guess = covariance.offset + first.sums[1] - first.gap(SURVEYED_WIDTHS[1])
        # The survey is rough. A guess that falls on 0 by chance must not make a relative tolerance look hopeless.
        self.aim(max(guess - n / 50, guess + n / 50, key=lambda value: run.tolerance(value) or 0.0))

    def aim(self, logdet: float, *, float32: bool = True) -> None:
        """Set the tolerance from this guess at the answer, and from it the precision and the tiles to skip."""
        operator, noise = self._operator, self._noise
        self._guess, self.tolerance = logdet, max(self._run.tolerance(logdet) or 0.0, 1e-12)
        # Only a forecast: the rounding that goes into the interval is measured.
        displacement = operator.formula.displacement_error(np.float32)
        rounding = (
            operator.formula.arithmetic_error(np.float32) + displacement / 32
        ) * self._covariance.sensitivity
        suited = (
            1e-12 < operator.diagonal.min() <= operator.diagonal.max() < 1e12 and displacement < _MOST_DISPLACEMENT
        )
        self._float32 &= float32
        single = self._float32 and suited and rounding < min(_FLOAT32_SHARE * self.tolerance, 2e-3 * operator.n)
        allowed = self._covariance.may_skip(_SKIPPED_SHARE * self.tolerance)
        self.precision = operator.at_precision(np.float32 if single else np.float64, allowed)
        self.factor = PivotedFactor(operator, self.precision, noise)

    def plan(self, ceiling: float) -> Choice:
        """The cheapest plan found. `ceiling` is the cost of the route to beat, and bounds the search."""
        spent, improved = 0.0, True
        best = self._cheapest(self._without_rank)
        # At a pivot the factor leaves only the noise, which has to stand clear of rounding.
        noisy = bool(np.all(self._noise > 1e-13 * self._operator.diagonal))
        while noisy and not self.factor.exhausted:
            rank = self.factor.F.shape[1]
            wider = max(64, 2 * rank) if rank < 512 else round_up(int(1.4 * rank), 64)
            price = self._costs.factor(wider) - self._costs.factor(rank) + self._costs.survey(wider)
            # The gap can stay flat and then collapse as the rank passes the kernel's, so look on while it is cheap.
            hopeful = spent + price < 0.05 * min(best.cost, ceiling)
            least = self._costs.gram(wider) + self._memory_cost(wider, 0) + self._rebuilding(wider, 0)
            worthwhile = improved and 2 * price + least < 0.7 * best.cost
            affordable = spent + price < (0.15 if best.cost > ceiling else 0.3) * ceiling
            roomy = 3 * wider < self._operator.n and self._memory_cost(wider, 0) < best.cost / 2
            if not ((hopeful or worthwhile) and affordable and roomy) or self._run.time_spent(0.25):
                break
            require_memory(self.bytes(wider, 0), f"A factor of rank {wider}", "Allow the service more memory.")
            self.factor.grow(wider, self._run.rng)
            spent += price
            if self.bracket_width() <= self.tolerance:
                return Choice(wider, 0, self._costs.gram(wider))
            if self.factor.exhausted and self.precision.dtype == np.float32:
                self.aim(self._guess, float32=False)
                return self.plan(ceiling - spent)
            candidate = self._cheapest(self._survey(self.precision, self.factor.F))
            # A long run of Lanczos is the least certain part of a forecast, so there a stage need only break even.
            improved = candidate.cost + (price / 2 if candidate.products < _MANY_PRODUCTS else 0) < best.cost
            best = min(best, candidate, key=lambda plan: plan.cost)
        return best

    def bracket_width(self) -> float:
        """By Hadamard's inequality, what the factor leaves adds at most this to the log-determinant."""
        return float(np.log1p(np.maximum(self.factor.residual, 0) / self._noise).sum())

    @property
    def step_cost(self) -> float:
        return self._costs.product(self.precision.tiling.entries)

    @property
    def _costs(self) -> costs.KernelCosts:
        return kernel_costs(self._operator, self.precision)

    def _survey(self, precision: Precision, factor: Floats) -> Survey:
        sums: list[float] = []
        # A wide survey of a wide factor would cost more than it saves.
        sample = self._sample if factor.shape[1] <= 256 else self._sample[:3]
        for_each(
            lambda found: regress(precision.program, precision.features, self._noise, factor, *found).variances,
            sample[::-1],
            lambda _, variances: sums.insert(0, float(self._weights @ np.log(variances))),
        )
        self._operator.work.entries += sum(members.size * members.shape[1] for members, _ in sample)
        return Survey(self._operator.n, factor.shape[1], tuple(sums), self._reach)

    def _cheapest(self, survey: Survey) -> Choice:
        rank, limit = survey.rank, self._run.options.time_limit or math.inf

        def priced(width: int, tolerance: float) -> Choice:
            products = self.correction * survey.products(width, tolerance, self.extras)
            build = self._costs.vecchia(rank, width) + self._costs.gram(rank) + self._memory_cost(rank, width)
            step = self.step_cost + self._costs.apply(rank, width)
            # A preconditioner that is not ready well within the time limit is worth nothing.
            late = 1e9 * build if 3 * build > limit else 0
            return Choice(rank, width, build + products * step + self._rebuilding(rank, width) + late, products)

        return min((priced(width, self.tolerance) for width in _WIDTHS), key=lambda plan: plan.cost)

    def _rebuilding(self, rank: int, width: int) -> float:
        regressions = costs.regressions(self._operator.n, rank, width, self._costs.itemsize)
        return self.extras.builds * (self._costs.factor(rank) + self._costs.gram(rank) + regressions)

    def bytes(self, rank: int, width: int) -> float:
        """F and B, then G and its transpose."""
        size = self.precision.features.itemsize
        return self._operator.n * (2.0 * size * rank + 2.0 * (size + 4) * width) + 32.0 * rank**2

    def _memory_cost(self, rank: int, width: int) -> float:
        needed = self.bytes(rank, width)
        if needed > 0.7 * memory():
            return 1e12 * needed
        return max(0.0, needed - _FREE_BYTES) * 1e-9 * _COST_OF_A_GIGABYTE


def _reach(operator: KernelOperator, rng: np.random.Generator) -> float:
    rows, total = np.empty((4, operator.n)), 0.0
    for start in rng.integers(max(1, operator.n - 4), size=4):
        operator.read(int(start), 0, rows)
        total += float(np.square(rows / operator.diagonal.mean()).sum())
    return max(1.0, total / 16)
