"""Rademacher probes with a control variate, for preconditioners built from the matrix's entries."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special
from numpy.typing import DTypeLike

from app.core.arrays import EPS, Floats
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
    #: wᵀ·(N − I)·w for each probe, for an N near M whose trace is n. None where M itself has that trace.
    control: Callable[[Floats], Floats] | None = None
    #: The rounding error if M were I, and a bound on it that holds for any M.
    rounding: float
    rounding_at_most: float = math.inf
    #: A bound on the effect of entries that products leave out.
    skipped: float = 0.0
    #: Whether M is known to be positive definite. If not, Lanczos has to show it.
    definite: bool
    #: Take M's spectrum to end at this share of the least Ritz value; 0 assumes nothing.
    margin: float = 0.0
    #: Probes that a product handles at the price of one, and that price.
    batch: int
    step_cost: float


class RademacherSampler(Sampler):
    def __init__(self, run: Run, system: System) -> None:
        super().__init__(run, system.product, system.offset, floor=0.0, margin=system.margin)
        self.system = system
        self._controls: list[Floats] = []
        self._latest = np.empty((0, 0))

    def buy_control(self) -> None:
        """Spend a product on the newest batch's control variate, where it is not free."""
        missing = len(self._controls) == len(self.batches) - 1
        if self.system.control and missing and self.run.matvecs_left >= self._latest.shape[1]:
            self._controls.append(self.system.control(self._latest))

    def estimate(self) -> Estimate:
        system, values = self.system, self.gathered("upper")
        mean, variance, freedom = (
            float(values.mean()),
            float(values.var(ddof=1)) / len(values),
            len(values) - 1,
        )
        if len(self._controls) == len(self.batches):
            mean, variance, freedom = _regress(values, np.concatenate(self._controls)) or (
                mean,
                variance,
                freedom,
            )
        std_error = math.sqrt(variance)
        quantile = -float(scipy.special.stdtrit(freedom, (1 - self.run.options.confidence) / 2))
        margin = _CAUTION * quantile * std_error
        magnified = max(1.0, float(self.gathered("inverse").mean()) / system.n)
        rounding = min(system.rounding * magnified, system.rounding_at_most) + 8 * EPS * abs(self.offset)
        truncation = (self.truncation + system.skipped, system.skipped)
        return Estimate(self.offset + mean, std_error, (margin, margin), truncation, rounding)

    def _start(self, count: int) -> Lanczos:
        n = self.system.n
        bits = np.unpackbits(self.run.rng.integers(256, size=-(-n * count // 8), dtype=np.uint8), count=n * count)
        self._latest = (2 * bits.view(np.int8) - 1).astype(self.system.dtype).reshape(n, count)
        lanczos = Lanczos(self.product, self._latest)
        lanczos.step()
        if self.system.control is None:
            self._controls.append(n * (lanczos.alphas[0] - 1))
        return lanczos


def _regress(values: Floats, controls: Floats) -> tuple[float, float, int] | None:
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
