import re

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree

from app import core
from app.core.solvers import sparse_lu
from app.errors import TooLargeError
from tests.core.support import solvers_used
from tests.oracles import PUBLIC_DATA, as_coo, covers, grid_laplacian, public_cases
from tests.support import codes, job_when, problem, store, submit

RHO = [0.9, -0.9, 0, 1e-9, -1e-3, 0.3, 0.9, 0.999]


def nearest(n, k=4):
    rng = np.random.default_rng(n)
    found = KDTree(points := rng.random((n, 2))).query(points, k + 1)[1][:, 1:]
    return sparse.csr_array((rng.uniform(0.5, 2, n * k), found.ravel(), np.arange(n + 1) * k))


def with_islands(W):
    return sparse.block_diag([sparse.csr_array((2, 2)), W, sparse.csr_array([[0, 3.0], [3, 0]])], format="csr")


def standardised(W):
    sums = W.sum(axis=1)
    return sparse.diags_array(1 / np.where(sums, sums, 1)) @ W


def spatial(client, W, rho=RHO, **fields):
    response = client.post("/v1/spatial", json={"matrix": as_coo(W), "rho": rho, "seed": 1} | fields)
    assert response.status_code == 200, response.text
    return response.json()["results"]


def dense(W, rhos):
    return [np.linalg.slogdet(np.eye(W.shape[0]) - rho * W.toarray())[1] for rho in rhos]


KNN = with_islands(nearest(250))
SYMMETRIC = KNN + KNN.T
ROUNDED = standardised(SYMMETRIC)
ROUNDED.data = ROUNDED.data.round(8)


@pytest.mark.parametrize(
    ("sent", "standardize", "meant", "solver"),
    [
        (SYMMETRIC / 40, False, SYMMETRIC / 40, "Cholesky"),
        (-SYMMETRIC / 40, False, -SYMMETRIC / 40, "Cholesky"),
        (SYMMETRIC, True, standardised(SYMMETRIC), "Cholesky"),
        (standardised(SYMMETRIC), False, standardised(SYMMETRIC), "Cholesky"),
        (ROUNDED, False, ROUNDED, "Cholesky"),
        (KNN, True, standardised(KNN), "LU"),
        (KNN + 2 * KNN.T, True, standardised(KNN + 2 * KNN.T), "LU"),
        (sparse.csr_array((3, 3)), True, sparse.csr_array((3, 3)), None),
    ],
    ids=range(8),
)
def test_each_kind_of_weights_against_dense_algebra(client, sent, standardize, meant, solver):
    results = spatial(client, sent, row_standardize=standardize)
    assert [result["rho"] for result in results] == RHO
    assert [result["logdet"] for result in results] == pytest.approx(dense(meant, RHO), abs=1e-8)
    assert all(covers(result, truth, 1e-12) for result, truth in zip(results, dense(meant, RHO), strict=True))
    assert all(result["converged"] and not codes(result) for result in results)
    with solvers_used() as used:
        core.spatial(sent, RHO, row_standardize=standardize)
    assert {name.removeprefix("Dense").removeprefix("Sparse") for name in used} == {solver} - {None}


@pytest.mark.parametrize(("n", "symmetric"), [(60, True), (60, False), (600, True), (600, False)])
def test_the_valid_range_is_that_of_the_eigenvalues(client, n, symmetric):
    W = nearest(n) + nearest(n).T * symmetric
    values = np.linalg.eigvals(W.toarray()).real
    ends = 1 / values.min(), 1 / values.max()
    inside = [0.99 * end for end in ends]
    assert [result["logdet"] for result in spatial(client, W, inside)] == pytest.approx(dense(W, inside))
    # Far outside, the determinant is positive again.
    for rho in (1.01 * ends[0], 1.01 * ends[1], 50.0):
        detail = problem(
            client.post("/v1/spatial", json={"matrix": as_coo(W), "rho": [0, rho]}), 422, "rho_out_of_range"
        )
        assert list(map(float, re.search(r"between (\S+) and (\S+):", detail).groups())) == pytest.approx(
            ends, rel=1e-4
        )


@pytest.mark.parametrize("W", [SYMMETRIC, KNN], ids=["symmetric", "nearest"])
def test_rho_1_is_outside_for_standardised_weights(client, W):
    response = client.post("/v1/spatial", json={"matrix": as_coo(W), "rho": 1, "row_standardize": True})
    assert "between -1 and 1:" in problem(response, 422, "rho_out_of_range")


