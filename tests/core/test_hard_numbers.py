"""Inputs that break other tools, under every method, through the real server."""

import math

import numpy as np
import pytest
import scipy.sparse

from tests.oracles import as_coo, covers, dense_logdet, grid_laplacian, kernel_matrix, rbf_grid, with_spectrum
from tests.support import answer, codes, problem

RBF = {"type": "rbf"}


@pytest.fixture(params=[None, "log-det-ective", "one-sample", "mixed", "low-rank", "slq", "exact", "auto"])
def method(request):
    return request.param


@pytest.fixture
def post(client, method):
    # At this confidence a miss is a fault and not bad luck.
    fields = {"method": method, "seed": 0, "confidence": 0.99999}
    return lambda **body: client.post("/v1/logdet", json=fields | body)


def right(response, truth, slack=0.0):
    assert response.status_code == 200, response.text
    assert covers(response.json(), truth, slack), (response.json(), truth)
    return response.json()


def dense(rows):
    return {"format": "dense", "data": np.asarray(rows).tolist()}


def repeated(block, copies):
    return as_coo(scipy.sparse.block_diag([np.array(block, float)] * copies))


def test_50_identical_points(post):
    points = [[0.3, 0.7]] * 50
    assert post(kernel=RBF, points=points, shift=1e-6).json()["logdet"] == pytest.approx(-673.047994, abs=1e-6)
    assert "singular" in problem(post(kernel=RBF, points=points, shift=0), 422, "not_positive_definite")


def test_5000_identical_points(post):
    points, truth = [[0.3, 0.7]] * 5000, 4999 * math.log(1e-6) + math.log(5000 + 1e-6)
    assert right(post(kernel=RBF, points=points, shift=1e-6), truth)["logdet"] == pytest.approx(truth, rel=1e-3)
    assert "singular" in problem(post(kernel=RBF, points=points, shift=0), 422, "not_positive_definite")


def test_one_point_two_points_and_a_budget_above_n(post):
    assert post(kernel=RBF, points=[2.0], shift=0.1).json()["logdet"] == pytest.approx(0.0953102, abs=1e-7)
    result = post(kernel=RBF, points=[0, 1], shift=0.1, budget=1000).json()
    assert result["logdet"] == pytest.approx(math.log(1.21 - math.exp(-1)), abs=1e-14)
    assert (result["diagnostics"]["strategy"], result["diagnostics"]["leave_one_out"]) == ("exact", [])


@pytest.mark.parametrize(("n", "budget"), [(410, None), (411, None), (60, 60), (61, 60)])
def test_both_sides_of_the_budget(post, method, n, budget):
    points = np.random.default_rng(n).standard_normal((n, 2))
    truth = dense_logdet(kernel_matrix(RBF, points), 0.1)
    result = right(post(kernel=RBF, points=points.tolist(), shift=0.1, budget=budget), truth)
    assert (result["diagnostics"]["strategy"] == "exact") == (n <= (budget or 410) or method in ("exact", "auto"))


@pytest.mark.parametrize("n", [200, 201])
def test_both_sides_of_the_smallest_sparse_factorisation(post, n):
    matrix, eigenvalues = grid_laplacian((n,))
    right(post(matrix=as_coo(matrix), shift=0.5), np.log(eigenvalues + 0.5).sum())


@pytest.mark.parametrize("offset", [500, 1.7e9])
def test_points_far_from_the_origin(post, offset):
    moved = np.random.default_rng(0).random((600, 2)) + offset
    body = {"kernel": {"type": "rbf", "lengthscale": 0.1}, "shift": 0.01}
    centred = post(points=(moved - offset).tolist(), **body).json()
    result = right(
        post(points=moved.tolist(), **body), dense_logdet(kernel_matrix(body["kernel"], moved - offset), 0.01)
    )
    assert result["logdet"] == pytest.approx(centred["logdet"], rel=1e-6)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 2.5, 4.2])
def test_repeated_map_coordinates(post, nu):
    rng, kernel = np.random.default_rng(0), {"type": "matern", "nu": nu, "lengthscale": 0.5}
    points = (rng.uniform(0, 2, (450, 2)) + np.array([-122, 37])).round(1)
    right(
        post(kernel=kernel, points=points.tolist(), shift=0.05), dense_logdet(kernel_matrix(kernel, points), 0.05)
    )


@pytest.mark.parametrize("shift", [1e-6, 1e-10, 1e-14])
def test_rbf_on_a_fine_grid(post, shift):
    points, truth = rbf_grid(25, 12, shift, np.random.default_rng(0))
    response = post(kernel={"type": "rbf", "lengthscale": 12}, points=points.tolist(), shift=shift)
    if shift == 1e-14:
        assert "Rounding is the limit" in problem(response, 422, "rounding_limit")
    else:
        right(response, truth)


@pytest.mark.parametrize("n", [5, 600])
@pytest.mark.parametrize("levels", [[0], [3], [1, 9]])
def test_spectra_on_which_lanczos_breaks_down(post, n, levels):
    eigenvalues = np.resize(levels, n).astype(float)
    matrices = [as_coo(scipy.sparse.diags_array(eigenvalues))]
    if len(levels) > 1:
        matrices.append(dense(with_spectrum(eigenvalues, np.random.default_rng(0))))
    for matrix in matrices:
        right(post(matrix=matrix, shift=0.5), np.log(eigenvalues + 0.5).sum())


