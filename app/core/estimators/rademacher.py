"""Rademacher probes with a control variate, for preconditioners built from the matrix's entries."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special
from numpy.typing import DTypeLike

from app.core.arrays import EPS, Floats, Integers
from app.core.estimate import Estimate
from app.core.estimators.sampler import Sampler
from app.core.lanczos import Lanczos, Product
from app.core.run import Run

# The sample's t interval is widened by this much: probes are skewed, and sampling stops when it looks narrow.
_CAUTION = 1.12
FEWEST_PROBES = 4


@dataclass(frozen=True, kw_only=True)
class System:
    """A preconditioned matrix M, with log det(H + shift·I) = offset + trace log M."""

    n: int
    dtype: DTypeLike
    product: Product
    offset: float
    #: Draws independent unbiased estimates of trace(M − I), a product each. None where that trace is 0.
    excess: Callable[[int], Floats] | None = None
    #: False where not even that can be had, so that there is no control variate.
    known_trace: bool = True
    #: The rounding error if M were I, and a bound on it that holds for any M.
    rounding: float
    rounding_at_most: float = math.inf
    #: A bound on the effect of entries that products leave out.
    skipped: float = 0.0
    #: Whether M is known to be positive definite. If not, Lanczos has to show it.
    definite: bool
    #: A lower bound on M's spectrum, or 0.
    floor: float = 0.0
    #: Without one, take M's spectrum to end at this share of the least Ritz value; 0 assumes nothing.
    margin: float = 0.0
    #: Probes that a product handles at the price of one, and that price.
    batch: int
    step_cost: float


class RademacherSampler(Sampler):
    def __init__(self, run: Run, system: System) -> None:
        super().__init__(run, system.product, system.offset, system.floor, system.margin)
        self.system = system
        self._controls: list[Floats] = []
        # wᵀ·(M − I)·w for the newest batch, which its first Lanczos step gave.
        self._forms = np.empty(0)

    @property
    def controlled(self) -> bool:
        return len(self._controls) == len(self.batches)

    def buy_control(self) -> None:
        """Centre the newest batch's control variate, where that takes a product."""
        missing, count = len(self._controls) == len(self.batches) - 1, len(self._forms)
        if self.system.excess and missing and self.run.matvecs_left >= count:
            self._controls.append(self._forms - self.system.excess(count))

    def estimate(self) -> Estimate:
        system, values = self.system, self.gathered("upper")
        mean, variance, freedom = (
            float(values.mean()),
            float(values.var(ddof=1)) / len(values),
            len(values) - 1,
        )
        if self.controlled:
            mean, variance, freedom = regress(values, np.concatenate(self._controls)) or (
                mean,
                variance,
                freedom,
            )
        std_error = math.sqrt(variance)
        margin = margin_of(freedom, self.run.options.confidence) * std_error
        magnified = max(1.0, float(self.gathered("inverse").mean()) / system.n)
        rounding = min(system.rounding * magnified, system.rounding_at_most) + 8 * EPS * abs(self.offset)
        # With its node near the spectrum the bracket is tight enough for the truth to lie well inside it.
        lean = 0.2 * self.truncation if system.margin else 0.0
        truncation = (self.truncation - lean + system.skipped, lean + system.skipped)
        return Estimate(self.offset + mean - lean, std_error, (margin, margin), truncation, rounding)

    def _start(self, count: int) -> Lanczos:
        n = self.system.n
        lanczos = self._lanczos(signs(self.run.rng, n, count).astype(self.system.dtype))
        lanczos.step()
        self._forms = n * (lanczos.alphas[0] - 1)
        if self.system.excess is None and self.system.known_trace:
            self._controls.append(self._forms)
        return lanczos

    def _lanczos(self, probes: Floats) -> Lanczos:
        return Lanczos(self.product, probes)


def margin_of(freedom: int, confidence: float) -> float:
    """The interval's half-width, in standard errors."""
    return -_CAUTION * float(scipy.special.stdtrit(freedom, (1 - confidence) / 2))


def signs(rng: np.random.Generator, rows: int, columns: int) -> Integers:
    size = rows * columns
    bits = np.unpackbits(rng.integers(256, size=-(-size // 8), dtype=np.uint8), count=size)
    return (2 * bits.view(np.int8) - 1).reshape(rows, columns)


def regress(values: Floats, controls: Floats) -> tuple[float, float, int] | None:
    """The least-squares line's value at control 0, its variance, and the degrees of freedom."""
    count, centred = len(values), controls - controls.mean()
    spread = float(centred @ centred)
    # Controls that differ by rounding alone would be extrapolated to nonsense.
    if not spread > 1e-3 * count * controls.mean() ** 2:
        return None
    slope = float(centred @ values) / spread
    scatter = float(np.var(values - slope * centred, ddof=2))
    return (
        float(values.mean() - slope * controls.mean()),
        scatter * (1 / count + controls.mean() ** 2 / spread),
        count - 2,
    )
