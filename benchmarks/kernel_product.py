"""How much faster is the float64 kernel product than tiled SciPy cdist, NumPy exp and matmul?"""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from app.core import Kernel, KernelMatrix
from app.core.operators.kernel import KernelOperator
from app.core.runtime.parallel import one_blas_thread, spans
from benchmarks.harness import arguments, header, row, timed

OTHERS = {
    "Matérn 3/2": Kernel("matern", nu=1.5),
    "Matérn 0.8": Kernel("matern", nu=0.8),
    "RBF + RBF × linear": Kernel(
        "sum", kernels=(Kernel("rbf"), Kernel("product", kernels=(Kernel("rbf", 3), Kernel("linear"))))
    ),
}


def plain(points, block, tile):
    out = np.zeros_like(block)
    for rows in spans(len(points), tile):
        for columns in spans(len(points), tile):
            out[rows] += np.exp(-0.5 * cdist(points[rows], points[columns], "sqeuclidean")) @ block[columns]
    return out


def fused(operator, block):
    with one_blas_thread:
        return operator.multiply(block)


def main():
    options = arguments(__doc__, n=20000, columns=16, rounds=5)
    rng = np.random.default_rng(0)
    header("d", "SciPy and NumPy, s", "Ours, s", "Ratio", "Relative difference", *(f"{name}, s" for name in OTHERS))
    for dimension in (2, 8):
        points, block = (
            rng.standard_normal((options.n, dimension)),
            rng.standard_normal((options.n, options.columns)),
        )
        operators = [KernelOperator(KernelMatrix(kernel, points)) for kernel in (Kernel("rbf"), *OTHERS.values())]
        points = points[operators[0].order]
        # The peer gets whichever tile size suits it. Rounds alternate, so that both meet the same machine.
        tile = min((128, 256, 1024), key=lambda size: timed(partial(plain, points[:6000], block[:6000], size))[1])
        ours = fused(operators[0], block)
        runs = [partial(plain, points, block, tile), *(partial(fused, operator, block) for operator in operators)]
        peer, rbf, *others = np.median([[timed(run)[1] for run in runs] for _ in range(options.rounds)], axis=0)
        difference = np.linalg.norm(ours - runs[0]()) / np.linalg.norm(ours)
        row(dimension, peer, rbf, peer / rbf, difference, *others)


if __name__ == "__main__":
    main()
