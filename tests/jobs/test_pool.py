"""Faults, against real servers and their real worker processes."""

import http.client
import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import httpx
import psutil
import pytest

from tests.support import problem, serve, wait_until

# Hours of work, unless it is stopped.
ENDLESS = {
    "kernel": {"type": "rbf"},
    "points": list(range(20_000)),
    "shift": 1,
    "method": "slq",
    "budget": 10**7,
}
# Python runs this before any program, which lets a test hold up or break the start of workers.
GATE = """
import pathlib, sys, time
if "app.jobs.worker" in sys.orig_argv:
    while not (order := pathlib.Path(__file__).with_name("gate").read_text()):
        time.sleep(0.02)
    if order == "fail":
        import os
        os._exit(3)
"""


@pytest.fixture(scope="module")
def pair():
    with serve(LOGDET_WORKERS=2) as server:
        yield server


def ask(server, shift=0):
    """A request whose answer is the logarithm of 1 + shift."""
    return server.client.post("/v1/logdet", json={"matrix": {"format": "dense", "data": [[1]]}, "shift": shift})


def wait_for_warm(server, count):
    def warm():
        return sum(f"Worker {worker.pid} is ready" in server.log() for worker in server.workers()) == count

    wait_until(warm)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def endless_request(server):
    """Its connection, and the worker that is computing it."""
    before = {worker: worker.cpu_times().user for worker in server.workers()}
    with closing(http.client.HTTPConnection("127.0.0.1", server.client.base_url.port, timeout=60)) as link:
        link.request("POST", "/v1/logdet", json.dumps(ENDLESS))
        (busy,) = wait_until(lambda: [w for w, spent in before.items() if w.cpu_times().user > spent + 0.2])
        yield link, busy


def response_of(link):
    response = link.getresponse()
    return httpx.Response(response.status, headers=response.getheaders(), content=response.read())


def test_concurrent_requests_get_their_own_answers(pair):
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(lambda k: ask(pair, k).json()["shift"], range(100))) == list(range(100))


def test_a_busy_workers_death_fails_only_its_request(pair):
    wait_for_warm(pair, 2)
    with endless_request(pair) as (link, busy):
        (other,) = set(pair.workers()) - {busy}
        assert ask(pair).json()["logdet"] == 0
        busy.kill()
        assert "SIGKILL" in problem(response_of(link), 500, "worker_died")
    assert pair.client.get("/readyz").status_code == 200
    assert ask(pair).json()["logdet"] == 0
    wait_for_warm(pair, 2)
    assert other in pair.workers()


def test_idle_workers_deaths_fail_nothing(pair):
    wait_for_warm(pair, 2)
    workers = pair.workers()
    for worker in workers:
        worker.suspend()
    with ThreadPoolExecutor() as threads:
        # Handed to a worker that will die without ever taking it.
        response = threads.submit(ask, pair)
        with pytest.raises(TimeoutError):
            response.result(0.2)
        for worker in workers:
            worker.kill()
    assert response.result().json()["logdet"] == 0


def test_a_client_that_leaves_frees_its_worker(pair):
    wait_for_warm(pair, 2)
    with endless_request(pair) as (_, busy):
        pass
    wait_until(lambda: not busy.is_running())
    wait_for_warm(pair, 2)
    assert "its client has gone" in pair.log()
    assert "Traceback" not in pair.log()


def test_sigterm_answers_the_running_request_and_leaves_nothing():
    with serve(LOGDET_WORKERS=1) as server, endless_request(server) as (link, busy):
        server.process.terminate()
        assert "again" in problem(response_of(link), 503, "shutting_down")
        assert server.process.wait(60) == 0
        assert not alive(busy)
        assert "Traceback" not in server.log()


def test_no_worker_outlives_a_killed_server():
    with serve(LOGDET_WORKERS=1) as server, endless_request(server) as (_, busy):
        server.process.kill()
        assert wait_until(lambda: not alive(busy))


def test_warm_up_and_workers_that_cannot_start(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(GATE)
    gate = tmp_path / "gate"
    gate.write_text("")
    with (
        ThreadPoolExecutor() as threads,
        serve(wait_for="/healthz", PYTHONPATH=tmp_path, LOGDET_WORKERS=2) as server,
    ):
        waiting = [threads.submit(ask, server) for _ in range(3)]
        assert problem(server.client.get("/readyz"), 503, "warming_up")
        assert len(wait_until(server.workers)) == 1, "one worker compiles before the others start"
        assert not any(request.done() for request in waiting)

        gate.write_text("fail")
        for response in [*(request.result(60) for request in waiting), server.client.get("/readyz")]:
            assert "exited with status 3" in problem(response, 503, "workers_unavailable")

        gate.write_text("start")
        wait_until(lambda: server.client.get("/readyz").status_code == 200)
        assert ask(server).json()["logdet"] == 0


def test_ctrl_c_during_warm_up():
    with serve(wait_for="/healthz") as server:
        workers = wait_until(server.workers)
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(60) == 0
        assert not any(map(alive, workers))
        assert "Traceback" not in server.log()
