"""How far the mean of quadratic forms wᵀ·A·w over random probes w may lie from trace A.

A Gaussian probe has variance 2‖A‖²_F, and a Rademacher probe at most that (Hutchinson, 1990). Where a few
eigenvalues carry that norm, the forms are skewed like χ², and probes that overlap them little give a low mean and a
low sample variance together. So the sample variance is never trusted alone.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from app.core.arrays import Floats

# The chance that is allowed for a sample's variance to be under its lower confidence limit.
_VARIANCE_TAIL = 1e-3
# A derivative is to lie within this many standard errors, but for this chance on either side.
STANDARD_ERRORS, _DERIVATIVE_TAIL = 3.0, 2e-3


class Sample(NamedTuple):
    """The variance that Rademacher probes showed, and its degrees of freedom."""

    variance: Floats | float
    freedom: int


class SamplingError(NamedTuple):
    """The standard error, and how far below and above the mean the trace may lie."""

    std_error: Floats
    below: Floats
    above: Floats


def sampling_error(
    values: Floats, weights: Floats, probes: float, confidence: float, sample: Sample | None, added: float = 0.0
) -> SamplingError:
    """For A = f(M), given f's `values` at the nodes of a quadrature rule for M's spectrum: a column for each f.

    The `weights` add up to n, so the rule gives ‖A‖²_F. It does so from all of the spectrum, and far more steadily
    than a sample variance, which is what keeps the coverage when sampling stops as soon as the interval is narrow.
    `sample` is None for Gaussian probes. `added` is a variance from another source.

    An outlying eigenvalue c of A shows among the nodes whatever weight the probes gave it. If they gave it too
    little, and their mean falls short by δ, the variance is short by at most 2·c·δ. The margins are those of the
    score test (Wilson, 1927) that allows for this: δ² = z²·(variance + 2·c·δ) / probes.
    """
    tail = (1 - confidence) / 2
    z, lowest, highest = -ndtri(tail), np.minimum(values.min(axis=0), 0), np.maximum(values.max(axis=0), 0)
    variance = 2 * weights @ np.square(values) + added
    square = z**2 * variance
    if sample is not None:
        # Signs remove A's diagonal from the variance, which the sample shows. But a sample can miss an outlier.
        outlier = 2 * np.maximum(lowest**2, highest**2)
        variance = np.minimum(variance, np.maximum(_most_variance(sample), outlier))
        square = np.maximum(z**2 * variance, stdtrit(sample.freedom, tail) ** 2 * sample.variance)
        variance = np.maximum(variance, sample.variance)
    below, above = (skew + np.sqrt(skew**2 + square / probes) for skew in z**2 / probes * np.abs([lowest, highest]))
    return SamplingError(np.sqrt(variance / probes), below, above)


def expected_at_most(gaps: Floats, confidence: float) -> Floats:
    """An upper confidence limit for the expected width of the probes' quadrature brackets, probes × functions.

    An eigenvalue that Lanczos has not found yet widens each bracket by the weight that its probe gave it. So the
    widths are taken as χ², with the degrees of freedom that their scatter shows (Satterthwaite, 1946).
    """
    mean = gaps.mean(axis=0)
    scatter = (gaps / np.where(mean > 0, mean, 1)).var(axis=0, ddof=1)
    limit: Floats = mean * _shortfall(len(gaps) * 2 / np.clip(scatter, 1e-6, 2), (1 - confidence) / 2)
    return limit


def derivative_error(cross: Floats, sample: Sample) -> float:
    """The standard error of the mean for any A, from `cross`, the forms w_jᵀ·A·w_k between different probes.

    Their mean square is ‖A‖²_F, and their products round cycles of four probes have the mean trace A⁴. The two tell
    how many eigenvalues carry the variance. The result is raised so that STANDARD_ERRORS of it hold for a χ²
    with that many degrees of freedom, whose scale is not known.
    """
    m, scale = len(cross), float(np.abs(cross).max())
    if not scale:
        return math.sqrt(sample.variance / m)
    C = cross / scale
    second, square = float(np.square(C).sum()) / (m * (m - 1)), C @ C
    fourth = (np.square(square).sum() - 2 * np.square(square.diagonal()).sum() + np.sum(C**4)) / math.perm(m, 4)
    # The share of one eigenvalue, with twice its standard error added: few probes cannot rule out that it is all.
    freedom = m / min(1.0, max(0.0, float(fourth) / second**2) + 2 * math.sqrt(8 / math.perm(m, 4)))
    skewed = (float(_shortfall(freedom, _DERIVATIVE_TAIL)) - 1) * math.sqrt(freedom / 2)
    quantile = max(skewed, -float(stdtrit(math.comb(m, 2), _DERIVATIVE_TAIL)), STANDARD_ERRORS)
    variance = max(float(sample.variance), min(2 * second * scale**2, float(_most_variance(sample))))
    return math.sqrt(variance / m) * quantile / STANDARD_ERRORS


def _most_variance(sample: Sample) -> Floats:
    return sample.variance * _shortfall(sample.freedom, _VARIANCE_TAIL)


def _shortfall(freedom: Floats | float, tail: float) -> Floats:
    """The factor by which a χ² falls short of its mean, with this chance."""
    factor: Floats = freedom / (2 * gammaincinv(freedom / 2, tail))
    return factor
