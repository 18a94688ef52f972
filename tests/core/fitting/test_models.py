"""Noise for each point, a mean, REML, columns and the sphere, on every route, against dense algebra."""

from dataclasses import asdict, replace

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from app.core import Kernel, KernelMatrix, Options, Plan, likelihood, logdet, sweep
from app.errors import InputError
from tests.core.support import always_hierarchical, limited, solvers_used
from tests.model_oracle import exact
from tests.oracles import as_kernel, contracted, covers, dense_logdet, derivatives, grid_laplacian, kernel_matrix
from tests.support import codes

SURE = {"confidence": 0.999999, "seed": 0}
MATERN = {"type": "matern", "nu": 1.5, "lengthscale": 0.4, "variance": 2.0}


def check(spec, points, y, options, *, noise=0.0, covariates=None, reml=False, mean=None):
    """The value, coefficients and gradient. Returns the answer."""
    given = {"noise": noise if np.ndim(noise) else None, "covariates": covariates, "reml": reml, "mean": mean}
    found = asdict(likelihood(KernelMatrix(as_kernel(spec), points), y, replace(options, gradient=True), **given))
    constant = mean == "constant" or (mean is None and covariates is not None)
    design = np.column_stack([np.ones((len(y), constant * 1)), *[covariates] * (covariates is not None)])
    truth = exact(kernel_matrix(spec, points) + (options.shift + noise) * np.eye(len(y)), y, design, reml=reml)
    assert covers(found, truth.log_likelihood, 1e-9 * (len(y) + abs(truth.log_likelihood)))
    for coefficient, value, error in zip(found["coefficients"], truth.coefficients, truth.std_errors, strict=True):
        assert coefficient["value"] == pytest.approx(value, abs=0.01 * error)
        assert coefficient["std_error"] == pytest.approx(error, rel=0.01)
    (values, errors), slopes = derivatives(found), -contracted(spec, points, truth.weights) / 2
    assert np.all(np.abs(values - slopes) <= 4 * errors + 2e-6 * (np.abs(slopes) + 1))
    return found


@pytest.mark.parametrize(
    ("solver", "columns", "plan"),
    [("Kalman", 1, "exact"), ("DenseCholesky", 2, "exact"), ("VecchiaSolver", 2, "vecchia")],
)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    n=st.integers(8, 250),
    p=st.integers(0, 3),
    reml=st.booleans(),
    noise=st.sampled_from(["none", "uneven", "alone", "some exact"]),
    digits=st.sampled_from([1, 8]),
    seed=st.integers(0, 2**32),
)
def test_likelihoods_on_each_route(solver, columns, plan, n, p, reml, noise, digits, seed):
    rng = np.random.default_rng(seed)
    scale, variance, shift = 10 ** rng.uniform([-1, -1, -2], [0.5, 1, 0])
    spec = {"type": "matern", "nu": 0.5 + rng.integers(3), "lengthscale": scale, "variance": variance}
    # Rounding to one digit repeats many points.
    points, covariates = (3 * rng.random((n, columns))).round(digits), rng.normal(3, 2, (n, p))
    y, variances = 5 + covariates.sum(axis=1) + rng.standard_normal(n), 10 ** rng.uniform(-2, 1, n)
    variances[0] *= noise != "some exact"
    options = Options(shift=shift * (noise in ("none", "uneven")), plan=Plan(strategy=plan), **SURE)
    fields = {"noise": 0.0 if noise == "none" else variances, "covariates": covariates if p else None}
    with solvers_used() as used:
        found = check(spec, points, y, options, mean="constant", reml=reml, **fields)
    assert (used, found["shift"]) == ([solver], options.shift)


@pytest.mark.parametrize("reml", [False, True])
def test_the_hierarchical_product_on_the_sphere_and_in_time(monkeypatch, reml):
    always_hierarchical(monkeypatch)
    rng = np.random.default_rng(0)
    points = rng.uniform([-180, -60, 0], [180, 80, 3], (1500, 3))
    spec = {"type": "matern", "nu": 0.5, "lengthscale": [4000.0, 30.0], "distance": "chordal"}
    y = np.cos(np.radians(points[:, 1])) * 20 + rng.standard_normal(1500)
    fields = {"noise": rng.exponential(0.2, 1500), "covariates": points[:, 1:2] ** [1, 2], "reml": reml}
    found = check(spec, points, y, Options(shift=0.1, plan=Plan(strategy="vecchia"), **SURE), **fields)
    assert found["diagnostics"]["product"] == "hierarchical"


