"""Radial profiles with no cheap closed form, and the tables that stand in for them in tiles.

A profile is a function of the squared distance s, is 1 at 0, and falls. Matérn and rational quadratic ones
are analytic and at most 1 in the half-plane Re s > 0, so on a piece 1/32 of an octave wide a polynomial
of degree 7 matches them to rounding. With `slope` a profile f gives −2s·f′(s) instead, its derivative in the
logarithm of the lengthscale.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.special

from app.core._native.functions import TABLE_BITS, TABLE_TERMS
from app.core.arrays import Floats

Profile = Callable[[float, Floats, bool], Floats]

# As for `decay`: values stop falling far below rounding, but before they can underflow.
_SMALLEST = 1e-19


def matern(nu: float, s: Floats, slope: bool = False) -> Floats:
    if nu < 8:
        z = np.sqrt(2 * nu * s)
        with np.errstate(all="ignore"):
            values = 2 ** (1 - nu) * scipy.special.rgamma(nu) * z ** (nu + slope) * scipy.special.kv(nu - slope, z)
        return np.where(np.isfinite(values), np.minimum(values, 1), (z < 1) & (not slope))
    # The Bessel form overflows for large ν. The kernel is also E[exp(−s/2U)] for U ~ Gamma(ν, 1/ν), and
    # the trapezoid rule in log U gives that to rounding.
    t = np.arange(-56, 30) * 0.33 / math.sqrt(nu)
    weights = np.exp(nu * (t - np.expm1(t)))
    exponents = np.multiply.outer(s, 0.5 * np.exp(-t))
    mixture: Floats = (np.exp(-exponents) * (2 * exponents if slope else 1)) @ (weights / weights.sum())
    return mixture


def rational_quadratic(alpha: float, s: Floats, slope: bool = False) -> Floats:
    x = np.minimum(s / 2 / alpha, 1e308)
    values: Floats = np.exp(-alpha * np.log1p(x)) * (2 * alpha * (x / (1 + x)) if slope else 1)
    return values


@dataclass(frozen=True)
class Table:
    """Coefficients in the layout of `look_up`, for s from low to high."""

    coefficients: Floats
    low: float
    high: float


@lru_cache(maxsize=32)
def tabulate(profile: Profile, parameter: float, slope: bool) -> Table:
    octaves = 2.0 ** np.arange(-1000, 1001)
    # Near 0, 1 − f(s) shrinks no slower than s**ν. Rounding in f itself would hide where it ends.
    flat = math.floor(-60 / min(max(parameter, 0.06), 1.0)) if profile is matern else -60
    octaves = octaves[flat + 1000 :]
    octaves = octaves[: 1 + np.count_nonzero(profile(parameter, octaves, False) > _SMALLEST)]
    pieces = 2**TABLE_BITS
    nodes = np.polynomial.chebyshev.chebpts1(TABLE_TERMS)
    within = 1 + (np.arange(pieces)[:, None] + (1 + nodes) / 2) / pieces
    values = profile(parameter, np.multiply.outer(octaves, within), slope).reshape(-1, TABLE_TERMS)
    values = np.maximum(values, _SMALLEST)
    values[0] = 0 if slope else 1
    level = values.mean(axis=1, keepdims=True)
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), (values - level).T).T
    coefficients[:, :1] += level
    coefficients *= (2.0 * pieces) ** np.arange(TABLE_TERMS)
    return Table(coefficients.ravel(), float(octaves[0]), float(octaves[-1]))
