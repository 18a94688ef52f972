"""Compile every hot loop, or load it from the cache, before the first request needs it."""

import numpy as np
import scipy.sparse

from app.core import Kernel, KernelMatrix, Options, logdet


def warm_up() -> None:
    points = KernelMatrix(Kernel("rbf"), np.random.default_rng(0).standard_normal((100, 2)))
    band = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300), format="csr")
    for matrix in (points, band, band.toarray()):
        logdet(matrix, Options(shift=1, budget=40, seed=0))
        logdet(matrix, Options(shift=1, method="exact"))
    logdet(KernelMatrix(Kernel("matern"), np.arange(3.0)))
