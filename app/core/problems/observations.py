"""The data of a Gaussian process, checked: its observations, their noise, and the design matrix D of their mean."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from app.core.arrays import Floats, Integers, real_array
from app.core.interface.checks import check_kind
from app.core.problems.running import noise_for, one_each
from app.errors import InputError

Mean = Literal["zero", "constant"]
#: n rows of p numbers, a flat list for one covariate, or columns by name.
Covariates = ArrayLike | Mapping[str, ArrayLike]

# A column is collinear if the earlier ones leave less than this share of it, as in R's lm.
_COLLINEAR = 1e-7


@dataclass(frozen=True)
class Observations:
    """D = Q·T with orthonormal Q. The columns of `block` are y less its least-squares fit Q·c, and then Q."""

    block: Floats
    noise: Floats | None
    reml: bool
    names: tuple[str, ...]
    T: Floats
    c: Floats

    @property
    def p(self) -> int:
        return int(self.block.shape[1]) - 1

    @property
    def freedom(self) -> int:
        """The number of values whose density the likelihood is."""
        return len(self.block) - self.p * self.reml

    @property
    def log_scale(self) -> float:
        """log det DᵀD."""
        return 2 * float(np.log(np.abs(self.T.diagonal())).sum())

    def subset(self, rows: Integers) -> "Observations":
        """With a mean in the same span, which may be smaller on these rows. Its coefficients mean nothing."""
        y, Q = (
            self.block[rows, 0],
            scipy.linalg.orth(self.block[rows, 1:], _COLLINEAR) if self.p else self.block[rows, 1:],
        )
        noise, p = None if self.noise is None else self.noise[rows], Q.shape[1]
        block = np.column_stack([y - Q @ (y @ Q), Q])
        return replace(self, block=block, noise=noise, names=("",) * p, T=np.eye(p), c=np.zeros(p))


def observations(
    n: int, y: ArrayLike, noise: ArrayLike | None, mean: Mean | None, covariates: Covariates | None, reml: bool
) -> Observations:
    values, (names, columns) = _sized("y", y, n), _columns(covariates, n)
    check_kind("reml", reml, bool, int, np.bool_)
    if mean not in (None, "zero", "constant"):
        raise InputError("invalid_request", "`mean` must be zero or constant.")
    constant = mean == "constant" or (mean is None and bool(names))
    names, columns = ["constant"] * constant + names, [np.ones(n)] * constant + columns
    if reml and not names:
        raise InputError(
            "invalid_request", "`reml` needs a mean to estimate. Send `mean` constant, or `covariates`."
        )
    if len(names) > n - bool(reml):
        message = (
            f"{n:,} points cannot determine {len(names)} coefficients. Send more points, or fewer `covariates`."
        )
        raise InputError("too_few_points", message)
    # Taking a value of its own out of each column first keeps the digits of years and map coordinates.
    D = np.array(columns).reshape(len(names), n).T
    origin, y_origin = (np.append(0, D[0, 1:]), values[0]) if constant else (np.zeros(len(names)), 0.0)
    Q, R = np.linalg.qr(D - origin)
    _check_collinear(R, names)
    c = (values - y_origin) @ Q
    block = np.column_stack([values - y_origin - Q @ c, Q])
    if constant:
        c, R = c + y_origin * R[:, 0], R + np.outer(R[:, 0], origin)
    return Observations(block, noise_for(noise, n), bool(reml), tuple(names), R, c)


def _sized(name: str, values: ArrayLike, n: int) -> Floats:
    found = one_each(name, values, n)
    for k in np.flatnonzero(~(np.abs(found) < 1e100))[:1]:
        raise InputError(
            "out_of_range", f"`{name}[{k}]` is {found[k]}. Send finite values, scaled to be under 1e100."
        )
    return found


def _columns(covariates: Covariates | None, n: int) -> tuple[list[str], list[Floats]]:
    if covariates is None:
        return [], []
    if isinstance(covariates, Mapping):
        named = {str(name): values for name, values in covariates.items()}
    else:
        table = real_array(covariates)
        if table.ndim not in (1, 2) or not table.size:
            raise InputError(
                "invalid_request", "Send `covariates` as a row for each point, all of the same length."
            )
        named = {f"covariates[{k}]": values for k, values in enumerate(table.reshape(len(table), -1).T)}
    return list(named), [_sized("covariates", values, n) for values in named.values()]


def _check_collinear(R: Floats, names: list[str]) -> None:
    """R is from the QR factorisation of the design."""
    for k, name in enumerate(names):
        size = math.hypot(*R[:, k])
        if not abs(R[k, k]) > _COLLINEAR * size:
            weights = np.linalg.solve(R[:k, :k], R[:k, k]) * np.linalg.norm(R[:, :k], axis=0)
            others = [f"{other!r:.40}" for other, w in zip(names, weights, strict=False) if abs(w) > 1e-5 * size]
            relation = f"is a linear combination of {', '.join(others)}" if others else "does not vary"
            raise InputError(
                "collinear_covariates",
                f"The covariate {name!r:.40} {relation}, so its coefficient cannot be determined. Leave it out.",
            )
