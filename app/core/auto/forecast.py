"""From a small sample of conditional variances to the Lanczos steps and probes a preconditioner will need.

The key figure is the gap log det P − log det K, about ‖M − I‖²_F / 2. The constants are fits to measured runs.
They only steer the plan: the interval comes from the run itself.
"""

import math
from dataclasses import dataclass

from app.core.auto.refine import MAX_PROBES

SURVEYED_WIDTHS = (16, 32, 64)
BATCH = 16


@dataclass(frozen=True)
class Survey:
    """Σ log(conditional variance) over all n points, estimated at each of the surveyed widths."""

    n: int
    rank: int
    sums: tuple[float, ...]

    def gap(self, width: int) -> float:
        """Each doubling of the neighbours closes the gap by about the same factor."""
        first, second = (max(self.sums[k] - self.sums[k + 1], 1e-12 * self.n) for k in (0, 1))
        factor = min(0.78, max(0.2, second / first))
        return float(second / (1 - factor) * factor ** math.log2(width / SURVEYED_WIDTHS[1]))

    def products(self, width: int, tolerance: float) -> float:
        """Block products, of BATCH probes each, to reach the tolerance."""
        gap = self.gap(width)
        share = gap / self.n
        # What the control variate leaves of a probe's variance: the curvature of log, and the low-rank part.
        left = 8 * share + 2 * self.rank / self.n
        plain = 2.4 * math.sqrt(3.4 * gap / BATCH)
        controlled = plain * 0.85 * math.sqrt(left / (1 + left))

        def steps(room: float) -> float:
            return max(2.0, 1.4 + math.log(4 * gap / room) / math.log1p(0.4 / math.sqrt(share)))

        if plain < 0.6 * tolerance:
            return steps(tolerance - plain)
        control = 1 if self.rank else 0
        if controlled < 0.8 * tolerance:
            return steps(tolerance - controlled) + control
        batches = min((controlled / (0.8 * tolerance)) ** 2 + 0.4, 1e6 * MAX_PROBES)
        # Later batches run together, and share the cost of the entries.
        return (steps(tolerance / 5) + control) * (1 + 0.75 * (batches - 1))
