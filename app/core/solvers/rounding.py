"""How far rounding can have moved a log-determinant from a Cholesky factorisation K = L·Lᵀ.

The factor is exact for some K + E with |E_ij| about entry_error·√(K_ii·K_jj), which moves the result by
trace(K⁻¹E). So what matters is the inverse of K̃, K scaled to a unit diagonal. Probes Z carried through the
factorisation as extra rows come out as L⁻¹·D^(1/2)·Z, whose Gram matrix is Zᵀ·K̃⁻¹·Z: its diagonal
estimates trace K̃⁻¹ and the rest ‖K̃⁻¹‖_F. The factor need not be kept. The backward error is in Higham,
Accuracy and Stability of Numerical Algorithms, 2002, chapter 10.
"""

import math

import numpy as np

from app.core._native.fronts import PROBES
from app.core.arrays import EPS, Floats
from app.core.interface.estimate import Estimate
from app.core.interface.refusals import ZeroPivotError, singular
from app.core.operators.shifted import Shifted
from app.core.operators.stored import StoredOperator


def probes(diagonal: Floats) -> Floats:
    """D^(1/2)·Z, n×PROBES. Always the same Z: an exact result must not depend on the seed."""
    block: Floats = np.random.default_rng(0).random((len(diagonal), PROBES))
    block -= 0.5
    block *= np.sqrt(12 * diagonal)[:, None]
    return block


def failed_pivot(K: Shifted, relative: float) -> Exception:
    """The refusal for a pivot that is this share of its diagonal entry."""
    refusal, H = K.refusal("a pivot of its Cholesky factorisation is not positive", relative, 1e-8), K.operator
    doubtful = isinstance(H, StoredOperator) and abs(relative) <= 1e-8 and not (H.semidefinite or H.storage.error)
    return ZeroPivotError(refusal) if doubtful else refusal


def factorised(K: Shifted, logs: Floats, gram: Floats) -> Estimate:
    """The result, from the logs of the pivots and the probes' Gram matrix; refused if rounding decides it."""
    trace = float(gram.trace()) / PROBES
    norm = math.sqrt(float(np.square(np.triu(gram, 1)).sum()) * 2 / (PROBES * (PROBES - 1)))
    if not EPS * K.operator.cancellation * norm < 1 / 16:
        raise singular(K.shift, "its smallest eigenvalue is lost in the rounding of its entries")
    rounding = 2 * K.operator.entry_error * trace * K.storage_factor(norm) + 2 * EPS * float(np.abs(logs).sum())
    return Estimate(float(logs.sum()), rounding=rounding, eigenvalue_error=2 * K.operator.entry_error * norm)
