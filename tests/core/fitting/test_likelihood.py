import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from examples.fit_gp import fit
from tests.inputs.writers import saved
from tests.oracles import covers, derivatives
from tests.support import codes, job_when, problem, store, submit

URL = "/v1/gp/likelihood"
RNG = np.random.default_rng(0)
POINTS = RNG.random((600, 2)) * 4
POINTS[:50] = POINTS[50:100]
Y = np.sin(2 * POINTS.sum(axis=1)) + 0.3 * RNG.standard_normal(600)
KERNEL = {"type": "matern", "lengthscale": [0.6, 1.1], "variance": 1.7}
REQUEST = {"points": POINTS.tolist(), "y": Y.tolist(), "kernel": KERNEL, "shift": 0.1, "seed": 1}
CSV = saved(np.savetxt, np.column_stack([Y, POINTS]), delimiter=",", header="Price,lon,lat", comments="")
VECCHIA = {"strategy": "vecchia", "rank": 16, "neighbours": 15}


def post(client, **fields):
    response = client.post(URL, json=REQUEST | fields)
    assert response.status_code == 200, response.text
    return response.json()


def peer(y=Y):
    """scikit-learn's likelihood, and its gradient in the order and units of ours."""
    kernel = WhiteKernel(0.1) + ConstantKernel(1.7) * Matern([0.6, 1.1], nu=1.5)
    model = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(POINTS, y)
    value, slopes = model.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    return value, slopes / np.exp(kernel.theta)


def test_it_agrees_with_scikit_learn(client):
    (value, slopes), result = peer(), post(client, gradient=True)
    assert result["log_likelihood"] == pytest.approx(value, abs=1e-8)
    assert derivatives(result)[0] == pytest.approx(slopes, rel=1e-8)
    assert result["logdet"] + result["quadratic_form"] + 600 * np.log(2 * np.pi) == pytest.approx(-2 * value)
    assert post(client, plan=result["plan"])["log_likelihood"] == result["log_likelihood"]


@pytest.mark.parametrize("scale", [0, 1, 1e5])
@pytest.mark.parametrize("fields", [{"plan": VECCHIA}, {"method": "log-det-ective"}, {"rtol": 1e-6}])
def test_estimates_cover_it(client, fields, scale):
    (value, slopes), result = peer(scale * Y), post(client, y=(scale * Y).tolist(), gradient=True, **fields)
    values, errors = derivatives(result)
    assert covers(result, value, 1e-12 * abs(value))
    assert result["converged"]
    assert (np.abs(values - slopes) <= 4 * errors + 1e-8 * np.abs(slopes)).all()


def test_a_solve_that_is_cut_short_is_counted_in_the_interval(client):
    # Neighbours that are near in one column only make a poor preconditioner.
    y, plan = 100 * Y, VECCHIA | {"probes": 4, "kernel": {"type": "rbf", "lengthscale": [1e-3, 1e3]}}
    result, truth = post(client, y=y.tolist(), plan=plan, budget=33), peer(y)[0]
    # With y = 0 the interval is the log-determinant's alone. The solve's error must be far outside that.
    without = np.ptp(post(client, y=[0] * 600, plan=plan, budget=33)["interval"])
    assert 10 * without < abs(result["log_likelihood"] - truth)
    assert covers(result, truth)
    assert ("solve_unfinished" in codes(result), result["diagnostics"]["matvecs"] <= 33) == (True, True)


def test_a_tolerance_is_relative_to_the_likelihood(client):
    result = post(client, plan={"strategy": "vecchia"}, rtol=1e-3)
    assert max(abs(end - result["log_likelihood"]) for end in result["interval"]) <= 1e-3 * abs(
        result["log_likelihood"]
    )


def test_a_held_plan_is_smooth_and_its_gradient_is_the_slope(client):
    first = post(client, plan=VECCHIA, gradient=True)
    steps = np.linspace(-0.05, 0.05, 11)
    kernels = [KERNEL | {"lengthscale": [0.6 + step, 1.1]} for step in steps]

    def roughness(plan):
        values = [
            post(client, kernel=kernel, plan=plan, seed=None if "seed" in plan else 1)["log_likelihood"]
            for kernel in kernels
        ]
        curve = np.polynomial.Polynomial.fit(steps, values, 6)
        return np.abs(curve(steps) - values).max(), curve.deriv()(0)

    rough, slope = roughness(first["plan"])
    assert rough < 1e-4 < roughness(VECCHIA)[0]
    expected = first["gradient"]["lengthscale"][0]
    assert slope == pytest.approx(expected["value"], abs=3 * expected["std_error"])


