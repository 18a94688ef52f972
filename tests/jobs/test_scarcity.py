"""A server that is short of disk and memory, and keeps things for a moment only."""

import math
import resource
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from tests.inputs.writers import saved
from tests.support import ENDLESS, TINY, answer, job_when, problem, serve, store, submit, wait_until

RBF = {"kernel": {"type": "rbf"}, "shift": 1}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="module")
def running(data):
    settings = {"WORKERS": 2, "MAX_STORED_BYTES": 10**6, "TOTAL_MEMORY_BYTES": 250 * 10**6}
    settings |= {"DATASET_EXPIRY_SECONDS": 3, "JOB_EXPIRY_SECONDS": 3, "DATA_DIR": data}
    with serve(**{f"LOGDET_{name}": value for name, value in settings.items()}) as server:
        yield server


@pytest.fixture
def scarce(running):
    yield running
    for kind in ("jobs", "datasets"):
        for item in running.client.get(f"/v1/{kind}").json()[kind]:
            running.client.delete(f"/v1/{kind}/{item['id']}")
    assert running.metric("stored_bytes") == 0


def line(n):
    return saved(np.save, np.arange(n) + 0.5)


@contextmanager
def full_disk(*processes):
    """No file of these processes can grow past a few bytes."""
    before = processes[0].rlimit(resource.RLIMIT_FSIZE)
    for process in processes:
        process.rlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        yield
    finally:
        for process in processes:
            if process.is_running():
                process.rlimit(resource.RLIMIT_FSIZE, before)


def test_the_quota(scarce, data):
    client = scarce.client
    first = store(client, "points", line(80_000))
    assert store(client, "points", line(80_000)) == first
    for size in (80_001, 200_000):
        refused = client.post("/v1/datasets", files={"points": line(size)})
        assert "LOGDET_MAX_STORED_BYTES" in problem(refused, 413, "quota_exceeded")
    problem(client.post("/v1/jobs", files={"matrix": line(80_000)}), 413, "quota_exceeded")
    assert not any((data / "incoming").iterdir())
    client.delete(f"/v1/datasets/{first['dataset']}")
    assert store(client, "points", line(80_001))


def test_what_expires_is_not_what_a_job_needs(scarce):
    client = scarce.client
    needed = store(client, "points", line(50_000))
    job = submit(client, ENDLESS | {"points": needed})
    job_when(client, job, lambda job: job["progress"]["matvecs"])
    idle, finished = store(client, "points", line(5)), submit(client, TINY)
    wait_until(lambda: client.get(f"/v1/datasets/{idle['dataset']}").status_code == 404)
    wait_until(lambda: client.get(f"/v1/jobs/{finished}").status_code == 404)
    assert "1 unfinished job" in problem(client.delete(f"/v1/datasets/{needed['dataset']}"), 409, "dataset_in_use")
    client.post(f"/v1/jobs/{job}/cancel")
    assert client.delete(f"/v1/datasets/{needed['dataset']}").status_code == 204


def test_work_waits_for_memory_and_small_work_does_not(scarce):
    client = scarce.client
    first = submit(client, ENDLESS)
    job_when(client, first, lambda job: job["progress"]["matvecs"])
    second = submit(client, ENDLESS)
    job_when(client, second, lambda job: job["status"] == "queued" and job["started_at"])
    assert job_when(client, submit(client, TINY), "succeeded")
    assert 0 < scarce.metric("memory_reserved_bytes") <= 250e6
    assert job_when(client, second, "queued")["progress"]["matvecs"] == 0
    client.post(f"/v1/jobs/{first}/cancel")
    assert job_when(client, second, lambda job: job["progress"]["matvecs"])


def test_a_full_disk_is_a_clear_error_and_damages_nothing(scarce, data):
    client = scarce.client
    wait_until(lambda: len(scarce.workers()) == 4)
    points = store(client, "points", line(50))
    expected = answer(client, RBF, points=points)["logdet"]
    ending = submit(client, ENDLESS | {"time_limit": 1})
    with full_disk(psutil.Process(scarce.pid), *scarce.workers()):
        text = "\n".join(f"{k}.5" for k in range(150)).encode()
        for response in (client.post("/v1/jobs", json=TINY), client.post("/v1/datasets", files={"points": text})):
            assert "LOGDET_DATA_DIR" in problem(response, 503, "storage_failed")
        assert answer(client, RBF, points=points)["logdet"] == expected
        assert job_when(client, ending, "succeeded"), "a result that cannot be stored is still served"
    assert [job["id"] for job in client.get("/v1/jobs").json()["jobs"]] == [ending]
    assert not any((data / "incoming").iterdir())
    assert job_when(client, submit(client, TINY), "succeeded")["result"]["logdet"] == pytest.approx(math.log(2))
    assert wait_until(lambda: client.get(f"/v1/jobs/{ending}").status_code == 404), "it was stored, and expired"
