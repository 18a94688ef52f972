"""A value with each part of its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    value: float
    std_error: float = 0.0
    #: How far below and above `value` sampling error may put the truth, at the confidence asked for.
    sampling: tuple[float, float] = (0.0, 0.0)
    #: The same for what was cut short: bounds, not probabilities.
    truncation: tuple[float, float] = (0.0, 0.0)
    rounding: float = 0.0
    #: From a factorisation: the share by which rounding may have moved any one eigenvalue.
    eigenvalue_error: float = 0.0

    @property
    def interval(self) -> tuple[float, float]:
        below, above = (self.sampling[side] + self.truncation[side] + self.rounding for side in (0, 1))
        return float(self.value - below), float(self.value + above)

    @property
    def margin(self) -> float:
        """The margin of error: the distance from the value to the farther end of its interval."""
        low, high = self.interval
        return max(self.value - low, high - self.value)


def pool(estimates: Sequence[Estimate], weights: Sequence[float]) -> Estimate:
    """The weighted mean of independent estimates. Weights must not depend on their probes."""
    return combine(estimates, [weight / sum(weights) for weight in weights])


def combine(estimates: Sequence[Estimate], weights: Sequence[float], constant: float = 0.0) -> Estimate:
    """constant + Σ weight·estimate, for independent estimates. A negative weight swaps the sides of an error."""
    pairs = list(zip(map(float, weights), estimates, strict=True))
    below, above = (math.hypot(*(w * e.sampling[side ^ (w < 0)] for w, e in pairs)) for side in (0, 1))
    under, over = (sum(abs(w) * e.truncation[side ^ (w < 0)] for w, e in pairs) for side in (0, 1))
    return Estimate(
        constant + sum(w * e.value for w, e in pairs),
        math.hypot(*(w * e.std_error for w, e in pairs)),
        (below, above),
        (under, over),
        sum(abs(w) * e.rounding for w, e in pairs),
    )