def test_a_tiny_multiple_of_the_identity(post):
    result = post(matrix=as_coo(2e-6 * scipy.sparse.eye_array(512)), shift=0).json()
    assert result["logdet"] == pytest.approx(-6718.650049, abs=1e-6)
    assert result["converged"]


def test_the_path_graph(post):
    matrix = as_coo(grid_laplacian((4,), free=True)[0])
    assert post(matrix=matrix, shift=1).json()["logdet"] == pytest.approx(math.log(21), abs=1e-13)
    assert post(matrix=matrix, shift=1e-6).json()["logdet"] == pytest.approx(-12.429214, abs=1e-6)
    assert "singular" in problem(post(matrix=matrix, shift=0), 422, "not_positive_definite")


@pytest.mark.parametrize("copies", [1, 300])
@pytest.mark.parametrize(
    "block", [[[1, 2], [2, 1]], np.diag([-1, -1, 1]), [[1, -0.9, -0.9], [-0.9, 1, -0.9], [-0.9, -0.9, 1]]]
)
def test_indefinite_matrices_are_refused(post, method, block, copies):
    response = post(matrix=repeated(block, copies), shift=0.1)
    assert response.status_code == 422
    assert response.json()["code"] in ("not_positive_definite", *["not_semidefinite"] * (method == "low-rank"))


def test_an_indefinite_h_whose_sum_is_definite(post, method):
    assert post(matrix=dense([[0, 1], [1, 0]]), shift=2).json()["logdet"] == pytest.approx(math.log(3), abs=1e-14)
    response = post(matrix=repeated([[0, 1], [1, 0]], 300), shift=2)
    if method == "low-rank":
        assert "negative eigenvalues" in problem(response, 422, "not_semidefinite")
    else:
        assert ("indefinite" in codes(right(response, 300 * math.log(3)))) == (method not in ("exact", "auto"))


@pytest.mark.parametrize("layout", [dense, as_coo])
def test_asymmetry(post, layout):
    matrix = 4 * np.eye(3) + 1
    matrix[0, 1], matrix[2, 1] = 1.01, 1.5
    detail = problem(post(matrix=layout(matrix), shift=1), 422, "not_symmetric")
    assert "(3, 2) is 1.5 but (2, 3) is 1 " in detail
    matrix[0, 1], matrix[2, 1] = 1 + 2e-16, 1 - 1e-15
    right(post(matrix=layout(matrix), shift=1), math.log(200))


@pytest.mark.parametrize("word", ["NaN", "Infinity", "-Infinity", "1e999"])
def test_numbers_that_are_not_finite(client, method, word):
    fields = f'"shift": 1, "method": "{method}"' if method else '"shift": 1'
    for subject in (
        f'"matrix": {{"format": "dense", "data": [[{word}]]}}',
        f'"kernel": {{"type": "rbf"}}, "points": [{word}]',
    ):
        response = client.post("/v1/logdet", content=f"{{{subject}, {fields}}}")
        assert response.status_code == 422
        assert "finite" in response.json()["detail"]


@pytest.mark.parametrize("copies", [1, 300])
@pytest.mark.parametrize("size", [1e-305, 1e-200, 1e200, 8e307])
def test_entries_near_the_limits_of_float64(post, copies, size):
    response = post(matrix=repeated([[2 * size, size], [size, 2 * size]], copies), shift=size / 4)
    if 1e-300 < size < 1e300:
        right(response, copies * (2 * math.log(size) + math.log(2.25**2 - 1)))
    else:
        assert "Divide H and `shift`" in problem(response, 422, "out_of_range")


def test_points_near_the_limits_of_float64(post):
    assert "overflow" in problem(post(kernel=RBF, points=[-1e308, 0, 1e308], shift=1), 422, "out_of_range")


def test_a_determinant_of_one_converges(client):
    result = answer(client, {"matrix": dense([[2, 1], [1, 1]])})
    assert result["converged"]
    assert covers(result, 0)


@pytest.mark.parametrize("size", [5e-324, 1e-100, 1e100, 1.7e308])
@pytest.mark.parametrize(
    ("kind", "field"),
    [
        ("matern", "nu"),
        ("matern", "lengthscale"),
        ("rational_quadratic", "alpha"),
        ("periodic", "period"),
        ("periodic", "lengthscale"),
        ("polynomial", "offset"),
        ("linear", "lengthscale"),
        ("rbf", "variance"),
    ],
)
def test_extreme_kernel_parameters_are_answered_within_hadamards_bounds_or_refused(client, kind, field, size):
    body = {"kernel": {"type": kind, field: size}, "shift": 1}
    for points in ([0, 0.3, 2], [[0, 1], [0.3, 0], [2, 2]]):
        response = client.post("/v1/logdet", json=body | {"points": points})
        if response.is_error:
            assert response.status_code == 422, response.text
        elif field in ("nu", "alpha", "period") or kind == "matern":
            assert -1e-9 <= response.json()["logdet"] <= 3 * math.log(2) + 1e-9
