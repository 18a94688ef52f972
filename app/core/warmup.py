"""Compile every hot loop, or load it from the cache, before the first request needs it."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from app.core import Kernel, KernelMatrix, Options, Term, likelihood, logdet
from app.core.krylov.lanczos import Lanczos
from app.core.operators.cluster_tree import cluster_trees
from app.core.operators.covariance import merge_repeats
from app.core.operators.hierarchical_product import HierarchicalProduct
from app.core.operators.kernel import KernelOperator
from app.core.operators.pattern import Pattern
from app.core.operators.shifted import Shifted
from app.core.operators.skeletons import Skeletons
from app.core.preconditioners.fsai import fsai
from app.core.preconditioners.neighbourhoods import Neighbourhoods
from app.core.preconditioners.pivoted import PivotedFactor
from app.core.preconditioners.slopes import Slopes
from app.core.preconditioners.vecchia import Vecchia
from app.core.solvers.multifrontal import Factor


def warm_up() -> None:
    rng = np.random.default_rng(0)
    points = KernelMatrix(Kernel("rbf"), rng.standard_normal((100, 2)))
    band = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300), format="csr")
    for matrix in (points, band, band.toarray()):
        logdet(matrix, Options(shift=1, budget=40, seed=0))
        logdet(matrix, Options(shift=1, rtol=1e-3))
    logdet([Term(scipy.sparse.block_diag([band] * 4, "csr"))], Options(gradient=True))
    likelihood(KernelMatrix(Kernel("matern"), np.arange(3.0)), np.ones(3), Options(gradient=True), mean="constant")

    # Matrices this small are always factorised, so the parts of quadrature are called directly.
    fsai(band)
    # Likewise the steps for large fronts, which the threads share.
    tree = replace(Pattern(band).analysed())
    vars(tree)["large"] = np.ones(len(tree.sizes), bool)
    (cholesky := Factor(tree, band, band.diagonal(), kept=True)).solve(np.ones((300, 1)))
    cholesky.invert()
    operator = KernelOperator(points)
    line = KernelOperator(KernelMatrix(Kernel("matern"), np.arange(512.0) / 100))
    K = merge_repeats(Shifted(operator, 1.0))
    for dtype in (np.float32, np.float64):
        precision, block = operator.at_precision(dtype), np.ones((operator.n, 16), dtype)
        grown = PivotedFactor(K, precision)
        grown.grow(16, rng)
        P = Vecchia(K, precision, (factor := grown.release(16)).F, Neighbourhoods(operator), 16)
        Lanczos(P.apply, operator.products.tiled(precision).multiply(block)).step()
        P.inverse_forms(block)
        Slopes(P, factor).along([K.noise], block, block[:16], np.arange(4))
        skeletons = [Skeletons(tree, line.precision, 1e-3) for tree in cluster_trees(line.formula, line.places)]
        HierarchicalProduct(skeletons, line.at_precision(dtype), line.precision).multiply(
            np.ones((line.n, 1), dtype)
        )
    # Many columns need a further search, and wide data a search in float64.
    for extent in (1.0, 1e6):
        wide = KernelOperator(KernelMatrix(Kernel("rbf"), extent * rng.standard_normal((100, 8))))
        Neighbourhoods(wide).of_all(16)