TERMS = [
    {"type": "rbf", "columns": [2], "lengthscale": 2.0},
    {"type": "matern", "columns": [1, 0], "lengthscale": [20.0, 50.0], "variance": 0.5},
]
ON_EARTH = {"type": "matern", "nu": 2.5, "distance": "chordal", "lengthscale": 3000.0}
VIEWS = {
    "one column of three": {"type": "matern", "columns": [2]},
    "a sum": {"type": "sum", "kernels": TERMS},
    "a product": {"type": "product", "kernels": [TERMS[0], ON_EARTH | {"columns": [0, 1]}]},
    "inherited": {"type": "sum", "columns": [0, 1], "distance": "chordal", "kernels": [ON_EARTH, MATERN]},
    "a trend": {"type": "sum", "kernels": [TERMS[1], {"type": "linear", "columns": [2], "offset": 1.0}]},
    "the sphere and time": ON_EARTH | {"lengthscale": [3000.0, 4.0]},
}


@pytest.mark.parametrize("plan", ["exact", "vecchia"])
@pytest.mark.parametrize("name", VIEWS)
def test_terms_see_their_own_columns(name, plan):
    """Some points differ only in columns that a term does not see, or lie at a pole or across the date line."""
    rng = np.random.default_rng(1)
    points = rng.uniform([-180, -90, 0], [360, 90, 9], (200, 3))
    points[:20, :2], points[20:40, 2] = points[40:60, :2], points[40:60, 2]
    points[-4:] = [[0, 90, 1], [77, 90, 1], [-180, 10, 1], [180, 10, 1]]
    options = Options(shift=0.1, plan=Plan(strategy=plan), **SURE)
    check(VIEWS[name], points, rng.standard_normal(200), options, mean="constant")


def test_scikit_learn_with_an_array_for_alpha():
    rng = np.random.default_rng(2)
    points, y, noise = rng.random((300, 2)), rng.standard_normal(300), rng.exponential(0.5, 300)
    kernel = ConstantKernel(2.0) * Matern(0.4, nu=1.5) + WhiteKernel(0.1)
    peer = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None).fit(points, y)
    value, slopes = peer.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    found = likelihood(KernelMatrix(as_kernel(MATERN), points), y, Options(shift=0.1, gradient=True), noise=noise)
    assert found.log_likelihood == pytest.approx(value, rel=1e-10)
    assert derivatives(asdict(found))[0][[1, 2, 0]] * [2, 0.4, 0.1] == pytest.approx(slopes, rel=1e-8)


def matrices():
    rng, mesh = np.random.default_rng(3), grid_laplacian((8, 9, 10))[0]
    for name, spec, columns in (
        ("kernel", MATERN, 2),
        ("series", MATERN, 1),
        ("smooth", {"type": "rbf", "lengthscale": 2.0}, 2),
        ("linear", {"type": "linear", "offset": 1.0}, 3),
    ):
        points = rng.random((720, columns)).round(2)
        yield name, (KernelMatrix(as_kernel(spec), points), kernel_matrix(spec, points))
    yield "sparse", (mesh, mesh.toarray())
    yield "array", (mesh.toarray(), mesh.toarray())
    yield "operator", (aslinearoperator(mesh), mesh.toarray())
    yield "diagonal", (scipy.sparse.eye_array(720, format="csr"), np.eye(720))


MATRICES = dict(matrices())
METHODS = {
    "exact": {"method": "exact"},
    "auto": {"rtol": 0.01},
    "default": {},
    **{name: {"method": name, "budget": 120} for name in ("one-sample", "mixed", "slq", "low-rank")},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MATRICES)
def test_noise_under_every_method(name, method):
    (matrix, dense), noise = MATRICES[name], 10 ** np.random.default_rng(4).uniform(-1, 1, 720)
    options = Options(**METHODS[method], **SURE)
    with limited(memory=2_000_000 if method == "auto" and name in ("kernel", "smooth") else 10**9):
        results = [logdet(matrix, options, noise=noise), *sweep(matrix, [0, 0.1, 0.2, 3], options, noise=noise)]
    for result, shift in zip(results, [0, 0, 0.1, 0.2, 3], strict=True):
        assert result.shift == shift
        assert covers(vars(result), dense_logdet(dense + np.diag(noise), shift), 1e-8)


