"""Ordinary data on which an error bar is easily wrong, through the real server."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

from tests.calibration import graphs
from tests.calibration.kernel_oracles import Clusters, Lattice
from tests.calibration.scoring import assert_rare
from tests.oracles import covers, dense_logdet, derivatives, grid_laplacian, kernel_matrix, random_graph
from tests.support import answer, as_file, codes, problem, store

# At this confidence a miss is a fault and not bad luck.
SURE = {"seed": 0, "confidence": 0.99999}


def on_points(client, subject):
    return {
        "kernel": subject.kernel,
        "points": store(client, "points", as_file(subject.points)),
        "shift": subject.shift,
    }


def test_a_long_regular_series_keeps_float32(client):
    n, lags = 1_000_000, np.arange(12.0)
    bands = np.repeat(np.exp(-((lags / 0.9) ** 2) / 2) + 0.1 * (lags == 0), n).reshape(len(lags), n)
    truth = 2 * np.log(scipy.linalg.cholesky_banded(bands, lower=True)[0]).sum()
    body = {"kernel": {"type": "rbf", "lengthscale": 0.9}, "shift": 0.1, "rtol": 1e-3}
    result = answer(client, body | SURE, points=store(client, "points", as_file(np.arange(float(n)))))
    assert (result["converged"], result["diagnostics"]["precision"]) == (True, "float32")
    assert covers(result, truth)


@pytest.fixture(scope="module")
def bursts():
    """Unix times over a year, in groups of 20 within a second."""
    rng = np.random.default_rng(0)
    starts = 1.7e9 + 31_000 * (np.arange(1000) + 0.9 * rng.random(1000))
    return Clusters({"type": "rbf", "lengthscale": 0.1}, (starts[:, None] + rng.random((1000, 20)))[..., None], 1.0)


def test_bursts_of_time_stamps(client, bursts):
    truth, slopes = bursts.fit(gradient=True)
    result = answer(client, on_points(client, bursts) | SURE, rtol=1e-2, gradient=True)
    values, errors = derivatives(result)
    assert (result["converged"], result["diagnostics"]["precision"]) == (True, "float32")
    assert covers(result, truth.value)
    assert (np.abs(values - [slope.value for slope in slopes.values()]) <= 3 * errors).all()
    assert (errors < 0.01 * np.abs(values)).all()


def test_a_sweep_and_a_likelihood_on_bursts(client, bursts):
    body, shifts = on_points(client, bursts) | SURE | {"rtol": 1e-2}, np.geomspace(1, 100, 12).tolist()
    y = bursts.sample(np.random.default_rng(1))
    result = client.post("/v1/gp/likelihood", json=body | {"y": y.tolist()}).json()
    assert covers(result, -(bursts.fit(y, gradient=False)[0].value + bursts.n * np.log(2 * np.pi)) / 2)
    del body["shift"]
    results = client.post("/v1/sweep", json=body | {"shifts": shifts}).json()["results"]
    assert all(covers(result, bursts.logdet(shift).value) for result, shift in zip(results, shifts, strict=True))


def test_an_exact_gradient_on_wide_data(client, bursts):
    few = Clusters(bursts.kernel, bursts.groups[::25], 1e-4)
    truth, slopes = few.fit(gradient=True)
    result = answer(client, on_points(client, few), method="exact", gradient=True)
    assert covers(result, truth.value, truth.slack)
    assert derivatives(result)[0] == pytest.approx([slope.value for slope in slopes.values()], rel=1e-8)


def test_time_stamps_that_were_saved_in_float32_get_a_warning(client, bursts):
    body = {"kernel": bursts.kernel, "shift": 1, "rtol": 1e-2}
    for dtype, expected in ((np.float32, ["coarse_points"]), (np.float64, [])):
        points = store(client, "points", as_file(bursts.points[::7].astype(dtype)))
        assert codes(answer(client, body, points=points)) == expected


@pytest.fixture(scope="module")
def revisited():
    """Ten sites are visited again, at times that are far apart to the weak term."""
    points = np.random.default_rng(0).uniform(0, [3000, 3000, 1e5], (4000, 3))
    points[-10:, :2] = points[:10, :2]
    strong = {"type": "matern", "nu": 1.5, "lengthscale": [1, 1, 1e12], "variance": 100}
    weak = {"type": "matern", "nu": 0.5, "lengthscale": [1e12, 1e12, 0.1], "variance": 1e-3}
    kernel = {"type": "sum", "kernels": [strong, weak]}
    body = {"kernel": kernel, "points": points.tolist(), "shift": 1e-3, "rtol": 1e-3}
    return body, dense_logdet(kernel_matrix(kernel, points), 1e-3)


def test_twins_under_a_sum_of_kernels(client, revisited):
    body, truth = revisited
    result = answer(client, body | SURE)
    assert (result["converged"], result["diagnostics"]["strategy"]) == (True, "vecchia")
    assert covers(result, truth)
    # Each pair that the neighbours missed would leave about 10.
    assert abs(result["diagnostics"]["preconditioner_logdet"] - truth) < 1


def test_a_preconditioner_that_misses_the_twins_costs_steps_and_not_coverage(client, revisited):
    body, truth = revisited
    blind = {"strategy": "vecchia", "rank": 0, "neighbours": 15, "kernel": body["kernel"]["kernels"][1]}
    results = [answer(client, body, plan=blind, seed=seed) for seed in range(12)]
    assert results[0]["diagnostics"]["preconditioner_logdet"] > truth + 50
    assert_rare([not covers(result, truth) for result in results], 0.05)


def test_one_eigenvalue_that_carries_the_variance(client):
    cube = graphs.hypercube(np.ones(13))
    body = {
        "matrix": store(client, "matrix", as_file(cube.laplacian)),
        "shift": 1e-8,
        "rtol": 1e-3,
        "gradient": True,
    }
    results, eigenvalues = [answer(client, body, seed=seed) for seed in range(40)], cube.eigenvalues + 1e-8
    assert {result["diagnostics"]["strategy"] for result in results} == {"fsai"}
    assert_rare([not covers(result, np.log(eigenvalues).sum()) for result in results], 0.05)
    values, errors = np.hstack([derivatives(result) for result in results])
    assert_rare(np.abs(values - np.sum(1 / eigenvalues)) > 3 * errors, 0.01)
    assert (errors < 1e-3 * values).all()


def test_the_derivative_in_the_lengthscale_of_a_faint_trend(client):
    rough = {"type": "matern", "nu": 0.5, "lengthscale": 0.001}
    kernel = {"type": "sum", "kernels": [rough, {"type": "rbf", "lengthscale": 1.0, "variance": 0.01}]}
    subject = Clusters(kernel, np.random.default_rng(0).random((1, 1200, 2)), 1e-3)
    truth = subject.fit(gradient=True)[1]["lengthscale 1"].value
    body = on_points(client, subject) | {"gradient": True, "plan": {"strategy": "vecchia"}}
    slopes = [answer(client, body, seed=seed)["gradient"]["lengthscale"][1] for seed in range(40)]
    assert_rare([abs(slope["value"] - truth) > 3 * slope["std_error"] for slope in slopes], 0.01)


def test_a_float32_gradient_on_a_raster(client):
    """Its sampling error is so small that the bias of a one-sided difference would be many times as large."""
    subject = Lattice({"type": "rbf", "lengthscale": [2.0, 2.0], "variance": 1.0}, [np.arange(128.0)] * 2, 0.01)
    result = answer(client, on_points(client, subject), rtol=1e-3, gradient=True, seed=0)
    values, errors = derivatives(result)
    assert result["diagnostics"]["precision"] == "float32"
    assert (np.abs(values - [slope.value for slope in subject.fit(gradient=True)[1].values()]) < 3 * errors).all()
    assert (errors < 0.01 * np.abs(values)).all()


@pytest.mark.parametrize(("whole", "term"), [(1.0, 1e-12), (1e-14, 1.0)])
def test_exact_derivatives_in_variances_that_have_faded(client, whole, term):
    terms = [
        {"type": "matern", "nu": 1.5, "lengthscale": 0.3},
        {"type": "rbf", "lengthscale": 0.05, "variance": term},
    ]
    points = np.random.default_rng(0).random((1, 300, 2))
    subject = Clusters({"type": "sum", "variance": whole, "kernels": terms}, points, 0.1)
    values, errors = derivatives(answer(client, on_points(client, subject), method="exact", gradient=True))
    assert values == pytest.approx(
        [slope.value for slope in subject.fit(gradient=True)[1].values()], rel=1e-8, abs=0
    )
    assert not errors.any()


def test_four_probes_do_not_all_miss_a_pair_of_twins(client):
    points = np.random.default_rng(0).random((1, 300, 2)) * [3e4, 1e6]
    points[0, 1, 0] = points[0, 0, 0]
    subject = Clusters({"type": "matern", "nu": 1.5, "lengthscale": [1, 1e15]}, points, 1e-8)
    blind = {"type": "matern", "lengthscale": [1e15, 1]}
    plan = {"strategy": "vecchia", "rank": 0, "neighbours": 15, "probes": 4, "kernel": blind}
    body, (truth, slopes) = (
        on_points(client, subject) | {"plan": plan, "gradient": True},
        subject.fit(gradient=True),
    )
    results = [answer(client, body, seed=seed) for seed in range(80)]
    assert results[0]["diagnostics"]["preconditioner_logdet"] > truth.value + 10
    assert_rare([not covers(result, truth.value) for result in results], 0.05)
    found = [result["gradient"]["shift"] for result in results]
    assert min(slope["value"] for slope in found) > 1e-3 * slopes["shift"].value
    assert_rare([abs(slope["value"] - slopes["shift"].value) > 3 * slope["std_error"] for slope in found], 0.01)


def test_a_planned_gradient_at_the_ends_of_float64(client):
    subject = Clusters(
        {"type": "matern", "nu": 0.5, "lengthscale": 0.1}, np.random.default_rng(0).random((1, 400, 2)), 1e-200
    )
    body = on_points(client, subject) | SURE | {"plan": {"strategy": "vecchia"}, "gradient": True}
    result = answer(client, body)
    assert covers(result, subject.logdet(0).value)
    assert np.ptp(result["interval"]) < 10
    response = client.post("/v1/gp/likelihood", json=body | {"shift": 1e-3, "y": [9e98, -9e98] * 200})
    assert response.status_code == 200 or problem(response, 422, "out_of_range")


def test_a_mesh_with_a_large_shift_in_float32(client):
    """M is so near I that long sums of nearly equal terms decide the answer."""
    mesh, eigenvalues = grid_laplacian((40, 40, 40))
    result = answer(client, {"matrix": store(client, "matrix", as_file(mesh))} | SURE, shift=3000, rtol=1e-3)
    assert result["diagnostics"]["precision"] == "float32"
    assert covers(result, np.log(eigenvalues + 3000).sum())


def as_market(matrix):
    scipy.io.mmwrite(file := io.BytesIO(), matrix)
    return file.getvalue()


@pytest.mark.parametrize("write", [as_file, as_market, lambda matrix: as_file(matrix.astype(float))])
@pytest.mark.parametrize("seed", range(4))
def test_a_singular_matrix_that_was_saved_in_float32(client, write, seed):
    rows = np.random.default_rng(seed).standard_normal((100, 300))
    rows -= rows.mean(axis=0)
    response = client.post("/v1/logdet/upload", files={"matrix": write((rows @ rows.T / 300).astype(np.float32))})
    assert "float32" in problem(response, 422, "not_positive_definite")


@pytest.mark.parametrize("fields", [{"method": "exact"}, {"rtol": 1e-3}])
def test_a_float32_file_is_answered_for_the_matrix_before_rounding(client, fields):
    graph = random_graph(500, 6, np.random.default_rng(0), spread=1)
    matrix = store(client, "matrix", as_file(graph.astype(np.float32)))
    result = answer(client, {"matrix": matrix, "shift": 1e-4, "gradient": True} | fields)
    (value,), (error,) = derivatives(result)
    truth = dense_logdet(graph, 1e-4)
    assert abs(result["logdet"] - truth) > 1e-6
    assert covers(result, truth)
    assert "float32" in result["warnings"][0]["message"]
    assert 0 < abs(value - np.linalg.inv(graph.toarray() + 1e-4 * np.eye(500)).trace()) < 3 * error


def test_whole_numbers_in_a_float32_file_have_lost_nothing(client):
    grid, eigenvalues = grid_laplacian((20, 20), free=True)
    result = answer(client, {"matrix": store(client, "matrix", as_file(grid.astype(np.float32)))}, shift=1e-8)
    assert result["logdet"] == pytest.approx(np.log(eigenvalues + 1e-8).sum(), abs=1e-5)
    assert not result["warnings"]
