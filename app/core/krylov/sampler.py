"""Stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017) for trace log M, in batches of probes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from app.core.arrays import Floats
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import out_of_range
from app.core.krylov.lanczos import Lanczos, Product
from app.core.krylov.quadrature import NonPositiveRitzError, Quadrature, Rule, integrate
from app.core.operators.shifted import Shifted
from app.core.request import Request
from app.core.runtime.progress import enter
from app.core.runtime.resources import require_memory


def probe_bytes(n: int, count: int) -> int:
    return 64 * n * count


class Sampler(ABC):
    """Estimates offset + trace log M. Subclasses say how probes are drawn and how far their mean can err."""

    #: Whether to integrate from the first step on, where that is only for show.
    shows_steps = False

    def __init__(
        self, K: Shifted, request: Request, rng: np.random.Generator, product: Product, offset: float, floor: float
    ) -> None:
        self.K, self.request, self.rng, self.product, self.offset = K, request, rng, product, offset
        #: A lower bound on M's spectrum; 0 once there is none.
        self.floor = floor
        self.batches: list[Quadrature] = []
        self.steps = 0
        #: How many more steps the batch is expected to take, where the caller can tell.
        self.steps_to_go = 0.0

    @property
    def probes(self) -> int:
        return sum(len(batch.upper) for batch in self.batches)

    def add(self, count: int, steps: range) -> Iterator[float]:
        """Run `count` new probes, for as many steps in the range as the caller goes on asking for.

        Yields this batch's truncation whenever the estimate has changed. That is at growing intervals, since
        quadrature costs more the longer the recurrence; and under a time limit, before the range begins too.
        """
        require_memory(probe_bytes(self.K.n, count), f"A block of {count} probes", "Send a smaller input.")
        enter("probing")
        lanczos = self._start(count)
        index, check = len(self.batches), 1 if self.request.clock.limited or self.shows_steps else steps.start
        while True:
            if not np.isfinite(lanczos.betas[-1] + lanczos.alphas[-1]).all():
                raise out_of_range("Products with this matrix overflow")
            last = lanczos.exhausted or lanczos.steps >= steps[-1]
            if last or lanczos.steps >= check:
                self.batches[index:] = [batch := self._integrate(lanczos)]
                self.floor, self.steps = batch.floor, max(self.steps, lanczos.steps)
                yield self._width(batch.upper - batch.lower)
                if last or self.request.matvecs_left < count:
                    return
                ahead = int(min(lanczos.steps, self.steps_to_go) / 2)
                check = lanczos.steps + 1 + max(ahead, lanczos.steps // (12 if lanczos.steps < 100 else 4))
            lanczos.step()

    def retire(self) -> None:
        """Keep the probes' results, and free the preconditioner. No probe can be added after this."""
        del self.product

    def gathered(self, name: str) -> Floats:
        return np.concatenate([getattr(batch, name) for batch in self.batches])

    @property
    def truncation(self) -> float:
        return self._width(self.gathered("upper") - self.gathered("lower"))

    @property
    def smallest(self) -> float:
        return min(batch.smallest for batch in self.batches)

    @property
    def spectrum(self) -> Rule:
        """All the probes' rules as one, for the mean over probes: M's spectral density, times n."""
        nodes, weights = (np.concatenate([batch.spectrum[k].ravel() for batch in self.batches]) for k in (0, 1))
        return Rule(nodes, weights / self.probes)

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @abstractmethod
    def _start(self, count: int) -> Lanczos:
        """Draw this many probes, and take their first step."""

    def _width(self, gaps: Floats) -> float:
        """What these probes' brackets add to the interval."""
        return float(gaps.mean())

    def _inverse_forms(self, lanczos: Lanczos) -> Floats | None:
        """Bounds on sᵀ·M⁻¹·s for the `smoothed` columns s, where there are any."""
        return None

    def _integrate(self, lanczos: Lanczos) -> Quadrature:
        try:
            return integrate(lanczos, self.floor, self._inverse_forms(lanczos))
        except NonPositiveRitzError as error:
            evidence = "Lanczos found a direction in which it is zero or negative"
            raise self.K.refusal(evidence, error.relative, 1e-12) from None