@pytest.mark.parametrize("fields", [{"method": "exact"}, {"rtol": 0.01}, {"budget": 700}])
@pytest.mark.parametrize("name", ["kernel", "series", "sparse", "array", "diagonal"])
def test_the_derivative_in_the_shift_with_noise(name, fields):
    (matrix, dense), noise = MATRICES[name], 10 ** np.random.default_rng(5).uniform(-2, 1, 720)
    found = logdet(matrix, Options(gradient=True, **fields, **SURE), noise=noise).gradient.shift
    truth = np.linalg.inv(dense + np.diag(noise)).trace()
    assert abs(found.value - truth) <= 4 * found.std_error + 1e-8 * truth


def test_noise_can_make_a_matrix_definite():
    assert logdet(np.array([[0.0, 1], [1, -1]]), noise=[1, 4]).logdet == pytest.approx(np.log(2))


def test_years_and_map_coordinates_as_covariates():
    """An offset in a covariate, or in y, changes the constant alone."""
    rng = np.random.default_rng(6)
    matrix = KernelMatrix(as_kernel(MATERN), rng.random((200, 2)))
    y, x = rng.integers(-99, 99, 200) / 64, rng.integers(-99, 99, (200, 2)) / 64
    plain, far = (
        likelihood(matrix, y + offset, Options(shift=0.1), covariates=x + offset, reml=True) for offset in (0, 1e9)
    )
    assert far.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-11)
    for near, moved in zip(plain.coefficients[1:], far.coefficients[1:], strict=True):
        assert (moved.value, moved.std_error) == pytest.approx((near.value, near.std_error), rel=1e-9)


def test_covariates_through_the_origin():
    rng = np.random.default_rng(7)
    fields = {"covariates": rng.random((50, 2)), "mean": "zero", "reml": True}
    check(MATERN, rng.random((50, 2)), rng.standard_normal(50), Options(shift=0.1), **fields)


X = np.arange(6.0)


@pytest.mark.parametrize(
    ("fields", "code", "named"),
    [
        ({"covariates": {"metres": X, "age": X**2, "feet": 3 * X + 1}}, "collinear_covariates", "'feet'.*'metres'"),
        ({"covariates": {"year": 0 * X + 2016}}, "collinear_covariates", "'year'"),
        ({"covariates": np.vander(X, 7)}, "too_few_points", "covariates"),
        ({"covariates": X[1:]}, "length_mismatch", "covariates"),
        ({"covariates": X + np.nan}, "invalid_request", "covariates"),
        ({"noise": X - 1}, "invalid_request", "noise"),
        ({"noise": X[1:]}, "length_mismatch", "noise"),
        ({"reml": True}, "invalid_request", "mean"),
        ({"mean": "linear"}, "invalid_request", "mean"),
    ],
)
def test_refusals_of_a_model(fields, code, named):
    with pytest.raises(InputError, match=named) as refusal:
        likelihood(KernelMatrix(Kernel("rbf"), X), X, Options(shift=1), **fields)
    assert refusal.value.code == code


GLOBE = np.array([[-120.0, 30, 1], [10, 50, 2], [100, -20, 3]])


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"columns": [3]}, "unknown_column"),
        ({"columns": ["depth"]}, "unknown_column"),
        ({"columns": [0, "lon"]}, "invalid_columns"),
        ({"columns": [2], "distance": "chordal"}, "invalid_request"),
        ({"columns": [1, 0], "distance": "chordal"}, "invalid_points"),
        ({"distance": "chordal", "lengthscale": [1, 1, 1]}, "invalid_request"),
        ({"columns": [0, 1], "lengthscale": [1, 1, 1]}, "invalid_request"),
    ],
)
def test_refusals_of_a_kernel(fields, code):
    with pytest.raises(InputError) as refusal:
        logdet(KernelMatrix(Kernel("rbf", **fields), GLOBE, ["lon", "lat", "day"]), Options(shift=1))
    assert refusal.value.code == code


@pytest.mark.parametrize(
    ("names", "size", "fields", "expected"),
    [
        (["Longitude", "Latitude"], 1, {}, ["flat_earth"]),
        (["decimalLongitude", "decimalLatitude"], 1, {}, ["flat_earth"]),
        (["pickup_lng", "pickup_lat"], 1, {}, ["flat_earth"]),
        (["lon", "lat"], 0.01, {}, []),
        (["along", "plate"], 1, {}, []),
        (["lon", "lat"], 1, {"distance": "chordal"}, []),
        (["lat", "lon"], 0.5, {"distance": "chordal"}, ["columns_swapped"]),
    ],
)
def test_a_flat_earth_is_warned_of(names, size, fields, expected):
    found = logdet(KernelMatrix(Kernel("rbf", **fields), size * GLOBE[:, :2], names), Options(shift=1))
    assert codes(asdict(found)) == expected
