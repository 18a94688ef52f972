"""A 1-D Matérn matrix in O(n), by a Kalman filter. Every loop also takes complex numbers, for the complex step.

With z the distance in units of lengthscale/√(2ν) and p = ν − 1/2, the process is the first member of the
chain x_i' = −x_i + x_{i+1}, whose last member x_p is driven by white noise. In this basis the transition
e^(−z)·z^(j−i)/(j−i)! and the noise covariance, an incomplete gamma function, have no cancellation.
"""

import numpy as np

from app.core._native.jit import inlined, jit
from app.core.arrays import Floats

#: Points this far apart are independent, to far under rounding.
FAR = 100.0


@jit
def covariances(gaps: Floats, variance: complex, noise: Floats, pivots: Floats, gains: Floats) -> float:
    """Fill in the n innovation variances, which are the Cholesky pivots, and the n×(p + 1) Kalman gains.

    `gaps` holds each z from the point before, at most FAR, as the first is.
    Returns the sum over all updates of the factor by which cancellation magnified their rounding.
    """
    size, p, dtype = gains.shape[1], gains.shape[1] - 1, gaps.dtype
    factorial = np.array([1.0, 1.0, 2.0, 6.0, 24.0])
    weight, state, moved = np.zeros((3, size, size), dtype)
    for i in range(size):
        for j in range(size):
            shared = factorial[2 * p - i - j] * 2.0 ** (i + j) * factorial[p] ** 2
            weight[i, j] = variance * shared / (factorial[2 * p] * factorial[p - i] * factorial[p - j])
    transition, gamma = np.zeros(size, dtype), np.zeros(2 * p + 1, dtype)
    magnified = 0.0
    for point in range(len(gaps)):
        _transition(gaps[point], transition)
        _incomplete_gamma(2 * gaps[point], transition[0] * transition[0], gamma)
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
        pivot = pivots[point] = state[0, 0] + noise[point]
        for i in range(size):
            gains[point, i] = state[0, i] / pivot
        cancelled = 0.0
        for i in range(1, size):
            before = state[i, i]
            for j in range(1, size):
                state[i, j] -= state[0, i] * gains[point, j]
            cancelled += before.real / abs(state[i, i].real)
        if size == 3:
            # The more the two derivatives are correlated, the more an error in either one's variance weighs.
            # The caller's safety factor covers the first factor of 4.
            correlation = state[1, 2].real / state[1, 1].real * (state[1, 2].real / state[2, 2].real)
            cancelled /= min(1.0, max(4 * (1 - correlation), 1e-16))
        magnified += cancelled
        for i in range(size):
            state[0, i] = state[i, 0] = gains[point, i] * noise[point]
    return magnified + len(gaps)


@jit
def innovate(gaps: Floats, noise: Floats, pivots: Floats, gains: Floats, y: Floats, innovations: Floats) -> None:
    """Fill in y's innovations.

    The filter's mean is kept as the last y and a residual, so that an offset in y cancels exactly at close points.
    """
    size = gains.shape[1]
    transition, mean = np.zeros((2, size), gaps.dtype)
    last, residual, faded = 0.0, mean[0], np.zeros(1, gaps.dtype)
    for point in range(len(gaps)):
        _transition(gaps[point], transition)
        _incomplete_gamma(gaps[point], transition[0], faded)
        change = -faded[0] * (last - residual)
        for i in range(1, size):
            change += transition[i] * mean[i]
            mean[i] *= transition[0]
            for k in range(i + 1, size):
                mean[i] += transition[k - i] * mean[k]
        innovations[point] = (y[point] - last) + (residual - change)
        last, residual = y[point], innovations[point] * (noise[point] / pivots[point])
        for i in range(1, size):
            mean[i] += gains[point, i] * innovations[point]


@jit
def solve(gaps: Floats, pivots: Floats, gains: Floats, innovations: Floats, x: Floats) -> None:
    """Fill in x = K⁻¹·y from y's innovations, backwards by the adjoint of their recursion."""
    size = gains.shape[1]
    transition, adjoint = np.zeros((2, size), gaps.dtype)
    for point in range(len(gaps) - 1, -1, -1):
        x[point] = innovations[point] / pivots[point]
        for i in range(size):
            x[point] += gains[point, i] * adjoint[i]
        adjoint[0] -= x[point]
        _transition(gaps[point], transition)
        for i in range(size - 1, -1, -1):
            adjoint[i] *= transition[0]
            for k in range(i):
                adjoint[i] += transition[i - k] * adjoint[k]


@inlined
def _transition(z: complex, out: Floats) -> None:
    out[0] = np.exp(-z)
    for k in range(1, len(out)):
        out[k] = out[k - 1] * z / k


@jit
def _incomplete_gamma(x: complex, decayed: complex, out: Floats) -> None:
    """out[k] = P(k + 1, x), the chance that a Poisson count of mean x exceeds k. `decayed` is e^(−x)."""
    term, head = decayed, 0 * x
    for k in range(len(out)):
        out[k] = term
        head += term
        term *= x / (k + 1)
    tail = 1 - head
    if head.real > 0.5:
        tail, k = 0 * x, len(out)
        while term.real > 1e-17 * tail.real:
            tail += term
            k += 1
            term *= x / k
    for k in range(len(out) - 1, -1, -1):
        out[k], tail = tail, tail + out[k]