def test_y_as_a_column_of_a_file_a_dataset_and_a_job(client):
    expected, form = pytest.approx(peer()[0]), {"kernel": json.dumps(KERNEL), "shift": 0.1}
    for fields in (
        {"y": "price"},
        {"y": "0"},
        {"y": "Price", "columns": "lon,lat"},
        {"y": str(Y.tolist()), "columns": "1,2"},
    ):
        result = client.post(URL, files={"points": CSV}, data=form | fields).json()
        assert (result["log_likelihood"], [c["name"] for c in result["input"]["columns"]]) == (
            expected,
            ["lon", "lat"],
        )
    points = store(client, "points", CSV)
    for fields in ({"y": ["price"]}, {"y": 0}, {"columns": ["lon", "lat"]}):
        assert post(client, points=points, **fields)["log_likelihood"] == expected
    job = job_when(client, submit(client, REQUEST), "succeeded")
    assert (job["kind"], job["result"]["log_likelihood"], job["progress"]["estimate"]) == (
        "likelihood",
        expected,
        expected,
    )
    gap = client.post(URL, files={"points": CSV + b"NA,1,1\n"}, data=form | {"y": "price", "drop_incomplete": 1})
    assert gap.json()["log_likelihood"] == expected
    assert "'lon'" in problem(
        client.post(URL, json=REQUEST | {"points": points, "y": "cost"}), 422, "unknown_column"
    )


@pytest.mark.parametrize(
    ("fields", "code", "expected"),
    [
        ({"y": [1, 2]}, "length_mismatch", "600 points"),
        ({"y": "price"}, "invalid_request", "dataset"),
        ({"y": [1e200] * 600}, "out_of_range", "`y[0]`"),
        ({"y": [None] * 600}, "invalid_request", "`y[0]` is null"),
        ({"points": None}, "invalid_request", "`points` is missing"),
        ({"shift": 0}, "not_positive_definite", "coincide"),
    ],
)
def test_refusals(client, fields, code, expected):
    assert expected in problem(client.post(URL, json=REQUEST | fields), 422, code)


def test_the_example_ends_at_scikit_learns_optimum(server, tmp_path):
    y = (Y - Y.mean()) / Y.std()
    model = GaussianProcessRegressor(ConstantKernel() * Matern(nu=1.5) + WhiteKernel(), alpha=0).fit(POINTS, y)
    found = fit(server.client, np.column_stack([POINTS, y]), {"type": "matern"}, plan={"strategy": "vecchia"})
    reached = model.log_marginal_likelihood(np.log([found[key] for key in ("variance", "lengthscale", "noise")]))
    assert model.log_marginal_likelihood_value_ - reached < 0.5

    (file := tmp_path / "sites.csv").write_bytes(CSV)
    script = Path(__file__).parents[3] / "examples" / "fit_gp.py"
    command = [sys.executable, script, file, "--columns", "lon,lat", "--y", "Price", "--url", server.url]
    printed = dict(line.split(": ", 1) for line in subprocess.check_output(command, text=True).splitlines())
    assert float(printed["log_likelihood"]) == pytest.approx(model.log_marginal_likelihood_value_, abs=0.05)


def test_the_time_limits_message_agrees_with_the_interval(client):
    points, y = np.random.default_rng(0).standard_normal((2, 20_000, 4))
    body = {"points": points.tolist(), "y": y[:, 0].tolist(), "kernel": {"type": "rbf"}, "shift": 1e-3}
    result = client.post("/v1/gp/likelihood", json=body | {"time_limit": 1e-3}).json()
    (message,) = (warning["message"] for warning in result["warnings"] if warning["code"] == "time_limit")
    margin = np.abs(np.subtract(result["interval"], result["log_likelihood"])).max()
    assert f"good to {margin:.3g}. `quadratic_form` is unfinished" in message
