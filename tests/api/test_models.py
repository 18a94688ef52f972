"""Models and fits through the service: from JSON, files and datasets, as jobs, and on the command line."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.model_oracle import Model, exact, simulated
from tests.oracles import dense_logdet, kernel_matrix
from tests.support import codes, job_when, problem, store, submit

RNG = np.random.default_rng(0)
N, MATERN = 150, {"type": "matern", "nu": 1.5}
PLACES = RNG.uniform([-30, -20], [30, 40], (N, 2)).round(3)
ELEVATION, NOISE = RNG.exponential(300, N).round(), RNG.exponential(0.05, N).round(4)
Y = (9 - ELEVATION / 150 + simulated(RNG, MATERN | {"lengthscale": 15.0}, PLACES, 0.2 + NOISE)).round(3)
ROWS = zip(Y, PLACES[:, 1], ELEVATION, PLACES[:, 0], NOISE, strict=True)
CSV = "site,temp,lat,elevation,lon,var\n" + "".join(f"s{k},{','.join(map(str, r))}\n" for k, r in enumerate(ROWS))
KERNEL = MATERN | {"distance": "chordal", "lengthscale": 1500.0}
DESIGN = np.column_stack([np.ones(N), ELEVATION, PLACES[:, 1]])
K = kernel_matrix(KERNEL, PLACES) + np.diag(NOISE)
NAMED = {"y": "temp", "noise": "var", "covariates": ["elevation", "lat"], "columns": ["lon", "lat"]}
INLINE = {"points": PLACES.tolist(), "y": Y.tolist(), "noise": NOISE.tolist(), "covariates": DESIGN[:, 1:].tolist()}


def ok(response):
    assert response.status_code == 200, response.text
    return response.json()


def form(client, route, **fields):
    texts = {name: value if isinstance(value, str) else json.dumps(value) for name, value in fields.items()}
    return client.post(route, files={"points": CSV}, data=texts)


@pytest.fixture(scope="module")
def dataset(client):
    return store(client, "points", CSV, columns="temp,lat,elevation,lon,var")


@pytest.mark.parametrize(
    "way", ["json", "form", "form with commas", "form with numbers", "dataset", "kernel names"]
)
def test_one_model_sent_in_each_way(client, dataset, way):
    route, model = "/v1/gp/likelihood", {"kernel": KERNEL, "shift": 0.2, "reml": True}
    by_name = {"columns": ["lat", "lon"], "kernel": KERNEL | {"columns": ["lon", "lat"]}}
    found = ok(
        {
            "json": lambda: client.post(route, json=model | INLINE),
            "form": lambda: form(client, route, **model | NAMED),
            "form with commas": lambda: form(client, route, **model | NAMED | {"covariates": "elevation, lat"}),
            "form with numbers": lambda: form(
                client, route, **model, y=1, noise=5, covariates="3,2", columns="4,2"
            ),
            "dataset": lambda: client.post(route, json=model | NAMED | {"points": dataset}),
            "kernel names": lambda: client.post(route, json=model | NAMED | by_name | {"points": dataset}),
        }[way]()
    )
    truth = exact(K + 0.2 * np.eye(N), Y, DESIGN, reml=True)
    assert found["log_likelihood"] == pytest.approx(truth.log_likelihood, rel=1e-9)
    assert [each["value"] for each in found["coefficients"]] == pytest.approx(truth.coefficients, rel=1e-7)
    names = ["covariates[0]", "covariates[1]"] if way == "json" else ["elevation", "lat"]
    assert [each["name"] for each in found["coefficients"]] == ["constant", *names]


def test_a_named_column_is_no_coordinate(client, dataset):
    body = {"points": dataset, "kernel": MATERN, "shift": 1, "y": "temp", "noise": "var", "covariates": "elevation"}
    found = ok(client.post("/v1/gp/likelihood", json=body))
    assert [column["name"] for column in found["input"]["columns"]] == ["lat", "lon"]
    assert codes(found) == ["flat_earth"]


def test_noise_for_a_value_a_sweep_and_a_matrix(client):
    fields = {"kernel": KERNEL, "columns": "lon,lat", "noise": "var", "method": "exact"}
    assert ok(form(client, "/v1/logdet/upload", **fields))["logdet"] == pytest.approx(dense_logdet(K, 0))
    swept = ok(form(client, "/v1/sweep", **fields, shifts="0,2"))["results"]
    assert [each["logdet"] for each in swept] == pytest.approx([dense_logdet(K, 0), dense_logdet(K, 2)])
    body = {"matrix": {"format": "dense", "data": [[1, 1], [1, 1]]}, "noise": [0, 2]}
    assert ok(client.post("/v1/logdet", json=body))["logdet"] == pytest.approx(np.log(2))


def test_numbers_that_are_easily_mistaken_for_others(client):
    """A year names a column, and `noise` 0 is a column's number."""
    fields = {"kernel": '{"type": "rbf"}', "columns": "x", "y": "2020", "noise": "0"}
    found = ok(client.post("/v1/gp/likelihood", files={"points": "v,x,2020\n3,0.5,2\n"}, data=fields))
    assert found["log_likelihood"] == pytest.approx(-(1 + np.log(8 * np.pi)) / 2)
    assert "noise_column" in codes(found)


