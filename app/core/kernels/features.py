"""Coordinates centred and scaled for a kernel, together with what rounding took from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from app.core.arrays import EPS, Floats, eps_of
from app.core.storage import storage_of


@dataclass(frozen=True)
class Features:
    """n×D float64 `values`. Each point's may lie up to `error` from the exact ones, in the Euclidean norm."""

    values: Floats
    error: float = 0.0

    @cached_property
    def extent(self) -> float:
        return float(np.sqrt(np.einsum("ij,ij->i", self.values, self.values).max()))

    def remainders(self, dtype: DTypeLike) -> Floats:
        """The exact features less their values in this float type, as nearly as is known."""
        left: Floats = self.values - self.values.astype(dtype)
        return left

    def displacement(self, dtype: DTypeLike, *, split: bool) -> float:
        """How far a point may be moved by storing it in this float type, alone or `split` from its remainder."""
        eps = eps_of(dtype)
        stored = 0.0 if eps == EPS else self.extent * eps / 2 * (eps if split else 1.0)
        return stored + self._float64_error(split=split)

    def coarseness(self) -> tuple[float, str]:
        """If coordinates seem to have lost digits that matter: their spacing as features, and their float type."""
        return 0.0, ""

    def _float64_error(self, *, split: bool) -> float:
        return self.error


class Scaled(Features):
    """(points − centre)·factors. The centre is a median, which ignores strays."""

    def __init__(self, points: Floats, factors: Floats, error: float = 0.0) -> None:
        """`error` is what the points have lost already, in the features' units."""
        sample = np.sort(points[:: 1 + len(points) // 512], axis=0)
        self._points, self._centre, self._factors = points, sample[len(sample) // 2], np.atleast_1d(factors)
        super().__init__((points - self._centre) * factors, error)

    def with_error(self, error: float) -> "Scaled":
        """For points whose first coordinates were computed, to within this distance."""
        return Scaled(self._points, self._factors, error * float(self._factors[0]))

    def remainders(self, dtype: DTypeLike) -> Floats:
        """By the error-free sum and product of Knuth and Dekker."""
        centred = self._points - self._centre
        taken = centred - self._points
        of_sum = (self._points - (centred - taken)) - (self._centre + taken)
        (a, b), (c, d) = _halves(centred), _halves(self._factors)
        of_product = ((a * c - self.values) + a * d + b * c) + b * d
        left: Floats = super().remainders(dtype) + (of_product + of_sum * self._factors)
        return left

    def coarseness(self) -> tuple[float, str]:
        sizes = np.abs(self._centre * self._factors)
        single = [
            k for k in np.flatnonzero(sizes * eps_of(np.float32) >= 0.01) if storage_of(self._points[:, k]).error
        ]
        # Whole numbers this large, such as times in nanoseconds, were rounded on the way in.
        double = np.flatnonzero((np.abs(self._centre) > 2**53) & (sizes * EPS >= 1e-7))
        found = [(float(sizes[k]) * eps_of(np.float32), "float32") for k in single]
        return max(found + [(float(sizes[k]) * EPS, "float64") for k in double], default=(0.0, ""))

    def _float64_error(self, *, split: bool) -> float:
        if not split:
            return EPS * self.extent + self.error
        # Coordinates larger than the centre are equal or differ by eps of their size, so an error of eps² of that
        # size is no more than a rounding of their difference. Only those nearer to 0 than the centre is can suffer.
        sizes = np.minimum(np.abs(self._centre * self._factors), self.extent)
        return 2 * EPS**2 * float(np.linalg.norm(sizes)) + self.error


def alike(first: Floats, second: Floats) -> bool:
    """Whether two sets of D×n features give proportional distances, to a factor of 2, between near and far points.

    The points are in spatial order.
    """
    n = first.shape[1]
    left = np.arange(0, n, 1 + n // 256)
    left, right = np.tile(left, 2), np.concatenate([left + 1, left * 7919 + n // 2]) % n
    a, b = (np.square(features[:, left] - features[:, right]).sum(axis=0) for features in (first, second))
    a, b = a / (a.max() or 1.0), b / (b.max() or 1.0)
    return bool(np.all((a <= 4 * b) & (b <= 4 * a)))


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """The leading 26 bits, and the rest. Cut by a mask, since Veltkamp's product could overflow."""
    leading = (values.view(np.int64) & -(2**27)).view(np.float64)
    return leading, values - leading
