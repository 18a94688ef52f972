"""The error of products in float32 or with a far field, measured against float64 on the problem at hand.

With K̃ = K + E, the log-determinant moves by trace(K⁻¹·E), less half of ‖K^(−1/2)·E·K^(−1/2)‖²_F. Let WᵀW be the
inverse preconditioner and M = W·K·Wᵀ. For a probe w, with u = Wᵀ·w and x = Wᵀ·M⁻¹·w,

    trace(K⁻¹·E) = mean of xᵀ·E·u,   and   ‖K^(−1/2)·E·Wᵀ‖²_F ≤ mean of ‖N^(−1/2)·E·u‖²

for any diagonal N ⪯ K. E·u is the error of the first product, and Lanczos gives x. Both are sums over rows, so a
sample of rows is computed again, exactly. A sample will do because no rare row can carry the sum: every entry's
rounding is bounded beforehand (`Formula.displacement_error`), and every skeleton is checked as it is made.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.core.arrays import Floats, Integers, eps_of

# Standard errors that are added to whatever is measured on a sample.
_MARGIN = 3.0


@dataclass(frozen=True)
class RowSample:
    """Rows, and weights that make a sum over them an unbiased estimate of the sum over all."""

    rows: Integers
    weights: Floats

    @classmethod
    def drawn(cls, odds: Floats, count: int, rng: np.random.Generator) -> "RowSample":
        """By systematic sampling, in proportion to the odds."""
        running = np.cumsum(odds)
        rows = np.searchsorted(
            running[:-1], (np.arange(count) + rng.random()) * (running[-1] / count), side="right"
        )
        return cls(rows, running[-1] / (count * odds[rows]))

    def at_most(self, terms: Floats) -> float:
        """An upper confidence limit for the size of the sum of all rows' terms."""
        weighted = self.weights * terms
        return abs(float(weighted.sum())) + _MARGIN * math.sqrt(len(weighted)) * float(weighted.std())


class ProductError:
    """`exact` gives the sample's rows of K·block in float64, and `least` is N at those rows."""

    def __init__(self, sample: RowSample, exact: Callable[[Floats], Floats], least: Floats) -> None:
        self.sample, self._exact, self._least = sample, exact, least
        # The sample's rows: of the first product's error, and of Wᵀ times each of the first Lanczos blocks.
        self._errors, self._blocks = np.empty(0), list[Floats]()
        self._of_control = 0.0
        #: How many probes the first batch has, while products belong to it; otherwise 0.
        self.recording = 0

    def errors(self, block: Floats, product: Floats) -> Floats:
        """The sample's rows of E·block."""
        found: Floats = product[self.sample.rows] - self._exact(block)
        return found

    def observe(self, u: Floats, product: Floats) -> None:
        """To be called with each Lanczos product K·u. The probes' columns come first, and a solve's after them."""
        if 0 < (count := self.recording) <= u.shape[1]:
            if not self._blocks:
                self._errors = self.errors(u, product)[:, :count]
            self._blocks.append(u[self.sample.rows, :count])

    def observe_control(self, block: Floats, product: Floats) -> None:
        """To be called with a product whose quadratic forms give the control variate's mean."""
        if not self._of_control:
            self._of_control = self.sample.at_most(
                (self.errors(block, product) * block[self.sample.rows]).mean(axis=1)
            )

    @property
    def squared_norm(self) -> float:
        """A bound on ‖K^(−1/2)·E·Wᵀ‖²_F."""
        return self.weighted_square(self._errors)

    def weighted_square(self, errors: Floats) -> float:
        """From the sample's rows of some vectors, a bound on the mean of their ‖N^(−1/2)·v‖²."""
        return self.sample.at_most(np.square(errors).mean(axis=1) / self._least)

    def effect(self, coefficients: Floats, slope: float, magnified: float) -> float:
        """On an estimate that takes away `slope` times wᵀ·(M − I)·w.

        `coefficients` give M⁻¹·w from the first probes' Lanczos blocks, and `magnified` is M⁻¹'s mean eigenvalue.
        """
        x = sum(map(np.multiply, coefficients, self._blocks)) - slope * self._blocks[0]
        first = self.sample.at_most((x * self._errors).mean(axis=1))
        return first + magnified * self.squared_norm + abs(slope) * self._of_control


def preconditioner_rounding(sensitivities: Floats) -> float:
    """A first-order estimate for the float32 arithmetic around the product: in W, and in Lanczos's own vectors.

    W magnifies an error in a vector by the square root of what it does to one in an entry, so this part is small.
    """
    return 2 * eps_of(np.float32) * float(np.sqrt(sensitivities).sum())
