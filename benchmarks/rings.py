"""Large, irregular point sets with exact answers: random points, each turned in equal steps about one axis."""

import math

import numpy as np
import scipy.fft
import scipy.linalg

from tests.calibration.formulas import entries
from tests.calibration.kernel_oracles import Rings


def _turned(rng, radii, *heights):
    angles = rng.uniform(0, 2 * np.pi, len(radii))
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), *heights])


def _sphere(rng, count):
    heights = rng.uniform(-1, 1, count)
    return _turned(rng, np.sqrt(1 - heights**2), heights)


#: The points that are turned; and Matérn's ν, the lengthscale and the shift.
SHAPES = {
    "disc": (lambda rng, count: _turned(rng, np.sqrt(rng.random(count))), 0.5, 0.3, 0.05),
    "bands": (
        lambda rng, count: _turned(rng, rng.choice([0.3, 0.6, 0.95], count) + 0.03 * rng.random(count)),
        1.5,
        0.2,
        0.01,
    ),
    "sphere": (_sphere, 0.5, 0.5, 0.1),
    "solid": (
        lambda rng, count: _turned(rng, np.sqrt(rng.random(count)), rng.uniform(-1, 1, count)),
        1.5,
        0.4,
        0.05,
    ),
}


def rings(shape, n, seed=0, **kernel):
    draw, nu, lengthscale, shift = SHAPES[shape]
    turns = round(math.sqrt(n))
    kernel = {"type": "matern", "nu": nu, "lengthscale": lengthscale} | kernel
    return Rings(kernel, draw(np.random.default_rng(seed), round(n / turns)), turns, shift)


def _factors(subject):
    """The blocks' Cholesky factors, each with the number of blocks that it stands for.

    That takes a quarter of the memory of `Rings`: half of the frequencies, and one triangle of each block.
    """
    count, turns = len(subject.seeds), subject.turns
    turned, lower = subject.points.reshape(turns, count, -1), np.tril_indices(count)
    packed = np.empty((turns // 2 + 1, len(lower[0])), complex)
    for row in range(count):
        column = entries(subject.kernel, turned[:, row, None], subject.seeds[: row + 1])
        packed[:, row * (row + 1) // 2 :][:, : row + 1] = scipy.fft.rfft(column, axis=0, workers=-1)
    block = np.zeros((count, count), complex)
    for frequency, triangle in enumerate(packed):
        block[lower] = triangle
        factor = scipy.linalg.cholesky(block + subject.shift * np.eye(count), lower=True, check_finite=False)
        yield factor, 1 if 2 * frequency % turns == 0 else 2


def _logdet(factor):
    return 2 * float(np.log(factor.diagonal().real).sum())


def _transformed(subject, vector):
    return scipy.fft.rfft(vector.reshape(subject.turns, -1), axis=0, norm="ortho")


def exact_logdet(subject):
    return sum(copies * _logdet(factor) for factor, copies in _factors(subject))


def exact_draw(subject, rng):
    white = _transformed(subject, rng.standard_normal(subject.n))
    blocks = [factor @ part for (factor, _), part in zip(_factors(subject), white, strict=True)]
    return scipy.fft.irfft(blocks, subject.turns, axis=0, norm="ortho").ravel()


def exact_terms(subject, y):
    """log det K, and the quadratic form of y less its constant mean, which lies in the first block alone."""
    logdet = form = 0.0
    for frequency, ((factor, copies), part) in enumerate(
        zip(_factors(subject), _transformed(subject, y), strict=True)
    ):
        white, constant = scipy.linalg.solve_triangular(factor, np.column_stack([part, 0 * part + 1]), lower=True).T
        if not frequency:
            white = white - constant * np.vdot(constant, white) / np.vdot(constant, constant)
        logdet, form = logdet + copies * _logdet(factor), form + copies * np.vdot(white, white).real
    return logdet, float(form)
