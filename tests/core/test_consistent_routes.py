"""Every question gets the solvers, the limits and the warnings that a plain log-determinant gets."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from app.core import Kernel, KernelMatrix, Options, logdet
from app.core.runtime import clock
from tests.core.support import limited
from tests.oracles import as_coo, covers, dense_logdet, derivatives, grid_laplacian, rbf_grid, with_spectrum
from tests.support import answer, as_file, codes, job_when, problem, serve, store, submit

RNG = np.random.default_rng(0)
LAPLACIAN, EIGENVALUES = grid_laplacian((30, 30), free=True)
DEGREES = sparse.diags_array(LAPLACIAN.diagonal())


def test_a_sweep_by_the_default_method_under_a_real_time_limit(client):
    points, shifts = rbf_grid(141, 30, 1, RNG)[0], [0.01, 0.1, 0.3, 1, 3]
    body = {"points": store(client, "points", as_file(points)), "kernel": {"type": "rbf", "lengthscale": 30}}
    for limit in (0.4, 0.9):
        fields = {"shifts": shifts, "time_limit": limit, "confidence": 0.999999}
        response = client.post("/v1/sweep", json=body | fields)
        assert response.status_code == 200, response.text
        assert all(
            covers(result, rbf_grid(141, 30, result["shift"], RNG)[1]) for result in response.json()["results"]
        )


def exponential_fit(times, y, lengthscale, variance, shift):
    """log det K + yᵀ·K⁻¹·y by banded algebra. K = Q⁻¹ + shift·I, for a tridiagonal Q."""
    r, left = np.exp(-np.diff(times) / lengthscale), -np.expm1(-2 * np.diff(times) / lengthscale)
    diagonal, off = np.append(1, 1 / left) + np.append(r**2 / left, 0), -r / left
    bands = np.array([np.append(0, off), diagonal]) * shift / variance + [[0], [1]]
    factor = scipy.linalg.cholesky_banded(bands)
    logdet = 2 * np.log(factor[1]).sum() + np.log(left).sum() + len(y) * np.log(variance)
    return logdet + y @ (y - scipy.linalg.cho_solve_banded((factor, False), y)) / shift


def test_a_long_time_series_has_an_exact_likelihood_and_gradient(client):
    times = np.cumsum(RNG.uniform(0.01, 0.1, 200_000))
    y, order, theta = (
        np.sin(times) + RNG.normal(0, 0.3, len(times)),
        RNG.permutation(len(times)),
        np.array([2, 1.5, 0.1]),
    )
    body = {
        "points": store(client, "points", as_file(np.column_stack([times, y])[order])),
        "kernel": {"type": "matern", "nu": 0.5, "lengthscale": 2, "variance": 1.5},
        "shift": 0.1,
        "method": "exact",
        "gradient": True,
    }
    fitted, plain = client.post("/v1/gp/likelihood", json=body | {"y": 1}).json(), answer(client, body, columns=[0])
    expected = -(exponential_fit(times, y, *theta) + len(y) * np.log(2 * np.pi)) / 2
    assert (fitted["log_likelihood"], fitted["converged"]) == (pytest.approx(expected, abs=1e-5), True)
    for result, observed, factor in ((fitted, y, -0.5), (plain, 0 * y, 1)):
        ends = [
            [exponential_fit(times, observed, *(theta + sign * h)) for sign in (1, -1)]
            for h in 1e-4 * np.diag(theta)
        ]
        slopes = factor * -np.diff(ends).ravel() / (2e-4 * theta)
        assert derivatives(result).tolist() == [pytest.approx(slopes[::-1], rel=1e-6), [0, 0, 0]]


def test_a_matrix_that_is_factorised_for_its_gradient_is_exact_unless_a_method_is_named(client):
    eigenvalues = RNG.uniform(0, 50, 900)
    body = {"matrix": store(client, "matrix", as_file(with_spectrum(eigenvalues, RNG))), "shift": 0.1}
    plain, named = answer(client, body, gradient=True), answer(client, body, gradient=True, method="log-det-ective")
    assert (plain["logdet"], plain["std_error"]) == (pytest.approx(np.log(eigenvalues + 0.1).sum(), abs=1e-8), 0)
    assert (named["diagnostics"]["strategy"], named["warnings"]) == ("mixed", [])
    for result in (plain, named):
        assert derivatives(result).tolist() == [[pytest.approx(np.sum(1 / (eigenvalues + 0.1)))], [0]]


def test_a_gradient_takes_a_solver_that_fits_in_memory():
    mesh, eigenvalues = grid_laplacian((40, 40, 40))
    with serve(LOGDET_WORKERS=1, LOGDET_MAX_MEMORY_BYTES=200_000_000) as server:
        body = {"matrix": store(server.client, "matrix", as_file(mesh)), "shift": 0.5, "confidence": 0.99999}
        results = [
            answer(server.client, body, gradient=True, seed=0, **fields)
            for fields in ({"rtol": 1e-3}, {"method": "exact"})
        ]
    for result in results:
        (value,), (error,) = derivatives(result)
        assert covers(result, np.log(eigenvalues + 0.5).sum())
        assert abs(value - np.sum(1 / (eigenvalues + 0.5))) < 4 * error < 0.01 * value
    assert [(r["diagnostics"]["strategy"], codes(r)) for r in results] == [
        ("fsai", []),
        ("exact", ["method_changed"]),
    ]


@pytest.mark.parametrize("shift", [0, 0.5])
def test_so_does_that_of_an_array(shift):
    eigenvalues = RNG.uniform(1, 5, 900)
    with limited(memory=4 * 10**6):
        options = Options(shift=shift, rtol=0.02, gradient=True, seed=0, confidence=0.99999)
        result = logdet(with_spectrum(eigenvalues, RNG), options)
    assert (result.diagnostics.strategy, result.converged) == ("slq", True)
    assert result.interval[0] <= np.log(eigenvalues + shift).sum() <= result.interval[1]
    assert (
        abs(result.gradient.shift.value - np.sum(1 / (eigenvalues + shift))) < 4 * result.gradient.shift.std_error
    )


def test_confidence_counts_where_time_runs_out_between_the_gradient_and_the_sketch(monkeypatch):
    matrix, now = KernelMatrix(Kernel("matern", 0.05), RNG.random((3000, 2))), [0.0]
    monkeypatch.setattr(clock, "monotonic", lambda: now[0])
    monkeypatch.setattr("app.core.preconditioners.nystrom.enter", lambda _: now.insert(0, now[0] + 1e4))
    narrow, wide = (
        logdet(matrix, Options(shift=0.1, method="mixed", gradient=True, time_limit=100, seed=0, confidence=level))
        for level in (0.5, 0.9999)
    )
    assert (narrow.diagnostics.strategy, wide.diagnostics.strategy) == ("vecchia", "vecchia")
    assert (wide.interval[1] - wide.logdet) / wide.std_error > 3.8
    assert (narrow.interval[1] - narrow.logdet) / narrow.std_error < 1


def test_a_sweeps_progress_counts_the_products_made(client):
    body = {
        "kernel": {"type": "matern"},
        "points": RNG.random((900, 2)).tolist(),
        "budget": 110,
        "method": "one-sample",
    }
    job = job_when(client, submit(client, body | {"shifts": [0.01, 0.1, 1]}), "succeeded")
    computed = [r["diagnostics"]["matvecs"] for r in job["result"]["results"] if r["diagnostics"]["matvecs"]]
    assert computed in ([110] * 2, [110] * 3)
    assert job["progress"]["matvecs"] == 100 + 10 * len(computed)

    body = {"matrix": as_coo(grid_laplacian((30, 30, 30))[0]), "shifts": [1, 2, 3, 4, 5], "rtol": 1e-3}
    job = job_when(client, submit(client, body), "succeeded")
    assert {result["diagnostics"]["matvecs"] for result in job["result"]["results"]} == {job["progress"]["matvecs"]}


# In a fresh interpreter, since the tests run with BLAS on one thread anyway.
OVERLAPPING_CALLS = """
import threading
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info
from app.core import logdet

