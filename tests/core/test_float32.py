"""float32's measured rounding, against products that are spoilt on purpose."""

import numpy as np

from app.core import Kernel, KernelMatrix, Options, logdet
from app.core.krylov.product_error import RowSample
from app.core.operators.kernel import KernelOperator
from app.core.solvers import fsai
from tests.oracles import grid_laplacian, rbf_grid


def test_a_sum_from_sampled_rows_is_seldom_above_its_limit():
    rng = np.random.default_rng(0)
    odds = rng.pareto(1.0, 5000) + 1
    terms = odds * rng.normal(0.1, 1, 5000)
    limits = np.array([(s := RowSample.drawn(odds, 128, rng)).at_most(terms[s.rows]) for _ in range(300)])
    assert np.mean(limits < abs(terms.sum())) < 0.01
    assert np.median(limits) < abs(terms.sum()) + 0.4 * odds.sum()


def assert_honest(result, truth, precision):
    assert (result.converged, result.diagnostics.precision) == (True, precision)
    assert result.interval[0] <= truth <= result.interval[1]


def test_an_error_in_a_kernels_products_is_counted_or_float32_is_given_up(monkeypatch):
    points, truth = rbf_grid(80, 2, 0.01, np.random.default_rng(0))
    multiply = KernelOperator.multiply_by

    def with_error(size):
        def spoilt(operator, at, block):
            return multiply(operator, at, block) + (
                np.float32(size) * block if at.precision.name == "float32" else 0
            )

        monkeypatch.setattr(KernelOperator, "multiply_by", spoilt)
        options = Options(shift=0.01, rtol=1e-3, seed=0, confidence=0.9999)
        return logdet(KernelMatrix(Kernel("rbf", 2), points), options)

    clean, slight = with_error(0), with_error(1e-4)
    assert_honest(slight, truth, "float32")
    moved = abs(slight.logdet - clean.logdet)
    assert clean.diagnostics.rounding_bound < moved < slight.diagnostics.rounding_bound
    assert_honest(with_error(3e-3), truth, "float64")


def test_terms_that_overflow_float32_though_their_product_does_not():
    points, truth = rbf_grid(80, 2, 0.01, np.random.default_rng(0))
    terms = tuple(Kernel("rbf", 8**0.5, variance) for variance in (1e45, 1e-45))
    options = Options(shift=0.01, rtol=1e-3, seed=0, confidence=0.9999)
    result = logdet(KernelMatrix(Kernel("product", kernels=terms), points), options)
    assert result.diagnostics.strategy == "vecchia"
    assert_honest(result, truth, "float64")


def test_the_same_for_a_sparse_matrix(monkeypatch):
    mesh, eigenvalues = grid_laplacian((30, 30, 30))
    multiply = fsai.sparse_times

    def spoilt(matrix, block):
        wrong = block.dtype == np.float32 and matrix.nnz == mesh.nnz
        return multiply(matrix, block) + (np.roll(block, 1, axis=0) / 10 if wrong else 0)

    monkeypatch.setattr(fsai, "sparse_times", spoilt)
    result = logdet(mesh, Options(shift=1, rtol=1e-3, seed=0, confidence=0.9999))
    assert_honest(result, np.log(eigenvalues + 1).sum(), "float64")
