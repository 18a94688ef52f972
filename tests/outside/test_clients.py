"""The clients in other languages, against a real server that needs a key."""

import math
import os
import subprocess
from pathlib import Path

import pytest

from tests.oracles import dense_logdet, kernel_matrix

FOLDER = Path(__file__).parents[2] / "openapi" / "clients"
COMMANDS = {
    "curl": ["bash", "client.sh"],
    "TypeScript": ["node", "build/client.js"],
    "R": ["Rscript", "client.R"],
    "Octave": ["octave-cli", "--quiet", "client.m"],
}


@pytest.mark.parametrize("language", COMMANDS)
def test_points_a_matrix_a_job_and_an_error(locked, tmp_path, language):
    (file := tmp_path / "it's a matrix.mtx").write_text(
        "%%MatrixMarket matrix array real symmetric\n2 2\n2\n1\n2\n"
    )
    environment = os.environ | {"LOGDET_URL": locked.url, "LOGDET_API_KEY": "key", "no_proxy": "127.0.0.1"}
    done = subprocess.run(
        [*COMMANDS[language], file], cwd=FOLDER, env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    printed = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    points = dense_logdet(
        kernel_matrix({"type": "rbf", "lengthscale": 0.7}, [[0, 0], [0.123456, 1], [2, 0.5]]), 2e-5
    )
    assert [float(printed[name]) for name in ("points", "matrix", "job")] == pytest.approx(
        [points, math.log(8), points], rel=1e-12
    )
    assert printed["error"].startswith("not_positive_definite")
