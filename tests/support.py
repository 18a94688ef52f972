"""Runs the real service on loopback, for tests and benchmarks."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

# With a cold Numba cache, the first start compiles every hot loop.
START_SECONDS = 600


@dataclass(frozen=True)
class Server:
    url: str
    process: subprocess.Popen
    client: httpx.Client
    log_path: Path

    @property
    def pid(self):
        return self.process.pid

    def workers(self):
        return psutil.Process(self.pid).children()

    def log(self):
        """What the server has printed, less the polling that would bury it."""
        lines = self.log_path.read_text(errors="replace").splitlines(keepends=True)
        return "".join(line for line in lines if "GET /readyz" not in line)

    def wait_for(self, path):
        """Wait until this route answers 200; fail at once if it never will."""

        def answers():
            if self.process.poll() is not None:
                raise RuntimeError(f"The server exited:\n{self.log()}")
            try:
                response = self.client.get(path)
            except httpx.TransportError:
                return False
            if response.json().get("code") == "workers_unavailable":
                raise RuntimeError(f"The workers cannot start:\n{self.log()}")
            return response.status_code == 200

        wait_until(answers, START_SECONDS)


def wait_until(condition, seconds=60):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition.__name__} was still false after {seconds} seconds")
        time.sleep(0.02)
    return value


def problem(response, status, code):
    """Check that a response is this problem, and return its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert body.keys() == {"type", "title", "status", "code", "detail"}
    assert (body["status"], body["code"]) == (status, code), body
    return body["detail"]


@contextmanager
def serve(*, command=("logdet", "serve"), wait_for="/readyz", **env):
    """Start the service with these extra environment variables, as in `serve(LOGDET_WORKERS=1)`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    program, *arguments = command
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("LOGDET_")}
    with (
        tempfile.NamedTemporaryFile(suffix=".log") as log,
        httpx.Client(base_url=url, timeout=START_SECONDS, trust_env=False) as client,
        subprocess.Popen(
            [Path(sys.executable).with_name(program), *arguments, "--port", str(port)],
            env=inherited | {name: str(value) for name, value in env.items()},
            stdout=log,
            stderr=log,
        ) as process,
    ):
        try:
            server = Server(url, process, client, Path(log.name))
            server.wait_for(wait_for)
            yield server
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def answer(client, body, **fields):
    """The result for a JSON request that must succeed."""
    response = client.post("/v1/logdet", json=body | fields)
    assert response.status_code == 200, response.text
    return response.json()


def codes(result):
    return [warning["code"] for warning in result["warnings"]]
