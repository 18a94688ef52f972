"""Matrices whose structure gives the log-determinant in linear time."""

import math

import numpy as np

from app.core.arrays import EPS, row_spans
from app.core.estimate import Estimate
from app.core.loops.kalman import innovations
from app.core.operators.kernel import KernelOperator
from app.core.parallel import for_each
from app.core.refusals import singular
from app.core.run import Run


def diagonal_logdet(run: Run) -> Estimate:
    diagonal, shift = run.operator.diagonal, run.options.shift
    logs = np.log(diagonal + shift)
    run.operator.work.entries += len(logs)
    rounding = 4 * EPS * float(np.abs(logs).sum() + (len(logs) if shift else 0))
    rounding += run.operator.storage.error * float(np.sum(np.abs(diagonal) / (diagonal + shift)))
    return Estimate(float(logs.sum()), rounding=rounding)


def is_markov(operator: KernelOperator) -> bool:
    return operator.kernel.nu in (0.5, 1.5, 2.5) and operator.points.shape[1] == 1 and operator.kernel.variance > 0


def markov_logdet(run: Run, operator: KernelOperator) -> Estimate:
    kernel, shift = operator.kernel, run.options.shift
    nu = float(kernel.nu or 0)
    rate = math.sqrt(2 * nu) / np.ravel(kernel.lengthscale or 1)[0]
    gaps = np.diff(np.sort(operator.points[:, 0]), prepend=-np.inf) * rate
    pivots = np.empty(operator.n)
    # Changing the state's covariance by a factor 1 + δ changes all that follows by at most δ for each state.
    rounding = 64 * EPS * innovations(gaps, int(nu), shift / kernel.variance, pivots)
    if not (pivots.min() > 0 and rounding < 1):
        raise singular(shift, "some points coincide or nearly so")
    logs = np.log(pivots) + math.log(kernel.variance)
    return Estimate(float(logs.sum()), rounding=rounding + 4 * EPS * float(np.abs(logs).sum()))


def is_low_rank(operator: KernelOperator) -> bool:
    kernel = operator.kernel
    return (kernel.type == "linear" or kernel.degree == 1) and 4 * operator.points.shape[1] < operator.n


def low_rank_logdet(run: Run, operator: KernelOperator) -> Estimate:
    """H = Φ·Φᵀ for the features Φ, so its eigenvalues are their squared singular values, and zeros."""
    kernel, shift, n = operator.kernel, run.options.shift, operator.n
    if shift == 0:
        raise singular(shift, "a linear kernel has no more rank than the points have columns")
    features = np.column_stack([operator.formula.features, np.full(n, math.sqrt(kernel.offset or 0))])
    triangles = []
    for_each(
        lambda rows: np.linalg.qr(features[rows], mode="r"),
        row_spans(*features.shape),
        lambda _, triangle: triangles.append(triangle),
    )
    roots = np.linalg.svd(np.vstack(triangles), compute_uv=False) * math.sqrt(kernel.variance)
    logs = np.log(roots**2 + shift)
    slack = 16 * EPS * roots[0]
    spread = np.log((roots + slack) ** 2 + shift) - np.log(np.maximum(roots - slack, 0) ** 2 + shift)
    rest = (n - len(roots)) * math.log(shift)
    return Estimate(
        float(logs.sum()) + rest, rounding=float(spread.sum() + 4 * EPS * (abs(logs).sum() + abs(rest)))
    )