def threads():
    return max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

def call(inside, may_leave, left):
    def product(x):
        inside.set()
        may_leave.wait()
        print(threads())
        return x

    logdet(LinearOperator((3, 3), product, matmat=product, dtype=float))
    left.set()
    threading.Event().wait()

print(threads())
calls = [[threading.Event() for _ in range(3)] for _ in range(2)]
for events in calls:
    threading.Thread(target=call, args=events, daemon=True).start()
    events[0].wait()
# The first to begin is the first to end.
for _, may_leave, left in calls:
    may_leave.set()
    left.wait()
print(threads())
"""


def test_overlapping_calls_leave_blas_as_it_was():
    command, environment = [sys.executable, "-c", OVERLAPPING_CALLS], os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    before, *later = subprocess.check_output(command, env=environment, text=True, timeout=300).split()
    if before == "1":
        pytest.skip("BLAS has only one core to use")
    assert later == ["1", "1", before]


@pytest.mark.parametrize("fields", [{}, {"budget": 200}, {"method": "low-rank"}, {"method": "slq"}])
def test_penalty_rows_that_defeat_the_sketch_go_to_auto(client, fields):
    matrix = grid_laplacian((30, 30))[0] + sparse.diags_array(1e20 * (np.arange(900) < 30))
    result = answer(client, {"matrix": as_coo(matrix), "shift": 1}, **fields)
    assert result["logdet"] == pytest.approx(dense_logdet(matrix, 1), abs=1e-8)
    assert (result["diagnostics"]["method"], result["converged"], codes(result)) == (
        "auto",
        True,
        ["method_changed"],
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_few_negative_eigenvalues_are_found_or_not_ruled_out(client, seed):
    matrix = DEGREES - 1.01 * (DEGREES - LAPLACIAN)
    body = {"matrix": as_coo(matrix), "shift": 0.01, "seed": seed}
    problem(client.post("/v1/logdet", json=body), 422, "not_positive_definite")
    swept = client.post("/v1/sweep", json={"matrix": body["matrix"], "shifts": [0.01, 1], "seed": seed})
    problem(swept, 422, "not_positive_definite")
    budgeted = client.post("/v1/logdet", json=body | {"budget": 100}).json()
    assert budgeted.get("code") == "not_positive_definite" or "definiteness_unproven" in codes(budgeted)
    # Definite at this shift, though no row shows it.
    assert "definiteness_unproven" in codes(answer(client, body, shift=0.0395, budget=100))
    assert "definiteness_unproven" not in codes(answer(client, body, shift=0.0395))


def test_they_are_found_without_a_factorisation_too(client):
    mesh, eigenvalues = grid_laplacian((40, 40, 40))
    matrix = mesh - (eigenvalues.min() + 0.011) * sparse.eye_array(len(eigenvalues))
    body = {"matrix": store(client, "matrix", as_file(matrix)), "shift": 0.01, "seed": 0}
    problem(client.post("/v1/logdet", json=body), 422, "not_positive_definite")


def test_a_wide_interval_by_default_advises_a_tolerance(client):
    body, truth = (
        {"matrix": as_coo(LAPLACIAN), "shift": 1e-8, "seed": 0, "confidence": 0.9999},
        np.log(EIGENVALUES + 1e-8).sum(),
    )
    result = answer(client, body)
    assert (result["diagnostics"]["method"], covers(result, truth)) == ("log-det-ective", True)
    (advice,) = (warning for warning in result["warnings"] if warning["code"] == "wide_interval")
    assert "`rtol`" in advice["message"]
    assert answer(client, body, rtol=1e-3)["logdet"] == pytest.approx(truth, rel=1e-3)
    for fields in ({"method": "log-det-ective"}, {"budget": 410}, {"shift": 1000}):
        assert "wide_interval" not in codes(answer(client, body, **fields))
