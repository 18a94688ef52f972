"""Faults and waiting, against a real server with one seat for computations."""

import http.client
import json
import math
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import httpx
import pytest

from tests.support import ENDLESS, TINY, alive, busy_worker, job_when, problem, serve, submit, wait_until

# Python runs this before any program, which lets a test hold up or break the start of workers.
GATE = """
import pathlib, sys, time
if "app.jobs.fork_server" in sys.orig_argv:
    while not (order := pathlib.Path(__file__).with_name("gate").read_text()):
        time.sleep(0.02)
    if order == "fail":
        import os
        os._exit(3)
"""


@pytest.fixture(scope="module")
def running():
    with serve(LOGDET_WORKERS=1, LOGDET_MAX_QUEUE=8) as server:
        yield server


@pytest.fixture
def single(running):
    wait_until(lambda: running.metric("workers_alive") == len(running.workers()) == 3)
    yield running
    for job in running.client.get("/v1/jobs").json()["jobs"]:
        running.client.delete(f"/v1/jobs/{job['id']}")
    wait_until(lambda: not running.metric("workers_busy"))
    assert "traceback" not in running.log().lower()


def ask(server, shift=0):
    """A request whose answer is the logarithm of 1 + shift."""
    return server.client.post("/v1/logdet", json=TINY | {"shift": shift})


@contextmanager
def endless_request(server):
    with closing(http.client.HTTPConnection("127.0.0.1", server.client.base_url.port, timeout=60)) as link:
        link.request("POST", "/v1/logdet", json.dumps(ENDLESS))
        yield link


def response_of(link):
    response = link.getresponse()
    return httpx.Response(response.status, headers=response.getheaders(), content=response.read())


def test_concurrent_requests_get_their_own_answers(single):
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(lambda k: ask(single, k).json()["shift"], range(100))) == list(range(100))


def test_a_request_is_retried_once_and_then_fails_with_the_cause(single):
    deaths = single.metric("worker_deaths_total")
    with endless_request(single) as link:
        busy_worker(single).kill()
        assert ask(single).json()["logdet"] == 0
        busy_worker(single).send_signal(signal.SIGSEGV)
        assert "Segmentation fault" in problem(response_of(link), 500, "worker_died")
    assert ask(single).json()["logdet"] == 0
    assert wait_until(lambda: single.metric("worker_deaths_total") == deaths + 2)


def test_a_job_is_retried_once_and_the_next_is_not_touched(single):
    doomed, following = submit(single.client, ENDLESS), submit(single.client, TINY)
    busy_worker(single).kill()
    second = busy_worker(single)
    assert job_when(single.client, following, "queued")
    second.kill()
    error = job_when(single.client, doomed, "failed")["error"]
    assert (error["status"], error["code"], "SIGKILL" in error["detail"]) == (500, "worker_died", True)
    assert job_when(single.client, following, "succeeded")["result"]["logdet"] == pytest.approx(math.log(2))


def test_a_retried_job_gives_the_answer_of_its_seed(single):
    request = ENDLESS | {"budget": 300}
    id = submit(single.client, request)
    job_when(single.client, id, lambda job: job["progress"]["phase"] == "probing")
    busy_worker(single).kill()
    job = job_when(single.client, id, "succeeded")
    again = single.client.post("/v1/logdet", json=request | {"seed": job["seed"]}).json()
    assert (job["result"]["seed"], job["result"]["logdet"]) == (job["seed"], again["logdet"])


def test_deaths_of_idle_workers_and_the_fork_server_touch_no_work(single):
    id = submit(single.client, ENDLESS)
    busy = busy_worker(single)
    others = [single.fork_server(), *(worker for worker in single.workers() if worker != busy)]
    for process in others:
        process.suspend()
    with ThreadPoolExecutor() as threads:
        # Handed to a worker that will die without ever taking it.
        response = threads.submit(ask, single)
        wait_until(lambda: single.metric("workers_busy") == 2)
        for process in others:
            process.kill()
    assert response.result().json()["logdet"] == 0
    assert alive(busy)
    assert job_when(single.client, id, "running")


def test_a_client_that_leaves_frees_its_worker(single):
    with endless_request(single):
        busy = busy_worker(single)
    wait_until(lambda: not busy.is_running())
    assert '"status": 499' in single.log()


