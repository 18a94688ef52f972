"""Each kernel type as features of the points and one tile operation on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.core.arrays import Floats
from app.core.kernel import Kernel, KernelType
from app.core.loops import tiles
from app.core.operators import profiles
from app.errors import InputError


@dataclass(frozen=True)
class Term:
    """A kernel that is no sum or product, with variance 1."""

    operation: int
    features: Floats  # n×D
    #: The value at a squared distance between features, where it only falls with distance.
    profile: Callable[[Floats], Floats] | None = None
    number: float = 0.0
    degree: int = 0
    table: profiles.Table | None = None
    #: Infinitely steep at distance 0, so that rounding two close points together changes their entry greatly.
    cusped: bool = False


def term(kernel: Kernel, points: Floats) -> Term:
    scales = np.asarray(kernel.lengthscale, dtype=np.float64)
    if scales.size not in (1, points.shape[1]):
        raise InputError(
            "invalid_request",
            f"`kernel.lengthscale` has {scales.size} values but the points have {points.shape[1]} columns. "
            "Send one number, or one for each column.",
        )
    return _BUILDERS[kernel.type](kernel, points, scales)


def _centred(points: Floats) -> Floats:
    """Time stamps and map coordinates would lose digits if scaled first. The median ignores strays."""
    sample = np.sort(points[:: 1 + len(points) // 512], axis=0)
    centred: Floats = points - sample[len(sample) // 2]
    return centred


def _gaussian(features: Floats) -> Term:
    return Term(tiles.GAUSSIAN, features * math.sqrt(0.5), lambda s: np.exp(-s))


def _tabulated(profile: profiles.Profile, parameter: float, features: Floats) -> Term:
    table = profiles.tabulate(profile, parameter)
    return Term(tiles.TABLE, features, partial(profile, parameter), table=table)


def _rbf(_: Kernel, points: Floats, scales: Floats) -> Term:
    return _gaussian(_centred(points) / scales)


def _matern(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    nu, features = float(kernel.nu or 0), _centred(points) / scales
    closed = {0.5: tiles.MATERN_12, 1.5: tiles.MATERN_32, 2.5: tiles.MATERN_52}
    if nu in closed:
        return Term(closed[nu], features * math.sqrt(2 * nu), lambda s: profiles.matern(nu, s / (2 * nu)))
    return replace(_tabulated(profiles.matern, nu, features), cusped=nu < 0.5)


def _rational_quadratic(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    return _tabulated(profiles.rational_quadratic, float(kernel.alpha or 0), _centred(points) / scales)


def _periodic(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    period = float(kernel.period or 0)
    if scales.size < points.shape[1]:
        return Term(tiles.PERIODIC, _centred(points) / period, number=float(2 / scales.ravel()[0] ** 2))
    # Wrapped round a circle, points Δ apart are 2·|sin(πΔ/p)| apart, so this is an RBF kernel.
    angles = np.fmod(_centred(points), period) * (2 * math.pi / period)
    return _gaussian(np.hstack([np.cos(angles) / scales, np.sin(angles) / scales]))


def _polynomial(kernel: Kernel, points: Floats, scales: Floats) -> Term:
    return Term(tiles.POLYNOMIAL, points / scales, number=kernel.offset or 0.0, degree=kernel.degree or 1)


_BUILDERS: dict[KernelType, Callable[[Kernel, Floats, Floats], Term]] = {
    "rbf": _rbf,
    "matern": _matern,
    "rational_quadratic": _rational_quadratic,
    "periodic": _periodic,
    "linear": _polynomial,
    "polynomial": _polynomial,
}
