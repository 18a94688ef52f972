"""Random scalars and kernels, as plain Python values that JSON can carry."""

import numpy as np


def between(rng, low, high):
    """Log-uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def count(rng, low, high):
    """Log-uniform on the integers, both ends included."""
    return int(between(rng, low, high + 1))


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def matern(nu):
    return {"type": "matern", "nu": nu}


def short_range(rng, lengthscale, variance=1.0):
    """A kernel that falls at least as fast as exp(−r)."""
    shape = one_of(rng, {"type": "rbf"}, matern(0.5), matern(1.5), matern(2.5))
    return shape | {"lengthscale": lengthscale, "variance": variance}


def stationary(rng, lengthscale, variance=1.0):
    """Any kernel of distance alone. Bessel functions make the oracle slow, so a general ν is rare."""
    kernel, chance = short_range(rng, lengthscale, variance), rng.random()
    if chance < 0.03:
        return kernel | matern(between(rng, 0.3, 4))
    if chance < 0.15:
        alpha = between(rng, 0.3, 5)
        return {"type": "rational_quadratic", "alpha": alpha, "lengthscale": lengthscale, "variance": variance}
    return kernel


def noise(rng, variance=1.0):
    """A shift, for variance ÷ shift from 1e-2 to 1e10. Most are under 1e3, as they are in practice."""
    return variance / between(rng, 1e-2, one_of(rng, 1e3, 1e10))
