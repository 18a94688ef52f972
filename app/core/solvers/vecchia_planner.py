"""The choice of rank, neighbours and precision for a kernel matrix."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from app.core import cost_model
from app.core.arrays import Floats, round_up
from app.core.cost_model import Extras, KernelCosts, Survey
from app.core.operators.covariance import Covariance
from app.core.operators.kernel import KernelOperator
from app.core.operators.precision import Precision
from app.core.operators.products import Accuracy
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.pivoted import PivotedFactor
from app.core.preconditioners.vecchia import regress
from app.core.request import Request, Tolerance
from app.core.runtime.parallel import for_each
from app.core.runtime.progress import advance, expect
from app.core.runtime.resources import memory, require_memory

# The relative error of any entry that float32 may cause by moving its points. Beyond it, a few rows could matter
# more than the sample on which rounding is measured.
_MOST_DISPLACEMENT = 3e-5


@dataclass(frozen=True)
class Size:
    rank: int
    #: Neighbours plus one; 0 when the rank alone pins the answer down.
    width: int
    cost: float
    products: float = 0.0
    survey: Survey | None = None


class Planner:
    """Finds whether more rank, more neighbours or more probes buy the next digit soonest.

    It grows the pivoted factor in stages, surveys a sample of points at each, and stops when a further
    stage cannot pay for itself.
    """

    def __init__(
        self,
        K: Covariance,
        request: Request,
        tolerance: Tolerance,
        neighbourhoods: Neighbourhoods,
        rng: np.random.Generator,
        *,
        float32: bool,
    ) -> None:
        self._K, self._H, self._request, self._rng = K, K.kernel_operator, request, rng
        self._tolerance_at, self._float32 = tolerance, float32
        sample, self._weights = neighbourhoods.sample(min(512, max(48, K.n // 64)), rng)
        self._correlated = _correlated(self._H, rng)
        widths = cost_model.SURVEYED_WIDTHS[: None if K.n >= cost_model.WIDE_SURVEYS_FROM else 3]
        # A regression costs the cube of its width, so the widest are made on fewer of the points.
        self._strides = [
            2 ** math.ceil(math.log2(max(1, len(sample) * width**2 / 32 / K.n))) if width > 64 else 1
            for width in widths
        ]
        self._sample = [
            neighbourhoods.of(sample[::stride].copy(), width)
            for width, stride in zip(widths, self._strides, strict=True)
        ]
        self._without_rank = first = self._survey(self._H.precision, np.empty((K.n, 0)))
        # Multiplies forecasts of quadrature, once a run has shown them to be off.
        self._correction = 1.0
        guess = K.offset + first.sums[1] - first.gap(widths[1])
        # The survey is rough. A guess that falls on 0 by chance must not make a relative tolerance look hopeless.
        self.aim(max(guess - K.n / 50, guess + K.n / 50, key=lambda value: tolerance(value) or 0.0))

    def aim(self, logdet: float, *, float32: bool = True) -> None:
        """Set the tolerance from this guess at the answer, and from it the precision and the tiles to skip."""
        K, H = self._K, self._H
        self._guess, self.tolerance = logdet, max(self._tolerance_at(logdet) or 0.0, 1e-12)
        # Only a forecast: the rounding that goes into the interval is measured.
        displacement = H.formula.displacement_error(np.float32)
        rounding = (H.formula.arithmetic_error(np.float32) + displacement / 32) * K.sensitivity
        suited = 1e-12 < H.diagonal.min() <= H.diagonal.max() < 1e12 and displacement < _MOST_DISPLACEMENT
        self._float32 &= float32
        single = self._float32 and suited and rounding < min(cost_model.FLOAT32_SHARE * self.tolerance, 2e-3 * K.n)
        self.precision = H.at_precision(np.float32 if single else np.float64)
        # The conditional variances stand in for the inverse of K⁻¹'s diagonal, which only the preconditioner can
        # tell.
        variance = math.exp(self._without_rank.sums[0] / K.n)
        far_field = cost_model.FAR_SHARE * self.tolerance / K.n * variance
        self._accuracy = Accuracy(K.may_skip(cost_model.SKIPPED_SHARE * self.tolerance), far_field)
        self.factor = PivotedFactor(K, self.precision)

    def correct(self, size: Size, products: float) -> None:
        """A run of this size needed so many products, for the tolerance that is now aimed at."""
        if size.survey:
            self._correction = max(1.0, products / size.survey.products(size.width, self.tolerance, self._extras))

    def plan(self, extras: Extras) -> Size | None:
        """The cheapest size found; None if the exact solver is the better bet."""
        self._extras, ceiling = extras, self._request.exact_seconds(math.inf)
        best = self._search(ceiling)
        expect(min(cost_model.OPTIMISM * best.cost, ceiling))
        return None if best.cost > cost_model.WORTHWHILE_SHARE * ceiling else best

    def _search(self, ceiling: float) -> Size:
        spent, improved, costs = 0.0, True, self._costs
        best = self._cheapest(self._without_rank)
        # At a pivot the factor leaves only the noise, which has to stand clear of rounding.
        noisy = bool(np.all(self._K.noise > 1e-13 * self._H.diagonal))
        while noisy and not self.factor.exhausted and not self._request.clock.past(cost_model.PLANNING_SHARE):
            rank = self.factor.F.shape[1]
            wider = max(64, 2 * rank) if rank < 512 else round_up(int(1.4 * rank), 64)
            price = costs.factor(wider) - costs.factor(rank) + costs.survey(wider)
            # The gap can stay flat and then collapse as the rank passes the kernel's, so look on while it is cheap.
            hopeful = spent + price < cost_model.EXPLORING_SHARE * min(best.cost, ceiling)
            least = costs.gram(wider) + self._memory_cost(wider, 0) + self._for_gradient(wider, 0)
            worthwhile = improved and 2 * price + least < 0.7 * best.cost
            affordable = spent + price < cost_model.GROWING_SHARE * ceiling / (2 if best.cost > ceiling else 1)
            roomy = 3 * wider < self._K.n and self._memory_cost(wider, 0) < best.cost / 2
            if not ((hopeful or worthwhile) and affordable and roomy):
                break
            require_memory(costs.bytes(wider, 0), f"A factor of rank {wider}", "Allow the service more memory.")
            # More rank is bought because it should halve the cost.
            expect(cost_model.OPTIMISM * (2 * price + min(best.cost, ceiling) / 2))
            self.factor.grow(wider, self._rng)
            advance(price)
            spent += price
            if self.factor.hadamard_gap() <= self.tolerance:
                return Size(wider, 0, costs.gram(wider))
            if self.factor.exhausted and self.precision.dtype == np.float32:
                self.aim(self._guess, float32=False)
                return self._search(ceiling - spent)
            candidate = self._cheapest(self._survey(self.precision, self.factor.F))
            # A long run of Lanczos is the least certain part of a forecast, so there a stage need only break even.
            improved = candidate.cost + (price / 2 if candidate.products < cost_model.LONG_RUN else 0) < best.cost
            best = min(best, candidate, key=lambda size: size.cost)
        return best

    @property
    def _costs(self) -> KernelCosts:
        return self._H.costs(self.precision.dtype)

    def _survey(self, precision: Precision, factor: Floats) -> Survey:
        logs: list[Floats] = []
        # A wide survey of a wide factor would cost more than it saves.
        sample = self._sample if factor.shape[1] <= 256 else self._sample[:3]
        for_each(
            lambda found: regress(precision.program, precision.features, self._K.noise, factor, *found).variances,
            sample[::-1],
            lambda _, variances: logs.insert(0, np.log(variances)),
        )
        sums = [float(self._weights @ logs[0])]
        for (narrow, before), (wide, stride) in itertools.pairwise(zip(logs, self._strides, strict=False)):
            gains = wide - narrow[:: stride // before]
            sums.append(sums[-1] + stride * float(self._weights[::stride] @ gains))
        self._H.work.entries += sum(members.size * members.shape[1] for members, _ in sample)
        return Survey(self._K.n, factor.shape[1], tuple(sums), self._correlated)

    def _cheapest(self, survey: Survey) -> Size:
        rank, costs = survey.rank, self._costs

        def priced(width: int) -> Size:
            products = self._correction * survey.products(width, self.tolerance, self._extras)
            build = costs.vecchia(rank, width) + costs.gram(rank) + self._memory_cost(rank, width)
            steps = self._H.products.seconds(self.precision, self._accuracy, products)
            steps += products * costs.apply(rank, width) + self._for_gradient(rank, width)
            # A preconditioner that is not ready well within the time limit is worth nothing.
            late = 1e9 * build if 3 * build > self._request.clock.limit else 0
            return Size(rank, width, build + steps + late, products, survey)

        return min(map(priced, cost_model.WIDTHS), key=lambda size: size.cost)

    def _for_gradient(self, rank: int, width: int) -> float:
        return self._costs.slopes(rank, width, self._extras.parameters) if self._extras.gradient else 0.0

    def _memory_cost(self, rank: int, width: int) -> float:
        needed = self._costs.bytes(rank, width)
        if needed > 0.7 * memory() or self._costs.peak_bytes(rank, width or 16, self._extras) > memory():
            return 1e12 * needed
        return max(0.0, needed - cost_model.FREE_BYTES) * 1e-9 * cost_model.COST_OF_A_GIGABYTE


def _correlated(H: KernelOperator, rng: np.random.Generator) -> float:
    """`Survey.correlated`, from 16 rows."""
    rows, total = np.empty((4, H.n)), 0.0
    for start in rng.integers(max(1, H.n - 4), size=4):
        H.read(int(start), 0, rows)
        total += float(np.square(rows / H.diagonal.mean()).sum())
    return max(1.0, total / 16)
