"""What was accepted outlives the server."""

import http.client
import json
import math
import sqlite3
from contextlib import closing

import pytest

from app.errors import ServiceError
from app.jobs import folder
from app.jobs.records import Records
from tests.support import ENDLESS, TINY, alive, answer, job_when, serve, store, submit, wait_until

SPREAD = "\n".join(str(k / 10) for k in range(600)).encode()
RANDOM = {"kernel": {"type": "rbf"}, "shift": 0.1, "budget": 40}


def test_jobs_and_datasets_survive_kill_9_and_sigterm(tmp_path):
    settings = {"LOGDET_DATA_DIR": tmp_path, "LOGDET_WORKERS": 1}
    with serve(**settings) as server:
        client, points = server.client, store(server.client, "points", SPREAD)
        finished = job_when(client, submit(client, TINY), "succeeded")
        long = submit(client, ENDLESS)
        queued = [
            client.post("/v1/jobs", json=RANDOM | {"points": points}, headers={"idempotency-key": "k"}).json(),
            client.post("/v1/jobs", files={"points": SPREAD}, data=RANDOM | {"kernel": '{"type": "rbf"}'}).json(),
        ]
        job_when(client, long, lambda job: job["progress"]["matvecs"])
        processes = [server.fork_server(), *server.workers()]
        server.process.kill()
        wait_until(lambda: not any(map(alive, processes)))

    with serve(**settings) as server, closing(http.client.HTTPConnection(server.url[7:], timeout=60)) as direct:
        client = server.client
        assert client.get(f"/v1/jobs/{finished['id']}").json() == finished
        assert client.delete(f"/v1/datasets/{points['dataset']}").status_code == 409
        job_when(client, long, "running")
        direct.request("POST", "/v1/logdet", json.dumps(ENDLESS))
        wait_until(lambda: server.metric("requests_waiting"))
        processes = [server.fork_server(), *server.workers()]
        with client.stream("GET", f"/v1/jobs/{long}/events") as events:
            server.process.terminate()
            assert events.read().startswith(b"data: "), "the stream ends in good order"
        assert json.load(direct.getresponse())["code"] == "shutting_down"
        assert server.process.wait(60) == 0
        assert not any(map(alive, processes))

    with closing(sqlite3.connect(tmp_path / "jobs.sqlite3")) as database, database:
        assert database.execute("SELECT status, crashes FROM jobs WHERE id = ?", [long]).fetchone() == ("queued", 1)
        database.execute("UPDATE jobs SET status = 'running', crashes = 4 WHERE id = ?", [long])

    with serve(**settings) as server:
        client = server.client
        assert job_when(client, long, "failed")["error"]["code"] == "server_died"
        for job in queued:
            expected = answer(client, RANDOM, points=points, seed=job["seed"])["logdet"]
            assert job_when(client, job["id"], "succeeded")["result"]["logdet"] == expected
        assert submit(client, RANDOM | {"points": points}, headers={"idempotency-key": "k"}) == queued[0]["id"]
        assert finished["result"]["logdet"] == pytest.approx(math.log(2))
        assert wait_until(lambda: not any((tmp_path / "requests").iterdir()))


def test_a_folder_of_a_newer_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "jobs.sqlite3")) as database:
        database.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(ServiceError, match="format 99"):
        Records(path)
    assert path.read_bytes() == before


def test_two_servers_never_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_LOCK_SECONDS", 0)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    with folder.hold(None, 1) as first, folder.hold(None, 1) as second:
        assert first.root == tmp_path / "logdet" != second.root
        with pytest.raises(ServiceError, match="another server"), folder.hold(first.root, 1):
            pass
    assert not second.root.exists()
