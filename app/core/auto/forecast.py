"""From a small sample of conditional variances to the Lanczos steps and probes a preconditioner will need.

The key figure is the gap log det P − log det K, about ‖M − I‖²_F / 2. The constants are fits to measured runs.
They only steer the plan: the interval comes from the run itself.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.core.estimators.rademacher import BATCH
from app.core.plan import MAX_PROBES

SURVEYED_WIDTHS = (16, 32, 64, 128, 256)
#: A gradient rests on the batches that begin within this many probes; later ones serve the value alone.
GRADIENT_PROBES = 64


@dataclass(frozen=True)
class Extras:
    """What solves and a gradient add to the work of the value. They favour a preconditioner that is built fast."""

    #: Further preconditioners, each with its own factor; and further matrices M that the probes are multiplied by.
    builds: int = 0
    matrices: int = 0
    #: The squared residual that solves go on to.
    residual: float = math.inf


@dataclass(frozen=True)
class Survey:
    """Σ log(conditional variance) over all n points, estimated at three or more of the surveyed widths."""

    n: int
    rank: int
    sums: tuple[float, ...]
    #: How many points one is correlated with: the mean over rows of Σ_j H_ij² / H_ii².
    reach: float

    def gap(self, width: int) -> float:
        """Past the surveyed widths, each doubling is taken to close the gap by the same factor as the last."""
        gains = np.maximum(-np.diff(self.sums), 1e-12 * self.n)
        factor = min(0.7, max(0.2, gains[-1] / gains[-2]))
        tail = (gains[-2] + gains[-1]) * factor**2 / (1 - factor**2)
        gaps = tail + np.append(np.cumsum(gains[::-1])[::-1], 0)
        doublings = math.log2(width / SURVEYED_WIDTHS[0])
        within = math.exp(np.interp(doublings, np.arange(len(gaps)), np.log(gaps)))
        return float(within * factor ** max(0, doublings - len(gains)))

    def products(self, width: int, tolerance: float, extras: Extras) -> float:
        """Block products, of BATCH probes each, to reach the tolerance."""
        gap = self.gap(width)
        share = gap / self.n
        # What the control variate leaves of a probe's variance: the curvature of log, and the low-rank part.
        left = 8 * share + 1.5 * self.rank / self.n
        plain = 2.4 * math.sqrt(3.4 * gap / BATCH)
        controlled = plain * 0.85 * math.sqrt(left / (1 + left))

        # Correlations that reach past the neighbours, and that the rank has not removed, stretch M's spectrum.
        stretch = min(self.reach, self.n / max(self.rank, 1)) / width
        rate = math.log1p(0.32 * share**-0.64 * max(stretch, 1) ** -0.3)

        def steps(room: float) -> float:
            return max(2.0, 1.0 + math.log(4 * gap / room) / rate)

        # A solve must also settle M's few outlying eigenvalues, which a poor preconditioner leaves far out.
        solving = math.log(max(1.0, 4 * gap / extras.residual)) / (rate * min(1.0, rate / 2))
        control = 1 if self.rank else 0
        differences = extras.matrices * (1 + control)
        if plain < 0.6 * tolerance:
            return max(steps(tolerance - plain), solving) + differences
        if controlled < 0.8 * tolerance:
            return max(steps(tolerance - controlled), solving) + control + differences
        batches = min((controlled / (0.8 * tolerance)) ** 2 + 0.4, 1e6 * MAX_PROBES)
        # Later batches run together, and share the cost of the entries.
        probing = (steps(tolerance / 5) + control) * (1 + 0.75 * (batches - 1))
        further = max(0.0, solving - steps(tolerance / 5))
        return probing + (further + differences) * min(batches, GRADIENT_PROBES / BATCH)
