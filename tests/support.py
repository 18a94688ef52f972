"""Runs the real service on loopback, for tests and benchmarks."""

import io
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np
import psutil
import scipy.sparse

# With a cold Numba cache, the first start compiles every hot loop.
START_SECONDS = 600

# Minutes of probing, unless it is stopped.
ENDLESS = {"kernel": {"type": "rbf"}, "points": list(range(50_000)), "shift": 1, "method": "slq", "budget": 49_000}
# Its answer is log 2.
TINY = {"matrix": {"format": "dense", "data": [[1]]}, "shift": 1}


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
        """Its living children but the fork server, which alone leads a session."""
        return [child for child in self._children() if _session(child) not in (None, child.pid)]

    def fork_server(self):
        return next((child for child in self._children() if _session(child) == child.pid), None)

    def _children(self):
        return filter(alive, psutil.Process(self.pid).children())

    def metric(self, name):
        """The value on the line of /metrics that begins so, or 0."""
        lines = self.client.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"logdet_{name}"))

    def log(self):
        return self.log_path.read_text(errors="replace")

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


def _session(process):
    with suppress(ProcessLookupError):
        return os.getsid(process.pid)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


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
    assert body.keys() - {"choices"} == {"type", "title", "status", "code", "detail"}
    assert (body["status"], body["code"]) == (status, code), body
    return body["detail"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def serve(*, command=("logdet", "serve"), wait_for="/readyz", port=0, **env):
    """Start the service with these extra environment variables, as in `serve(LOGDET_WORKERS=1)`."""
    port = port or free_port()
    url = f"http://127.0.0.1:{port}"
    program, *arguments = command
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("LOGDET_")}
    with (
        tempfile.NamedTemporaryFile(suffix=".log") as log,
        tempfile.TemporaryDirectory() as home,
        httpx.Client(base_url=url, timeout=START_SECONDS, trust_env=False) as client,
        subprocess.Popen(
            [Path(sys.executable).parent / program, *arguments, "--port", str(port)],
            env=inherited | {"XDG_DATA_HOME": home} | {name: str(value) for name, value in env.items()},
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


def submit(client, body, **options):
    """The id of a new job."""
    response = client.post("/v1/jobs", json=body, **options)
    assert response.status_code == 202, response.text
    return response.json()["id"]


def job_when(client, id, condition):
    """The job, once it has this status or passes this test."""

    def reached():
        job = client.get(f"/v1/jobs/{id}").json()
        if condition(job) if callable(condition) else job["status"] == condition:
            return job
        assert job["finished_at"] is None, job
        return None

    return wait_until(reached)


def as_file(array):
    """The bytes of an .npy file, or for a sparse matrix of an .npz."""
    file = io.BytesIO()
    if scipy.sparse.issparse(array):
        scipy.sparse.save_npz(file, array, compressed=False)
    else:
        np.save(file, array)
    return file.getvalue()


def store(client, name, content, **fields):
    """The reference to a new dataset."""
    response = client.post("/v1/datasets", files={name: content}, data=fields)
    assert response.status_code == 201, response.text
    return {"dataset": response.json()["id"]}


def busy_worker(server):
    """The one worker that is computing."""

    def computing():
        before = {worker: _cpu_seconds(worker) for worker in server.workers()}
        time.sleep(0.1)
        busy = [worker for worker, spent in before.items() if _cpu_seconds(worker) > spent + 0.02]
        return busy[0] if len(busy) == 1 else None

    return wait_until(computing)


def _cpu_seconds(process):
    with suppress(psutil.NoSuchProcess):
        return sum(process.cpu_times()[:2])
    return 0
