"""The range of ρ around 0 in which I − ρ·W is invertible: between the inverses of W's extreme eigenvalues."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from app.core.krylov.lanczos import Lanczos
from app.core.operators.stored import sparse_times
from app.errors import InputError

_DENSE, _STEPS = 500, 400
# This near an end, the matrix is singular to rounding.
_EDGE = 1 - 1e-13


class RhoRange:
    def __init__(self, W: Any, symmetric: Any | None) -> None:
        """`symmetric` is a symmetric matrix with W's eigenvalues, if there is one."""
        self._W, self._symmetric = W, symmetric
        sizes, sums = abs(W), W.sum(axis=1)
        #: A bound on the size of every eigenvalue.
        self.radius = float(min(sizes.sum(axis=0).max(), sizes.sum(axis=1).max()))
        # Rows that all have this sum or are islands, as standardised ones do, make it an eigenvalue.
        used = sums != 0
        closed = used.any() and bool(used[W.indices].all())
        self._attained = closed and np.allclose(sums[used], self.radius, rtol=1e-12, atol=0)
        self._bounded = False

    def check(self, rho: float) -> None:
        """Most ρ are inside the bound, and need no eigenvalue."""
        if abs(rho) * self.radius >= _EDGE and rho * self.extremes[int(rho > 0)] >= _EDGE:
            raise self.refusal(rho)

    def refusal(self, rho: float) -> InputError:
        least, most = self.extremes
        low, high = 1 / least if least < 0 else -math.inf, 1 / most if most > 0 else math.inf
        ends = "the inverses of the least and greatest eigenvalue of these weights"
        if self._bounded:
            ends = "these weights' extreme eigenvalues could not be found, so a bound on them has to serve"
        return InputError(
            "rho_out_of_range",
            f"`rho` is {rho:.10g}, and must lie strictly between {low:.6g} and {high:.6g}: {ends}. "
            "Keep it there. With `row_standardize`, all between −1 and 1 is valid.",
        )

    def margin(self, rho: float) -> float:
        """About the least eigenvalue of I − ρ·W."""
        inside = abs(rho) * self.radius < _EDGE
        return 1 - (abs(rho) * self.radius if inside else max(0.0, rho * self.extremes[int(rho > 0)]))

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """Of the eigenvalues' real parts."""
        if self._W.shape[0] <= _DENSE:
            values = np.linalg.eigvals((self._W if self._symmetric is None else self._symmetric).toarray()).real
            least, most = float(values.min()), float(values.max())
        elif self._symmetric is not None:
            least, most = self._by_lanczos()
        else:
            least, most = self._by_arnoldi("SR", -self.radius), self._by_arnoldi("LR", self.radius)
        return least, self.radius if self._attained else most

    def _by_lanczos(self) -> tuple[float, float]:
        """From inside. A ρ in the sliver that this leaves is refused when its matrix proves not to be definite."""
        start = np.random.default_rng(0).standard_normal((self._W.shape[0], 1))
        lanczos = Lanczos(lambda block: sparse_times(self._symmetric, block), start)
        while lanczos.steps < _STEPS and not lanczos.exhausted:
            lanczos.step()
        values = scipy.linalg.eigvalsh_tridiagonal(np.ravel(lanczos.alphas), np.ravel(lanczos.betas)[:-1])
        return float(values[0]), float(values[-1])

    def _by_arnoldi(self, which: str, bound: float) -> float:
        """Where it does not converge, the bound gives a narrower range that is certain."""
        if not (self._attained and bound > 0):
            start = np.random.default_rng(0).random(self._W.shape[0])
            with suppress(scipy.sparse.linalg.ArpackError):
                options = {"ncv": 40, "tol": 1e-8, "maxiter": 100, "return_eigenvectors": False}
                values = scipy.sparse.linalg.eigs(self._W, 4, which=which, v0=start, **options).real
                return float(values.max() if bound > 0 else values.min())
            self._bounded = True
        return bound