@pytest.mark.parametrize(
    ("shape", "fields"),
    [((28, 28, 28), {"rtol": 1e-2}), ((160, 160), {}), ((30, 30), {"method": "slq", "budget": 200})],
)
def test_a_grid_of_rho_on_a_lattice(client, shape, fields):
    laplacian, eigenvalues = grid_laplacian(shape)
    degree, rho = 2 * len(shape), np.linspace(-0.95, 0.95, 381).tolist()
    results = spatial(
        client, sparse.eye_array(len(eigenvalues)) - laplacian / degree, rho, confidence=0.9999, **fields
    )
    for result in results:
        # The eigenvalues come in pairs ±λ, and this form does not cancel for a tiny rho.
        truth = np.log1p(-np.square(result["rho"] * (1 - eigenvalues / degree))).sum() / 2
        assert covers(result, truth)
        assert result["converged"] or "budget" in fields
    assert sum(result["diagnostics"]["strategy"] == "exact" for result in results) < 60


def test_a_diagonal_is_kept_aloud_or_dropped(client):
    W = SYMMETRIC + sparse.eye_array(SYMMETRIC.shape[0])
    (kept,) = spatial(client, W, [0.5], row_standardize=True)
    assert (kept["logdet"], codes(kept)) == (pytest.approx(dense(standardised(W), [0.5])[0]), ["self_neighbours"])
    (dropped,) = spatial(client, W, [0.5], row_standardize=True, drop_diagonal=True, binary=True)
    assert dropped["logdet"] == pytest.approx(dense(standardised(1.0 * (SYMMETRIC > 0)), [0.5])[0])
    refused = client.post("/v1/spatial", json={"matrix": as_coo(-W), "rho": [0.5], "row_standardize": True})
    problem(refused, 422, "negative_weight")


def test_a_gal_file_as_an_upload_a_dataset_and_a_job(client):
    gal, fields = b"0 4 towns name\na 1\nb\nb 2\na c\nisle 0\n\nc 1\nb\n", {"rho": 0.5, "row_standardize": True}
    uploaded = client.post("/v1/spatial", files={"matrix": gal}, data=fields).json()
    job = job_when(client, submit(client, fields | {"matrix": store(client, "matrix", gal)}), "succeeded")
    for results in (uploaded["results"], job["result"]["results"]):
        assert (results[0]["logdet"], results[0]["n"]) == (pytest.approx(np.log(0.75)), 4)


@pytest.mark.parametrize("W", [SYMMETRIC, KNN], ids=["symmetric", "nearest"])
def test_a_time_limit_leaves_bounds(client, W):
    results = spatial(client, W, [0.5, -0.2], row_standardize=True, time_limit=1e-9)
    assert all(
        covers(result, truth) for result, truth in zip(results, dense(standardised(W), [0.5, -0.2]), strict=True)
    )
    assert all(codes(result) == ["time_limit"] for result in results)


@pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason="the public data in ../shared/data is absent")
def test_the_public_case(client):
    (case,) = public_cases(PUBLIC_DATA, "spatial")
    fields = {"rho": str(case["rho"]), "row_standardize": True, "drop_diagonal": True}
    response = client.post("/v1/spatial", files={"matrix": (PUBLIC_DATA / case["file"]).read_bytes()}, data=fields)
    assert [result["logdet"] for result in response.json()["results"]] == pytest.approx(case["logdet"], abs=1e-6)


@pytest.mark.parametrize("W", [SYMMETRIC, KNN, KNN[:100, :100] + KNN[:100, :100].T], ids=["sparse", "LU", "dense"])
def test_the_derivative_in_rho(client, W):
    meant = standardised(W).toarray()
    for rho, result in zip(RHO, spatial(client, W, row_standardize=True, gradient=True), strict=True):
        inverse, gradient = np.linalg.inv(np.eye(len(meant)) - rho * meant), result["gradient"]
        assert result["logdet"] == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-9)
        assert gradient["rho"] == {"value": pytest.approx(-np.vdot(inverse.T, meant), abs=1e-7), "std_error": 0}
        assert (gradient["shift"]["value"], gradient["weights"]) == (pytest.approx(inverse.trace()), [])


def test_the_derivative_in_rho_from_probes():
    laplacian, eigenvalues = grid_laplacian((40, 40, 40))
    W, eigenvalues = sparse.eye_array(40**3) - laplacian / 6, 1 - eigenvalues / 6
    for result in core.spatial(W, [-0.5, 0.8], core.Options(rtol=0.02, gradient=True, seed=0)):
        found, truth = result.gradient.rho, -np.sum(eigenvalues / (1 - result.rho * eigenvalues))
        assert (result.diagnostics.strategy, result.converged) == ("fsai", True)
        assert abs(found.value - truth) < 3 * found.std_error < 0.02 * abs(truth)


def test_weights_too_large_for_the_lu_are_refused_for_their_size(monkeypatch):
    monkeypatch.setattr(sparse_lu, "_MOST_ROWS", 400)
    assert core.spatial(standardised(KNN), [0.5])[0].converged
    with pytest.raises(TooLargeError, match=r"254 rows.*at most 200 with `gradient`"):
        core.spatial(standardised(KNN), [0.5], core.Options(gradient=True))
