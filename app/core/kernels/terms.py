"""Each kernel type as features of the points and one tile operation on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.core._native import tiles
from app.core.arrays import EPS, Floats
from app.core.interface.kernel import Kernel, KernelType
from app.core.kernels import profiles
from app.core.kernels.columns import View
from app.core.kernels.features import Features, Scaled


@dataclass(frozen=True)
class Term:
    """A kernel that is no sum or product, with variance 1."""

    operation: int
    features: Features
    #: A bound on how fast the value changes with the distance between features; 0 where it is no function of that.
    slope: float = 0.0
    #: The value at a squared distance between features, where it only falls with distance.
    profile: Callable[[Floats], Floats] | None = None
    number: float = 0.0
    degree: int = 0
    #: The features that each of several lengthscales divides.
    widths: tuple[int, ...] = ()
    #: Gives its table, or if told so that of its derivative.
    table: Callable[[bool], profiles.Table] | None = None


def term(view: View, points: Floats) -> Term:
    built = _BUILDERS[view.kernel.type](view.kernel, view.coordinates(points), scales := view.scales())
    if view.error and isinstance(features := built.features, Scaled):
        built = replace(built, features=features.with_error(view.error))
    each = built.features.values.shape[1] // sum(view.widths)
    return replace(built, widths=tuple(each * width for width in view.widths) if scales.size > 1 else ())


def _gaussian(features: Features) -> Term:
    return Term(tiles.GAUSSIAN, features, 0.86, lambda s: np.exp(-s))


def _tabulated(profile: profiles.Profile, parameter: float, features: Features, slope: float) -> Term:
    table = partial(profiles.tabulate, profile, parameter)
    return Term(tiles.TABLE, features, slope, lambda s: profile(parameter, s, False), table=table)


def _rbf(_: Kernel, points: Floats, scales: Floats) -> Term:
    return _gaussian(Scaled(points, math.sqrt(0.5) / scales))


def _matern(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    nu = float(kernel.nu or 0)
    closed = {0.5: (tiles.MATERN_12, 1.0), 1.5: (tiles.MATERN_32, 0.37), 2.5: (tiles.MATERN_52, 0.29)}
    if nu in closed:
        (operation, slope), features = closed[nu], Scaled(points, math.sqrt(2 * nu) / scales)
        return Term(operation, features, slope, lambda s: profiles.matern(nu, s / (2 * nu)))
    # Under ν = 1/2 the slope grows without limit towards distance 0, so it is taken where the closest points are.
    slope = 1.1 * _least_gap(points, scales) ** (2 * nu - 1) if nu < 0.5 else 1.0
    return _tabulated(profiles.matern, nu, Scaled(points, 1 / scales), slope)


def _least_gap(points: Floats, scales: Floats) -> float:
    """At most 1, and at most the scaled distance between any two points that differ."""
    gaps = np.diff(np.sort(points, axis=0), axis=0) / scales
    return max(1e-150, float(gaps.min(where=gaps > 0, initial=1.0)))


def _rational_quadratic(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    return _tabulated(profiles.rational_quadratic, float(kernel.alpha or 0), Scaled(points, 1 / scales), 0.61)


def _periodic(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    period = float(kernel.period or 0)
    if scales.size < points.shape[1]:
        # The distance is rounded before its whole periods are taken out, which no remainder can mend.
        turns, rate = Scaled(points, np.array(1 / period)), float(2 / scales.ravel()[0] ** 2)
        features = Features(turns.values, 3 * EPS * turns.extent)
        return Term(tiles.PERIODIC, features, 0.86 * math.pi * math.sqrt(rate), number=rate)
    # Wrapped round a circle, points Δ apart are 2·|sin(πΔ/p)| apart, so this is an RBF kernel. fmod is exact.
    angles, radii = np.fmod(points, period) * (2 * math.pi / period), math.sqrt(0.5) / scales
    error = 2 * math.pi * EPS * float(np.linalg.norm(np.broadcast_to(radii, points.shape[1])))
    circles = np.stack([np.cos(angles) * radii, np.sin(angles) * radii], axis=2)
    return _gaussian(Features(circles.reshape(len(points), -1), error))


def _polynomial(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    return Term(tiles.POLYNOMIAL, Features(points / scales), number=kernel.offset or 0.0, degree=kernel.degree or 1)


_BUILDERS: dict[KernelType, Callable[[Kernel, Floats, Floats], Term]] = {
    "rbf": _rbf,
    "matern": _matern,
    "rational_quadratic": _rational_quadratic,
    "periodic": _periodic,
    "linear": _polynomial,
    "polynomial": _polynomial,
}
