"""A linear kernel is H = Φ·Φᵀ for its few features Φ, so its eigenvalues are their squared singular values.

Φ is reduced by the tall-skinny QR factorisation of Demmel, Grigori, Hoemmen and Langou (2012).
"""

import math

import numpy as np

from app.core.arrays import EPS, row_spans
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import singular
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.request import Request
from app.core.runtime.parallel import for_each
from app.core.solvers.base import ExactFactorization, Forecast, Solver


class _Factorization(ExactFactorization):
    def _factorise(self) -> Estimate:
        H, shift = self.K.operator, self.K.shift
        assert isinstance(H, KernelOperator)
        if shift == 0:
            raise singular(shift, "a linear kernel has no more rank than the points have columns")
        features = np.column_stack([H.formula.features, np.full(H.n, math.sqrt(H.kernel.offset or 0))])
        # Each row is scaled to the least noise.
        ratios = np.ones(H.n) if self.K.extra is None else 1 + self.K.extra / shift
        features /= np.sqrt(ratios)[:, None]
        triangles = []
        for_each(
            lambda rows: np.linalg.qr(features[rows], mode="r"),
            row_spans(*features.shape),
            lambda _, triangle: triangles.append(triangle),
        )
        roots = np.linalg.svd(np.vstack(triangles), compute_uv=False) * math.sqrt(H.kernel.variance)
        logs, slack = np.log(roots**2 + shift), 16 * EPS * roots[0]
        spread = np.log((roots + slack) ** 2 + shift) - np.log(np.maximum(roots - slack, 0) ** 2 + shift)
        rest = (H.n - len(roots)) * math.log(shift)
        logs = np.append(logs, np.log(ratios).sum())
        rounding = float(spread.sum() + 4 * EPS * (abs(logs).sum() + abs(rest)))
        return Estimate(float(logs.sum()) + rest, rounding=rounding)


class LinearKernel(Solver):
    name, factorization = "the kernel's own features", _Factorization

    def forecast(self, K: Shifted, request: Request) -> Forecast | None:
        H = K.operator
        if request.needs_solves or not isinstance(H, KernelOperator):
            return None
        linear = H.kernel.type == "linear" or H.kernel.degree == 1
        return Forecast(0.0) if linear and 4 * H.points.shape[1] < H.n and (K.shift or K.extra is None) else None
