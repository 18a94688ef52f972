"""The package as a user installs it: in a clean environment, away from the checkout."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import TINY, answer, serve

ROOT = Path(__file__).parents[2]

LOOPS = Path("app/core/_native")


def lend_compiled_loops(environment):
    """This spares a minute of compiling. Numba's cache goes by a source's folder and its time of change."""
    (installed,) = environment.glob(f"lib/*/site-packages/{LOOPS}")
    for source in (ROOT / LOOPS).glob("*.py"):
        shutil.copystat(source, installed / source.name)
    subprocess.run([environment / "bin/python", "-c", "import app.core"], check=True)
    for empty in installed.glob("__pycache__/*/_native_*"):
        for filled in (ROOT / LOOPS / "__pycache__" / empty.parent.name).glob("_native_*"):
            shutil.copytree(filled, empty, dirs_exist_ok=True)


def test_it_serves_the_page_and_answers(tmp_path, monkeypatch):
    """Set INSTALL_FROM to a git+file:// URL to try that in place of a wheel, with the loops compiled afresh."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if not (package := os.environ.get("INSTALL_FROM")):
        shutil.copytree(ROOT / "app", "source/app", ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, "source")
        subprocess.run([*pip, "wheel", "--no-deps", "./source"], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "clean"], check=True)
    install = ["--python", "clean", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", package]
    subprocess.run([*pip, *install], check=True)
    if isinstance(package, Path):
        lend_compiled_loops(tmp_path / "clean")

    with serve(command=(tmp_path / "clean/bin/logdet", "serve")) as server:
        assert str(tmp_path) in server.fork_server().cmdline()[0]
        assert "<form" in server.client.get("/").text
        for file in (ROOT / "app" / "web").iterdir():
            assert server.client.get(f"/static/{file.name}").content == file.read_bytes()
        assert answer(server.client, TINY)["logdet"] == pytest.approx(math.log(2))