def test_cancelling_frees_the_worker_and_keeps_the_estimate(single):
    id, waiting = submit(single.client, ENDLESS), submit(single.client, ENDLESS)
    job_when(single.client, id, lambda job: job["progress"]["estimate"])
    busy = busy_worker(single)
    assert single.client.post(f"/v1/jobs/{waiting}/cancel").json()["started_at"] is None
    job = single.client.post(f"/v1/jobs/{id}/cancel").json()
    assert job["status"] == "cancelled"
    assert job["progress"]["interval"][0] < job["progress"]["estimate"] < job["progress"]["interval"][1]
    wait_until(lambda: not busy.is_running())
    assert job_when(single.client, submit(single.client, TINY), "succeeded")


def test_a_time_limit_ends_a_job_with_its_best_estimate(single):
    result = job_when(single.client, submit(single.client, ENDLESS | {"time_limit": 0.3}), "succeeded")["result"]
    assert [warning["code"] for warning in result["warnings"]] == ["time_limit"]


def test_a_worker_that_cannot_stop_is_killed_at_its_time_limit(single):
    id = submit(single.client, ENDLESS | {"time_limit": 2})
    stuck = busy_worker(single)
    job_when(single.client, id, lambda job: job["progress"]["phase"] == "probing")
    stuck.suspend()
    result = job_when(single.client, id, "succeeded")["result"]
    assert [warning["code"] for warning in result["warnings"]] == ["time_limit"]
    assert wait_until(lambda: not stuck.is_running())


def test_a_long_job_holds_up_no_small_request_or_upload(single):
    id = submit(single.client, ENDLESS)
    job_when(single.client, id, "running")
    with endless_request(single):
        # It borrows the quick lane, overstays, and is sent back to wait.
        wait_until(lambda: single.metric("requests_waiting") == 1)
        assert ask(single).json()["logdet"] == 0
        assert single.client.post("/v1/datasets", files={"points": b"0.5\n1.5\n"}).status_code == 201
        assert single.metric("requests_waiting") == 1
    assert job_when(single.client, id, "running")


def test_a_full_queue(single):
    job_when(single.client, submit(single.client, ENDLESS), "running")
    keyed = {"headers": {"idempotency-key": "first"}}
    first = submit(single.client, TINY, **keyed)
    with ThreadPoolExecutor(6) as threads:
        responses = list(threads.map(lambda _: single.client.post("/v1/jobs", json=TINY), range(12)))
    assert sorted(response.status_code for response in responses) == [202] * 7 + [429] * 5
    refused = single.client.post("/v1/jobs", json=TINY)
    assert "LOGDET_MAX_QUEUE" in problem(refused, 429, "queue_full")
    assert 1 <= int(refused.headers["retry-after"]) <= 60
    assert submit(single.client, TINY, **keyed) == first
    assert ask(single).status_code == 200
    single.client.post(f"/v1/jobs/{first}/cancel")
    assert submit(single.client, TINY)


def test_warm_up_and_workers_that_cannot_start(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(GATE)
    gate = tmp_path / "gate"
    gate.write_text("")
    with (
        ThreadPoolExecutor() as threads,
        serve(wait_for="/healthz", PYTHONPATH=tmp_path, LOGDET_MAX_QUEUE=3) as server,
    ):
        waiting = [threads.submit(ask, server) for _ in range(3)]
        assert problem(server.client.get("/readyz"), 503, "warming_up")
        wait_until(lambda: server.metric("requests_waiting") == 3)
        assert "requests are waiting" in problem(ask(server), 429, "queue_full")

        gate.write_text("fail")
        for response in [*(request.result(60) for request in waiting), server.client.get("/readyz")]:
            assert "exited with status 3" in problem(response, 503, "workers_unavailable")

        gate.write_text("start")
        wait_until(lambda: server.client.get("/readyz").status_code == 200)
        assert ask(server).json()["logdet"] == 0

        gate.write_text("")
        for process in [server.fork_server(), *wait_until(lambda: len(server.workers()) == 4 and server.workers())]:
            process.kill()
        wait_until(lambda: server.client.get("/readyz").status_code == 503)
        fork_server = wait_until(server.fork_server)
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(60) == 0
        assert not alive(fork_server)
        assert "traceback" not in server.log().lower()
