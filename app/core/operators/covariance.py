"""H + shift·I with repeated points merged, which keeps its determinant and shrinks the work."""

import math
from dataclasses import dataclass

import numpy as np

from app.core.arrays import Floats
from app.core.operators.base import Operator
from app.core.operators.kernel import KernelMatrix, KernelOperator
from app.core.refusals import singular


@dataclass(frozen=True)
class Covariance:
    """log det(H + shift·I) = offset + log det(operator + diag(noise))."""

    operator: Operator
    noise: Floats
    offset: float = 0.0


def merge_repeats(operator: Operator, shift: float) -> Covariance:
    """m copies of a point act as one with noise shift/m, and leave a factor m·shift^(m−1) behind."""
    plain = Covariance(operator, np.full(operator.n, float(shift)))
    if not isinstance(operator, KernelOperator):
        return plain
    points = operator.points
    # Any key that equal rows share will do: a collision only hides a repeat.
    bits = (points + 0.0).view(np.uint64)
    multipliers = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64) | 1
    order = np.argsort((bits ^ (bits >> 32)) @ multipliers)
    ranked = points[order]
    repeats = np.concatenate([[False], (ranked[1:] == ranked[:-1]).all(axis=1)])
    if not repeats.any():
        return plain
    if shift == 0:
        first, second = sorted(order[repeats.argmax() - 1 :][:2] + 1)
        raise singular(shift, f"points {first} and {second} (counting from 1) coincide")
    firsts = np.flatnonzero(~repeats)
    distinct = KernelOperator(KernelMatrix(operator.kernel, ranked[firsts]))
    distinct.work = operator.work
    copies = np.diff(firsts, append=operator.n)[distinct.order]
    offset = (operator.n - distinct.n) * math.log(shift) + float(np.log(copies).sum())
    return Covariance(distinct, shift / copies, offset)
