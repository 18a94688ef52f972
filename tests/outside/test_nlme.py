"""Fits against R's nlme::gls, and the manual's worked example as it is written."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.model_oracle import simulated
from tests.test_readme import blocks

GLS = """
sites <- read.csv("sites.csv")
model <- nlme::gls(temperature ~ elevation, sites, method = commandArgs(TRUE),
                   correlation = nlme::corExp(c(2, 0.2), ~ lon + lat, nugget = TRUE))
shape <- coef(model$modelStruct$corStruct, unconstrained = FALSE)
cat(sprintf("%.12g", c(logLik(model), model$sigma^2 * (1 - shape[2]), shape[1], model$sigma^2 * shape[2],
                       coef(model), sqrt(diag(vcov(model))))))
"""
N = 250


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("sites")
    places, elevation = rng.uniform([0, 40], [15, 52], (N, 2)), rng.exponential(400, N)
    field = simulated(rng, {"type": "matern", "nu": 0.5, "lengthscale": 2.0}, places, 0.3)
    table = np.column_stack([places, elevation, 15 - 0.0065 * elevation + field])
    np.savetxt(folder / "sites.csv", table, "%.4f", ",", header="lon,lat,elevation,temperature", comments="")
    return folder


def run(folder, *command):
    environment = os.environ | {"no_proxy": "127.0.0.1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("plan", ["exact", "vecchia"])
@pytest.mark.parametrize("method", ["ML", "REML"])
def test_an_exponential_correlation_with_a_nugget(client, folder, method, plan):
    (folder / "gls.R").write_text(GLS)
    likelihood, *rest = map(float, run(folder, "Rscript", "gls.R", method).split())
    fields = {"columns": "lon,lat", "y": "temperature", "covariates": "elevation", "reml": method == "REML"}
    fields |= {"kernel": '{"type": "matern", "nu": 0.5}', "plan": json.dumps({"strategy": plan, "seed": 0})}
    found = client.post("/v1/gp/fit", files={"points": (folder / "sites.csv").read_bytes()}, data=fields).json()
    assert found["converged"]
    assert found["interval"][0] - 0.01 < likelihood < found["interval"][1] + 0.01
    for parameter, value in zip(found["parameters"], rest[:3], strict=True):
        assert abs(parameter["value"] - value) < parameter["numerical_error"] + 1e-3 * parameter["std_error"]
    # Under ML, nlme scales the coefficients' covariance by n / (n − p).
    scale = (N / (N - 2)) ** 0.5 if method == "ML" else 1
    for coefficient, value, error in zip(found["coefficients"], rest[3:5], rest[5:], strict=True):
        assert coefficient["value"] == pytest.approx(value, abs=0.01 * error)
        assert coefficient["std_error"] * scale == pytest.approx(error, rel=1e-3 if plan == "exact" else 0.02)


def test_the_worked_example(server, folder):
    manual = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text()
    manual = manual.replace("http://localhost:8000", server.url).replace("localhost:8000", server.url)
    by_curl = json.loads(run(folder, "bash", "-ec", blocks("sh", manual)[0]))
    (folder / "example.R").write_text(blocks("r", manual)[0])
    printed = run(folder, "Rscript", "example.R")
    from_r = {words[1]: float(words[2]) for words in map(str.split, printed.splitlines()) if words[0].isdigit()}
    estimates = {each["name"]: each["value"] for each in by_curl["parameters"] + by_curl["coefficients"]}
    assert by_curl["converged"]
    assert from_r == pytest.approx(estimates, rel=1e-4)
    assert estimates["elevation"] == pytest.approx(-0.0065, abs=3 * by_curl["coefficients"][1]["std_error"])
