"""Starting where a fork is unsafe, and where no cache can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ENDLESS, TINY, answer, job_when, serve, submit


def test_spawned_workers_compute_and_are_replaced():
    with serve(LOGDET_START_METHOD="spawn", LOGDET_WORKERS=1) as server:
        job_when(server.client, id := submit(server.client, ENDLESS), "running")
        assert all("worker" in worker.cmdline() for worker in server.workers())
        server.client.post(f"/v1/jobs/{id}/cancel")
        job_when(server.client, submit(server.client, TINY), "succeeded")
        assert answer(server.client, TINY)["converged"]


@pytest.fixture
def read_only(tmp_path):
    """Runs a compiled loop from a copy of the package. Files stand where caches would go, which stops root too."""
    shutil.copytree(
        Path(__file__).parents[2] / "app", tmp_path / "app", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in ("app/core/_native/__pycache__", "app/inputs/formats/__pycache__", "blocked"):
        (tmp_path / blocked).touch()
    script = (
        "import numpy, app.inputs.files; from app.core._native.elimination import postorder; "
        "print(postorder(numpy.array([-1])))"
    )

    def run(home):
        settings = {"XDG_CACHE_HOME": str(tmp_path / home), "NUMBA_CACHE_DIR": str(tmp_path / "blocked")}
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
        )
        assert done.stdout == "[0]\n", done.stderr
        return done.stderr

    return run


def test_with_nowhere_to_cache_it_warns_and_works(read_only):
    assert "Set NUMBA_CACHE_DIR" in read_only("blocked")


def test_the_users_cache_is_kept_apart_for_each_release(read_only, tmp_path):
    read_only("home")
    with (tmp_path / "app/core/_native/simd.py").open("a") as file:
        file.write("# Another release.\n")
    read_only("home")
    assert len({path.parents[1] for path in (tmp_path / "home").rglob("*postorder*.nbi")}) == 2
