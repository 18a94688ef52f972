"""`auto` through the real server: its choices, and whether its tolerances and intervals can be believed."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

from tests.oracles import as_coo, covers, dense_logdet, grid_laplacian, kernel_matrix, random_graph, rbf_grid
from tests.support import answer, codes, problem, serve

MESH, MESH_EIGENVALUES = grid_laplacian((30, 32, 34))


def grid(side, lengthscale, shift):
    points, truth = rbf_grid(side, lengthscale, shift, np.random.default_rng(0))
    return {"kernel": {"type": "rbf", "lengthscale": lengthscale}, "points": points.tolist(), "shift": shift}, truth


def assert_met(result, truth, tolerance):
    assert result["converged"], result
    assert np.abs(np.array(result["interval"]) - result["logdet"]).max() <= tolerance
    assert abs(result["logdet"] - truth) <= 2 * tolerance


@pytest.fixture(scope="module")
def cramped():
    """Too little memory to factorise 2,500 distinct points, so quadrature has to answer."""
    with serve(LOGDET_WORKERS=1, LOGDET_MAX_MEMORY_BYTES=29_000_000) as server:
        yield server.client


@pytest.mark.parametrize(
    ("side", "lengthscale", "shift", "strategy", "precision"),
    [
        (20, 2, 0.01, "exact", "float64"),
        (120, 2, 0.01, "vecchia", "float32"),
        (120, 0.8, 1e-7, "vecchia", "float64"),
        (120, 0.6, 0, "vecchia", "float64"),
        (120, 40, 0.01, "pivoted", "float32"),
        (120, 40, 1e-7, "pivoted", "float64"),
    ],
)
def test_each_route_for_kernels(client, side, lengthscale, shift, strategy, precision):
    body, truth = grid(side, lengthscale, shift)
    result = answer(client, body, rtol=1e-3, seed=0, confidence=0.9999)
    diagnostics = result["diagnostics"]
    assert (diagnostics["method"], diagnostics["strategy"], diagnostics["precision"]) == (
        "auto",
        strategy,
        precision,
    )
    assert (diagnostics["matvecs"] > 0) == (strategy == "vecchia")
    assert diagnostics["entries"] > 0
    assert covers(result, truth)
    assert_met(result, truth, 1e-3 * abs(result["logdet"]))


def test_the_looser_of_the_two_tolerances_holds(client):
    body, truth = grid(100, 3, 0.05)
    assert_met(answer(client, body, atol=3, rtol=1e-9, seed=0), truth, 3)


def test_a_seed_fixes_the_plan_and_the_answer_on_a_busy_server(client):
    body, _ = grid(90, 6, 0.01)
    with ThreadPoolExecutor(3) as clients:
        results = list(clients.map(lambda _: answer(client, body, rtol=1e-3, seed=5), range(3)))
    results.append(answer(client, body, rtol=1e-3, seed=5))
    for result in results:
        del result["diagnostics"]["seconds"]
    assert results[0]["std_error"] > 0
    assert results == results[:1] * 4


def test_a_tolerance_that_cannot_be_met_is_reported_with_a_true_interval(cramped):
    body, truth = grid(60, 2, 0.01)
    result = answer(cramped, body, rtol=1e-9, seed=0, confidence=0.9999)
    assert (result["converged"], codes(result)) == (False, ["tolerance_missed"])
    assert covers(result, truth)


def test_a_time_limit_returns_the_best_so_far_rather_than_factorise(client):
    body, truth = grid(140, 3, 0.01)
    result = answer(client, body, rtol=1e-9, time_limit=1, seed=0, confidence=0.9999)
    assert not result["converged"]
    assert covers(result, truth)


@pytest.mark.parametrize("shift", [0, 0.01])
def test_a_3d_mesh_takes_quadrature_and_a_2d_one_is_factorised(client, shift):
    truth = np.log(MESH_EIGENVALUES + shift).sum()
    result = answer(client, {"matrix": as_coo(MESH)}, shift=shift, rtol=1e-3, seed=0, confidence=0.9999)
    assert result["diagnostics"]["strategy"] == "fsai"
    assert covers(result, truth)
    assert_met(result, truth, 1e-3 * truth)
    flat, eigenvalues = grid_laplacian((100, 100))
    result = answer(client, {"matrix": as_coo(flat)}, shift=shift, rtol=1e-3)
    assert result["logdet"] == pytest.approx(np.log(eigenvalues + shift).sum(), abs=1e-8)


def test_a_tight_tolerance_on_the_mesh_is_factorised(client):
    result = answer(client, {"matrix": as_coo(MESH)}, rtol=1e-8)
    assert result["diagnostics"]["strategy"] == "exact"
    assert result["logdet"] == pytest.approx(np.log(MESH_EIGENVALUES).sum(), abs=1e-7)


def normalised_laplacian(least):
    """Of a connected random graph, which fills in whole. One eigenvalue is `least`, and the rest far above."""
    laplacian = random_graph(6000, 24, np.random.default_rng(0))
    scale = scipy.sparse.diags_array(laplacian.diagonal() ** -0.5)
    return as_coo(scale @ laplacian @ scale + least * scipy.sparse.eye_array(6000))


@pytest.mark.parametrize("least", [0, -1e-6, -0.01])
def test_one_bad_eigenvalue_among_thousands_is_found_without_factorising(cramped, least):
    body = {"matrix": normalised_laplacian(least), "atol": 100, "seed": 0}
    problem(cramped.post("/v1/logdet", json=body), 422, "not_positive_definite")


def test_a_large_graph_laplacian_is_refused_as_singular(client):
    body = {"matrix": as_coo(grid_laplacian((30, 32, 34), free=True)[0])}
    assert "every row sums to 0" in problem(client.post("/v1/logdet", json=body), 422, "not_positive_definite")


def test_stopping_before_definiteness_is_shown_is_not_convergence(cramped):
    body = {"matrix": normalised_laplacian(1e-6), "atol": 1000, "seed": 0}
    result = answer(cramped, body, budget=24)
    assert (result["converged"], codes(result)) == (False, ["definiteness_unproven"])
    assert answer(cramped, body)["converged"]


def test_a_kernel_that_may_be_indefinite_is_not_trusted_to_neighbours(client):
    kernel, points = {"type": "periodic"}, np.random.default_rng(0).uniform(0, 5, (2500, 2))
    body = {"kernel": kernel, "points": points.tolist(), "rtol": 1e-3}
    problem(client.post("/v1/logdet", json=body | {"shift": 0.1}), 422, "not_positive_definite")
    assert covers(answer(client, body, shift=500), dense_logdet(kernel_matrix(kernel, points), 500))


def test_points_that_float32_would_merge_under_a_very_rough_kernel(client):
    rng, kernel = np.random.default_rng(0), {"type": "matern", "nu": 0.1}
    points = np.tile(rng.standard_normal((1500, 2)), (2, 1)) + 1e-9 * rng.standard_normal((3000, 2))
    body = {"kernel": kernel, "points": points.tolist(), "shift": 0.05}
    result = answer(client, body, rtol=1e-2, seed=0, confidence=0.9999)
    assert result["diagnostics"]["strategy"] == "vecchia"
    assert covers(result, dense_logdet(kernel_matrix(kernel, points), 0.05))
