"""The README's examples run as written, and give what it shows."""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.oracles import covers, dense_logdet, grid_laplacian, kernel_matrix

README = (Path(__file__).parents[1] / "README.md").read_text()


def blocks(language, text=README):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def assert_shown(shown, actual):
    """The README leaves out some fields, and rounds the rest."""
    if isinstance(shown, dict):
        for name, value in shown.items():
            assert_shown(value, actual[name])
    elif isinstance(shown, list):
        for pair in zip(shown, actual, strict=True):
            assert_shown(*pair)
    else:
        assert actual == (pytest.approx(shown, rel=5e-3) if isinstance(shown, float) else shown)


def test_the_curl_examples(server, tmp_path):
    commands = [block.replace("localhost:8000", server.url) for block in blocks("sh") if "curl" in block]
    first, matrix, fit = (
        json.loads(subprocess.run(["bash", "-ec", command], cwd=tmp_path, capture_output=True, check=True).stdout)
        for command in commands
    )
    assert_shown(json.loads(blocks("json")[0]), first)
    kernel = {"type": "matern", "nu": 2.5}
    assert covers(first, dense_logdet(kernel_matrix(kernel, np.arange(2001) / 100), 0.01))
    assert (matrix["logdet"], matrix["diagnostics"]["strategy"]) == (pytest.approx(np.log(100_001)), "exact")
    assert matrix["gradient"]["shift"]["value"] == pytest.approx(100_000 * 100_002 / 6)
    assert fit["converged"]
    assert fit["shift"] == pytest.approx(1 / 12, rel=0.15)


def test_the_python_example(capsys):
    (example,) = blocks("python", (Path(__file__).parents[1] / "docs" / "clients.md").read_text())
    names = {}
    exec(example, names)
    result = names["result"]
    assert str(result.logdet) in capsys.readouterr().out
    H, y = kernel_matrix({"type": "matern", "lengthscale": 0.2}, names["points"]), names["y"]
    truth = dense_logdet(H, 0.05)
    assert (result.logdet, names["results"][1].logdet) == pytest.approx((truth, truth), rel=2e-3)
    form = y @ np.linalg.solve(H + 0.05 * np.eye(len(y)), y)
    assert names["here"].log_likelihood == pytest.approx(-(truth + form + len(y) * np.log(2 * np.pi)) / 2)
    assert names["best"].shift == pytest.approx(0.01, abs=4 * names["best"].parameters[-1].std_error)
    W = names["neighbours"] / names["neighbours"].sum(axis=1, keepdims=True)
    assert names["terms"][1].logdet == pytest.approx(np.linalg.slogdet(np.eye(100) - 0.9 * W)[1])


def test_the_make_targets_and_linked_pages_exist():
    root = Path(__file__).parents[1]
    targets = set(re.findall(r"^make (\w+)", README, re.MULTILINE))
    assert targets == {"run", "test"} <= set(re.findall(r"^(\w+):", (root / "Makefile").read_text(), re.MULTILINE))
    for page in (root / "README.md", *root.glob("docs/*.md")):
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


def test_the_example_that_fits_a_range(server, capsys, monkeypatch):
    manual = (Path(__file__).parents[1] / "docs" / "precision.md").read_text()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    exec(blocks("python", manual)[0].replace("http://localhost:8000", server.url), names := {})
    assert f"It prints `{capsys.readouterr().out.strip()}`." in manual
    # The likelihood in closed form, from the lattice's eigenvalues, is stationary there.
    shifted, tau, kappa = names["kappa"] ** 2 + grid_laplacian((100, 100))[1], names["tau"], names["kappa"]
    white = (kappa**2 * names["C"] + names["G"]) @ names["x"]
    assert (tau * white @ white, tau * white @ names["x"]) == pytest.approx((100**2, np.sum(1 / shifted)), rel=1e-4)
