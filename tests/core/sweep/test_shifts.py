import numpy as np
import pytest
from scipy import sparse

from tests.oracles import as_coo, covers, grid_laplacian, rbf_grid
from tests.support import ENDLESS, TINY, as_file, codes, job_when, problem, store, submit

SHIFTS = np.geomspace(0.01, 10, 30).tolist()
GRID = {
    "kernel": {"type": "rbf", "lengthscale": 3},
    "points": rbf_grid(45, 3, 1, np.random.default_rng(0))[0].tolist(),
}
TRUTHS = [rbf_grid(45, 3, shift, np.random.default_rng(0))[1] for shift in SHIFTS]


def sweep(client, body, **fields):
    # At this confidence a miss is a fault and not bad luck.
    response = client.post("/v1/sweep", json={"shifts": SHIFTS, "seed": 1, "confidence": 0.9999} | body | fields)
    assert response.status_code == 200, response.text
    return response.json()["results"]


def computed(results):
    return [result for result in results if result["diagnostics"]["strategy"] != "interpolated"]


def within(results, truths):
    return all(covers(result, truth) for result, truth in zip(results, truths, strict=True))


@pytest.mark.parametrize(
    "fields", [{}, {"rtol": 1e-3}, {"atol": 3}, {"method": "slq"}, {"method": "low-rank"}, {"budget": 120}]
)
def test_a_kernel_under_each_kind_of_method(client, fields):
    results = sweep(client, GRID, **fields)
    assert [result["shift"] for result in results] == SHIFTS
    assert within(results, TRUTHS)
    assert len(computed(results)) < 18
    assert all(result["diagnostics"]["matvecs"] <= fields.get("budget", np.inf) for result in results)
    for result in results if fields.keys() & {"rtol", "atol"} else ():
        reach = max(abs(end - result["logdet"]) for end in result["interval"])
        assert result["converged"]
        assert reach <= fields.get("atol", 1e-3 * abs(result["logdet"]))


@pytest.mark.parametrize("fields", [{"rtol": 1e-2}, {"method": "mixed", "budget": 120, "lanczos_steps": 30}])
def test_intervals_cover_as_often_as_they_say_and_are_not_vacuous(client, fields):
    """Errors at nearby shifts go together, so each seed counts once, at one computed and one middle shift."""
    mesh, eigenvalues = grid_laplacian((26, 26, 26) if "rtol" in fields else (25, 25))
    body, shifts = {"matrix": store(client, "matrix", as_file(mesh)), "confidence": 0.95}, SHIFTS[15::2]
    runs = [sweep(client, body, shifts=shifts, seed=seed, **fields) for seed in range(30)]
    for k in (0, 3):
        results, truth = [run[k] for run in runs], np.log(eigenvalues + shifts[k]).sum()
        # An honest 95% interval covers fewer than 25 of 30 once in 300 tries.
        assert sum(covers(result, truth) for result in results) >= 25
        error = np.sqrt(np.mean([(result["logdet"] - truth) ** 2 for result in results]))
        assert 1e-6 < np.median([np.ptp(result["interval"]) / 2 for result in results]) < 6 * error


def test_one_sketch_serves_every_shift(client):
    nodes = computed(sweep(client, GRID, budget=120))
    scaled = [node["diagnostics"]["leave_one_out"][0]["error"] * node["shift"] for node in nodes]
    assert scaled == pytest.approx([scaled[0]] * len(nodes), rel=1e-9)


def test_a_mesh_shares_its_probes_and_products(client):
    mesh, eigenvalues = grid_laplacian((30, 30, 30))
    shifts = [0, *SHIFTS]
    results = sweep(client, {"matrix": as_coo(mesh)}, shifts=shifts, rtol=1e-3)
    assert within(results, [np.log(eigenvalues + shift).sum() for shift in shifts])
    assert all(result["converged"] for result in results)
    assert len({(result["diagnostics"]["strategy"], result["diagnostics"]["matvecs"]) for result in results}) == 1


def test_an_indefinite_matrix_with_little_fill(client):
    mesh, eigenvalues = grid_laplacian((40, 40))
    matrix, shifts = as_coo(-mesh), [8 + shift for shift in SHIFTS]
    for fields in ({"rtol": 1e-6}, {"method": "exact"}):
        results = sweep(client, {"matrix": matrix}, shifts=shifts, **fields)
        assert all(covers(result, np.log(result["shift"] - eigenvalues).sum()) for result in results)
        assert (len(computed(results)) == len(shifts)) == ("method" in fields)
    refused = client.post("/v1/sweep", json={"matrix": matrix, "shifts": [9, 7.5, 8], "rtol": 1e-3})
    assert "At shift 7.5" in problem(refused, 422, "not_positive_definite")


@pytest.mark.parametrize(
    "shifts", [[1e-250, 1e-100, 1e-3, 1, 1e100, 1e250], [0, 1e3, 1e6, 1e9, 1e12], [1, 1 + 2e-16, 1.0000001, 2]]
)
def test_shifts_that_lie_very_far_apart_or_very_close(client, shifts):
    # Positive definite, but not evidently so.
    block = np.array([[1, 2], [2, 7]])
    results = sweep(client, {"matrix": as_coo(sparse.kron(sparse.eye_array(300), block))}, shifts=shifts, rtol=1e-3)
    assert within(results, [300 * np.log(np.linalg.eigvalsh(block) + shift).sum() for shift in shifts])
    assert all(result["converged"] for result in results)


def test_order_and_repeats_as_a_form_and_as_a_job(client):
    expected = pytest.approx(np.log([4, 1, 4, 2]))
    form = client.post("/v1/sweep", files={"matrix": b"1\n"}, data={"shifts": "3, 0,3,1"}).json()
    job = job_when(client, submit(client, {"matrix": TINY["matrix"], "shifts": [3, 0, 3, 1]}), "succeeded")
    for results in (form["results"], job["result"]["results"]):
        assert [result["logdet"] for result in results] == expected


def test_a_time_limit_still_gives_every_shift_an_honest_interval(client):
    body = {name: value for name, value in ENDLESS.items() if name != "shift"}
    # Unit spacing on a line: the spectrum tends to the kernel's Fourier series.
    angles = np.linspace(0, np.pi, 50_000)
    spectrum = sum(np.exp(-(k**2) / 2) * np.cos(k * angles) for k in range(-9, 10))
    for limit in (1e-6, 0.3):
        results = sweep(client, body, time_limit=limit, atol=1e-3)
        assert within(results, [np.log(spectrum + shift).sum() for shift in SHIFTS])
        assert all(codes(result) == ["time_limit"] for result in results)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"shifts": []}, "at least one"),
        ({"shifts": [1, -1]}, "`shifts[1]`"),
        ({"shift": 1}, "`shifts`"),
        ({"shifts": [1] * 10_001}, "at most 10000"),
    ],
)
def test_refusals(client, fields, expected):
    response = client.post("/v1/sweep", json={"matrix": TINY["matrix"], "shifts": [1]} | fields)
    assert expected in problem(response, 422, "invalid_request")
