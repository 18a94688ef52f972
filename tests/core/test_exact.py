"""Every exact route, against NumPy's dense algebra or a closed form."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core import Kernel, KernelMatrix, Options, logdet
from app.core.operators.shifted import Shifted
from app.core.operators.stored import SparseOperator, sparse_times
from app.core.runtime import resources
from app.core.solvers.sparse_cholesky import SparseCholesky
from app.errors import InputError, TooLargeError
from tests.core.support import chosen, request_for
from tests.oracles import as_kernel, dense_logdet, grid_laplacian, kernel_matrix, random_graph, with_spectrum


def exact(matrix, shift=0.0):
    return logdet(matrix, Options(shift=shift, method="exact"))


@pytest.mark.parametrize("n", [2, 63, 64, 65, 127, 128, 129, 1030, 1999, 2000])
def test_dense_cholesky_on_both_sides_of_every_block_size(n):
    points = np.random.default_rng(n).standard_normal((n, 2))
    matrix = kernel_matrix({"type": "rbf"}, points)
    for given_as in (matrix, KernelMatrix(Kernel("rbf"), points)):
        assert exact(given_as, 0.1).logdet == pytest.approx(dense_logdet(matrix, 0.1), abs=1e-9)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 400), st.integers(0, 12), st.booleans(), st.integers(0, 2**32))
def test_sparse_cholesky_and_its_fill_on_random_graphs(n, degree, full_row, seed):
    rng = np.random.default_rng(seed)
    dense = random_graph(n, degree, rng, spread=2).toarray()
    if full_row:
        dense[0] += 1e-4
        dense[1:, 0] += 1e-4
    K = Shifted(SparseOperator(scipy.sparse.csr_array(dense), 0.5), 0.5)
    analysis = K.operator.pattern.analysed()
    estimate = SparseCholesky().prepare(K, request_for(K)).logdet
    assert estimate.value == pytest.approx(dense_logdet(dense, 0.5), abs=1e-9)
    # A front's last column has as many entries as the front has rows left.
    factor = np.linalg.cholesky((dense + 0.5 * np.eye(n))[np.ix_(analysis.order, analysis.order)])
    counts = np.count_nonzero(factor, axis=0)[np.cumsum(analysis.widths) - 1]
    np.testing.assert_array_equal(analysis.sizes - analysis.widths + 1, counts)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 3000), st.integers(1, 40), st.sampled_from([np.float32, np.float64]))
def test_the_sparse_block_product(n, columns, dtype):
    rng = np.random.default_rng(n)
    matrix, block = random_graph(n, 5, rng).astype(dtype), rng.standard_normal((n, columns)).astype(dtype)
    np.testing.assert_allclose(sparse_times(matrix, block), matrix @ block, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(5000,), (120, 90), (14, 15, 16)])
def test_grid_laplacians_lie_within_the_rounding_bound(shape):
    matrix, eigenvalues = grid_laplacian(shape)
    result = exact(matrix)
    assert chosen(matrix, method="exact") == "SparseCholesky"
    assert result.interval[0] <= np.log(eigenvalues).sum() <= result.interval[1]
    assert result.diagnostics.rounding_bound < 1e-6


@pytest.mark.parametrize("shape", [(4,), (199,), (5000,), (150, 130), (14, 15, 16)])
def test_singular_laplacians_are_refused_whatever_sign_rounding_gives_the_last_pivot(shape):
    matrix, _ = grid_laplacian(shape, free=True)
    for seed in range(4):
        scale = scipy.sparse.diags_array(10 ** np.random.default_rng(seed).uniform(-3, 3, matrix.shape[0]))
        with pytest.raises(InputError, match="singular"):
            exact(scale @ matrix @ scale)


def test_bad_scaling_alone_costs_no_accuracy():
    rng = np.random.default_rng(0)
    eigenvalues, scale = rng.uniform(1, 2, 80), 10 ** rng.uniform(-100, 100, 80)
    result = exact(with_spectrum(eigenvalues, rng) * np.outer(scale, scale))
    assert result.logdet == pytest.approx(np.log(eigenvalues).sum() + 2 * np.log(scale).sum(), abs=1e-9)
    assert not result.warnings


def matern_to_80_digits(points, nu, shift):
    with localcontext(prec=80):
        rate, places = Decimal(2 * nu).sqrt(), [Decimal(x) for x in points]
        z = np.array([[rate * abs(x - y) for x in places] for y in places])
        matrix = (1 + (nu > 1) * z + (nu > 2) * z * z / 3) * np.exp(-z) + np.diag([Decimal(shift)] * len(z))
        total = Decimal(0)
        while matrix.size:
            total += matrix[0, 0].ln()
            matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[1:, 0]) / matrix[0, 0]
        return float(total)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("shift", [0, 1e-14, 1e-6, 1])
def test_the_kalman_route_is_right_even_where_float64_cholesky_is_not(nu, shift):
    rng = np.random.default_rng(0)
    points = rng.permutation(np.cumsum(10 ** rng.uniform(-4, 1, 40)))
    result = exact(matrix := KernelMatrix(Kernel("matern", nu=nu), points), shift)
    assert chosen(matrix, shift=shift, method="exact") == "Kalman"
    assert result.interval[0] <= matern_to_80_digits(points, nu, shift) <= result.interval[1]
    assert result.diagnostics.rounding_bound < 1e-3


@pytest.mark.parametrize(
    ("spec", "dimension", "solver"),
    [
        ({"type": "matern", "nu": 2.5, "lengthscale": [0.3], "variance": 7}, 1, "Kalman"),
        ({"type": "linear", "lengthscale": [1, 2, 3], "variance": 2}, 3, "LinearKernel"),
        ({"type": "linear", "offset": 4}, 3, "LinearKernel"),
        ({"type": "polynomial", "degree": 1}, 2, "LinearKernel"),
    ],
)
def test_structured_kernels_take_their_own_routes(spec, dimension, solver):
    points = np.random.default_rng(0).standard_normal((700, dimension)).round(2)
    result = exact(matrix := KernelMatrix(as_kernel(spec), points), 0.05)
    assert chosen(matrix, shift=0.05, method="exact") == solver
    assert result.logdet == pytest.approx(dense_logdet(kernel_matrix(spec, points), 0.05), abs=1e-7)


@pytest.mark.parametrize("method", ["exact", "auto", "log-det-ective"])
def test_memory_is_refused_before_it_is_taken(method):
    points = KernelMatrix(Kernel("rbf"), np.random.default_rng(0).standard_normal((5000, 2)))
    resources.configure(memory=10**6)
    try:
        for matrix in (points, grid_laplacian((20, 20, 20))[0]):
            with pytest.raises(TooLargeError, match=r"would need .* GB"):
                logdet(matrix, Options(shift=0.1, method=method))
    finally:
        resources.configure()


@pytest.mark.parametrize("lengthscale", [1e2, 1e3, 1e4, 1e5, 1e6])
def test_the_kalman_route_counts_cancellation_that_builds_up_over_several_points(lengthscale):
    points = np.arange(30) * 2.0 ** -round(np.log2(lengthscale))
    matrix, truth = KernelMatrix(Kernel("matern", nu=2.5), points), matern_to_80_digits(points, 2.5, 0)
    if lengthscale > 1e5:
        with pytest.raises(InputError, match="singular"):
            exact(matrix)
        return
    result = logdet(matrix, Options(gradient=True))
    assert result.interval[0] <= truth <= result.interval[1]
    assert abs(result.gradient.variance.value - 30) <= max(3 * result.gradient.variance.std_error, 30e-6)
