"""Exact answers, each with an estimate of its own rounding."""

from typing import NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
#: An entry's error relative to the diagonal: a few roundings in its formula, and a few in the factorisation.
ENTRY_ERROR = 4 * EPS


class Truth(NamedTuple):
    value: float
    slack: float

    def times(self, factor):
        return Truth(factor * self.value, abs(factor) * self.slack)


def sum_of_logs(pivots, perturbation):
    """The log-determinant from pivots or eigenvalues, which are good to a few roundings but for the perturbation.

    To first order an error E in K moves it by trace(K⁻¹·E). The diagonal's errors may all be alike and the others
    mostly cancel, so callers give ENTRY_ERROR·Σ K_ii·(K⁻¹)_ii.
    """
    logs = np.log(pivots)
    return Truth(float(logs.sum()), float(perturbation + 2 * EPS * (np.abs(logs).sum() + logs.size)))
