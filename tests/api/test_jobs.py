import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import ENDLESS, TINY, answer, job_when, problem, submit

MATRIX = b"%%MatrixMarket matrix array real general\n1 1\n2\n"


def test_a_job_gives_the_direct_routes_result(client):
    request = {"kernel": {"type": "rbf"}, "points": list(range(500)), "shift": 1, "budget": 40, "seed": 5}
    response = client.post("/v1/jobs", json=request)
    assert (response.status_code, response.headers["location"]) == (202, f"/v1/jobs/{response.json()['id']}")
    job, direct = job_when(client, response.json()["id"], "succeeded"), answer(client, request)
    for result in (job["result"], direct):
        del result["diagnostics"]["seconds"]
    assert (job["result"], job["seed"], job["error"]) == (direct, 5, None)
    assert job["progress"] == {
        "phase": "finished",
        "matvecs": direct["diagnostics"]["matvecs"],
        "estimate": direct["logdet"],
        "interval": direct["interval"],
        "iterations": [],
        "fraction": 1,
        "seconds_remaining": 0,
    }
    assert client.post(f"/v1/jobs/{job['id']}/cancel").json()["status"] == "succeeded"


@pytest.mark.parametrize("padding", [0, 2_000_000])
def test_forms_and_bodies_of_any_size(client, padding):
    for arguments in (
        {"files": {"matrix": MATRIX + b"\n" * padding}},
        {"content": json.dumps(TINY).ljust(padding)},
    ):
        job = job_when(client, client.post("/v1/jobs", **arguments).json()["id"], "succeeded")
        assert job["result"]["logdet"] == pytest.approx(math.log(2))


def test_bad_fields_are_refused_at_once_and_bad_data_fail_the_job(client):
    assert "`shift`" in problem(client.post("/v1/jobs", json=TINY | {"shfit": 1}), 422, "invalid_request")
    problem(client.post("/v1/jobs", json={"matrix": {"dataset": "0" * 64}}), 404, "dataset_not_found")
    request = {"matrix": {"format": "dense", "data": [[1, 2], [2, 1]]}}
    job = job_when(client, submit(client, request), "failed")
    assert (job["error"], job["result"]) == (client.post("/v1/logdet", json=request).json(), None)


def test_an_idempotency_key(client):
    def send(key, content=MATRIX):
        return client.post("/v1/jobs", files={"matrix": content}, headers={"idempotency-key": key})

    key = "'; DROP TABLE jobs; --"
    with ThreadPoolExecutor(4) as threads:
        (id,) = {response.json()["id"] for response in threads.map(send, [key] * 8)}
    assert send("another").json()["id"] != id
    assert "new key" in problem(send(key, MATRIX + b"\n"), 422, "idempotency_mismatch")
    assert "255" in problem(send("k" * 256), 422, "invalid_request")


def test_events_show_progress_and_end_with_the_job(client):
    id, jobs = submit(client, ENDLESS), []
    with client.stream("GET", f"/v1/jobs/{id}/events") as events:
        assert events.headers["content-type"].startswith("text/event-stream")
        for line in filter(lambda line: line.startswith("data"), events.iter_lines()):
            jobs.append(json.loads(line.removeprefix("data: ")))
            if sum(job["progress"]["estimate"] is not None for job in jobs) == 3:
                client.post(f"/v1/jobs/{id}/cancel")
    counts = [job["progress"]["matvecs"] for job in jobs]
    assert counts == sorted(counts)
    assert (jobs[-2]["status"], jobs[-2]["progress"]["phase"]) == ("running", "probing")
    assert jobs[-1] == client.get(f"/v1/jobs/{id}").json()
    assert json.loads(client.get(f"/v1/jobs/{id}/events").text.removeprefix("data: ")) == jobs[-1]


def test_listing_and_deleting(client):
    ids = [submit(client, body) for body in (TINY, TINY, ENDLESS)]

    def listed(**parameters):
        return [job["id"] for job in client.get("/v1/jobs", params=parameters).json()["jobs"]]

    assert listed(limit=2) == [ids[2], ids[1]]
    assert listed(limit=1, before=ids[1]) == [ids[0]]
    assert client.delete(f"/v1/jobs/{ids[2]}").status_code == 204
    assert listed(limit=2) == [ids[1], ids[0]]
    for method, tail in (("GET", ""), ("DELETE", ""), ("POST", "/cancel"), ("GET", "/events")):
        problem(client.request(method, f"/v1/jobs/{ids[2]}{tail}"), 404, "job_not_found")
    for query in ("limit=0", "status=failed"):
        assert query.split("=")[0] in problem(client.get(f"/v1/jobs?{query}"), 422, "invalid_request")