def test_as_jsonlite_writes_it(client):
    """Scalars come in lists, and a data frame as records."""
    kernel = {name: [value] for name, value in KERNEL.items()}
    records = [{"elevation": a, "lat": b} for a, b in DESIGN[:, 1:].tolist()]
    body = INLINE | {"kernel": kernel, "shift": [0.2], "reml": [True], "mean": ["constant"], "covariates": records}
    truth = exact(K + 0.2 * np.eye(N), Y, DESIGN, reml=True).log_likelihood
    assert ok(client.post("/v1/gp/likelihood", json=body))["log_likelihood"] == pytest.approx(truth)


@pytest.mark.parametrize(
    ("route", "fields", "code", "named"),
    [
        ("gp/likelihood", {"covariates": ["elevation", "temp"]}, "invalid_columns", "twice"),
        ("gp/likelihood", {"covariates": ["height"]}, "unknown_column", "height"),
        ("gp/likelihood", {"noise": "lat"}, "invalid_columns", "twice"),
        ("gp/likelihood", {"noise": "lon"}, "invalid_request", "noise"),
        ("gp/likelihood", {"fixed": ["shift"]}, "invalid_request", "/v1/gp/fit"),
        ("gp/fit", {"fixed": ["range"]}, "invalid_request", "lengthscale"),
        ("gp/fit", {"kernel": KERNEL | {"columns": ["lon", "elevation"]}}, "unknown_column", "elevation"),
        ("logdet", {"y": None, "covariates": None, "reml": True}, "invalid_request", "/v1/gp/likelihood"),
    ],
)
def test_refusals(client, dataset, route, fields, code, named):
    body = {"points": dataset, "kernel": KERNEL} | NAMED | fields
    response = client.post(f"/v1/{route}", json={name: value for name, value in body.items() if value is not None})
    assert named in problem(response, 422, code)


@pytest.fixture(scope="module")
def optimum():
    return Model(MATERN, PLACES, Y, DESIGN, NOISE).maximised(np.array([1, 15, 0.2]))


def check_fit(found, optimum):
    assert found["converged"]
    assert found["log_likelihood"] == pytest.approx(optimum.log_likelihood, abs=1e-3)
    assert [each["value"] for each in found["parameters"]] == pytest.approx(optimum.values, rel=5e-3)


def test_a_fit_can_be_sent_back(client, optimum):
    check_fit(found := ok(form(client, "/v1/gp/fit", kernel=MATERN, **NAMED)), optimum)
    again = ok(client.post("/v1/gp/likelihood", json=INLINE | {name: found[name] for name in ("kernel", "shift")}))
    assert again["log_likelihood"] == pytest.approx(found["log_likelihood"], abs=1e-9)


def test_a_fit_as_a_job_shows_its_iterations(client, optimum):
    job = job_when(client, submit(client, INLINE | {"kernel": MATERN, "fit": True}), "succeeded")
    assert job["kind"] == "fit"
    check_fit(job["result"], optimum)
    assert job["progress"]["iterations"] == job["result"]["diagnostics"]["iterations"]
    assert job["progress"]["iterations"][-1]["parameters"]["shift"] == job["result"]["shift"]


def many(**fields):
    points = (rng := np.random.default_rng(1)).random((60_000, 3))
    y = np.sin(9 * points).sum(axis=1) + rng.standard_normal(len(points))
    return {"points": points.tolist(), "y": y.tolist(), "kernel": MATERN} | fields


def test_a_running_fit_shows_its_iterations(client):
    id = submit(client, many(fit=True))
    job = job_when(client, id, lambda job: job["progress"] and len(job["progress"]["iterations"]) > 1)
    assert client.delete(f"/v1/jobs/{id}").is_success
    assert job["status"] == "running"
    assert job["progress"]["iterations"][0]["parameters"].keys() == {"variance", "lengthscale", "shift"}


def test_a_time_limit_gives_the_best_point_so_far(client):
    found = ok(client.post("/v1/gp/fit", json=many(time_limit=1.5)))
    assert (found["converged"], found["n"]) == (False, 60_000)
    assert "time_limit" in codes(found)
    for iteration in found["diagnostics"]["iterations"][-1:]:
        assert iteration["parameters"]["shift"] == found["shift"]


def test_the_command(tmp_path, optimum):
    (file := tmp_path / "sites.csv").write_text(CSV)
    command = [Path(sys.executable).parent / "logdet", "fit", file, "--columns", "lon,lat", "--y", "temp"]
    command += ["--noise", "var", "--covariates", "elevation,lat"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    shown = {words[0]: words[1] for words in map(str.split, printed.splitlines())}
    values = [float(shown[name]) for name in ("variance", "lengthscale", "shift")]
    assert values == pytest.approx(optimum.values, rel=5e-3)
    assert {"constant", "elevation", "lat"} < shown.keys()
