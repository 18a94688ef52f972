"""The pivots of a 1-D Matérn matrix in O(n), as the innovation variances of a Kalman filter.

With z the distance in units of lengthscale/√(2ν) and p = ν − 1/2, the process is the first member of the
chain x_i' = −x_i + x_{i+1}, whose last member x_p is driven by white noise. In this basis the transition
e^(−z)·z^(j−i)/(j−i)! and the noise covariance, an incomplete gamma function, have no cancellation.
"""

import math

import numpy as np

from app.core.arrays import Floats
from app.core.loops.jit import jit


@jit
def innovations(gaps: Floats, p: int, noise: float, pivots: Floats) -> float:
    """Fill `pivots`, for variance 1; `gaps` holds each z from the point before, the first infinite.

    Returns the sum over all updates of the factor by which cancellation magnified their rounding.
    """
    size = p + 1
    factorial = np.array([1.0, 1.0, 2.0, 6.0, 24.0])
    weight, state, moved = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            shared = factorial[2 * p - i - j] * 2.0 ** (i + j) * factorial[p] ** 2
            weight[i, j] = shared / (factorial[2 * p] * factorial[p - i] * factorial[p - j])
    transition, gamma = np.zeros(size), np.zeros(2 * p + 1)
    magnified = 0.0
    for point in range(len(gaps)):
        z = min(gaps[point], 100.0)
        transition[0] = math.exp(-z)
        for k in range(1, size):
            transition[k] = transition[k - 1] * z / k
        _incomplete_gamma(2 * z, transition[0] ** 2, gamma)
        for i in range(size):
            for j in range(size):
                moved[i, j] = 0.0
                for k in range(i, size):
                    moved[i, j] += transition[k - i] * state[k, j]
        for i in range(size):
            for j in range(i + 1):
                value = weight[i, j] * gamma[2 * p - i - j]
                for k in range(j, size):
                    value += moved[i, k] * transition[k - j]
                state[i, j] = state[j, i] = value
        pivot = pivots[point] = state[0, 0] + noise
        for i in range(1, size):
            before = state[i, i]
            for j in range(1, size):
                state[i, j] -= state[0, i] * state[0, j] / pivot
            magnified += before / abs(state[i, i])
        for i in range(size):
            state[0, i] = state[i, 0] = state[0, i] * (noise / pivot)
    return magnified + len(gaps)


@jit
def _incomplete_gamma(x: float, decayed: float, out: Floats) -> None:
    """out[k] = P(k + 1, x), the chance that a Poisson count of mean x exceeds k. `decayed` is e^(−x)."""
    term, head = decayed, 0.0
    for k in range(len(out)):
        out[k] = term
        head += term
        term *= x / (k + 1)
    tail = 1 - head
    if head > 0.5:
        tail, k = 0.0, len(out)
        while term > 1e-17 * tail:
            tail += term
            k += 1
            term *= x / k
    for k in range(len(out) - 1, -1, -1):
        out[k], tail = tail, tail + out[k]
