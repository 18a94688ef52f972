"""Keys, CORS, logs and metrics."""

import json
import re

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import TINY, job_when, problem, serve, store, submit

KEYS = ("first-s3cret", "second-s3cret")
ORIGIN = "https://example.org"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="module")
def locked(data):
    with serve(LOGDET_API_KEYS=", ".join(KEYS), LOGDET_CORS_ORIGINS=ORIGIN, LOGDET_DATA_DIR=data) as server:
        yield server


@pytest.fixture(scope="module")
def users(locked):
    first, second = (
        httpx.Client(base_url=locked.url, headers={"authorization": f"Bearer {key}"}, trust_env=False, timeout=60)
        for key in KEYS
    )
    with first, second:
        yield first, second


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer first", f"Basic {KEYS[0]}", KEYS[0], b"Bearer \xff"])
def test_every_v1_route_needs_a_key(locked, header):
    paths = locked.client.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path, methods in paths.items() for method in methods if path.startswith("/v1")]
    assert len(routes) > 12
    for method, path in routes:
        response = locked.client.request(
            method, f"{path}?limit=x", headers={"authorization": header} if header else {}
        )
        assert "key" in problem(response, 401, "unauthorized")
        assert response.headers["www-authenticate"] == "Bearer"


def test_one_key_cannot_see_anothers_things(users):
    first, second = users
    matrix, keyed = store(first, "matrix", b"1 1 2\n"), {"headers": {"idempotency-key": "same"}}
    id = submit(first, {"matrix": matrix}, **keyed)
    for method, path in [
        *(
            (method, f"/v1/{path}")
            for method in ("GET", "DELETE")
            for path in (f"jobs/{id}", f"datasets/{matrix['dataset']}")
        ),
        ("POST", f"/v1/jobs/{id}/cancel"),
        ("GET", f"/v1/jobs/{id}/events"),
        ("GET", f"/v1/jobs?before={id}"),
    ]:
        assert second.request(method, path).status_code == 404
    for route in ("/v1/logdet", "/v1/jobs"):
        problem(second.post(route, json={"matrix": matrix}), 404, "dataset_not_found")
    assert (second.get("/v1/jobs").json(), second.get("/v1/datasets").json()) == ({"jobs": []}, {"datasets": []})
    assert submit(second, TINY, **keyed) != id
    assert store(second, "matrix", b"1 1 2\n") == matrix
    second.delete(f"/v1/datasets/{matrix['dataset']}")
    assert job_when(first, id, "succeeded")
    assert first.get(f"/v1/datasets/{matrix['dataset']}").status_code == 200


def test_logs_are_json_with_request_ids_and_hold_nothing_of_the_users(locked, users, data):
    first = users[0]
    first.get(f"/v1/jobs/s3cret?key={KEYS[0]}")
    first.post("/v1/logdet/upload", files={"points": ("s3cret.csv", b"s3cret\nx\n")}, data={"s3cret": "s3cret"})
    forged = first.get("/s3cret", headers={"x-request-id": '", "s3cret": "'})
    assert re.fullmatch("[0-9a-f]{16}", forged.headers["x-request-id"])
    job_when(first, submit(first, TINY, headers={"x-request-id": "trace-7"}), "succeeded")
    entries = [json.loads(line) for line in locked.log().splitlines()]
    traced = {entry["message"]: entry for entry in entries if entry.get("request_id") == "trace-7"}
    assert (traced["Request"]["route"], traced["Job ended"]["status"]) == ("/v1/jobs", "succeeded")
    stored = b"".join(bytes(path) + path.read_bytes() for path in data.rglob("*") if path.is_file())
    for text in (locked.log(), locked.client.get("/metrics").text, str(stored), str(locked.workers()[0].environ())):
        assert "s3cret" not in text


def test_metrics(locked, users):
    label = 'requests_total{method="POST",route="/v1/logdet",status="200"}'
    before = locked.metric(label)
    users[0].post("/v1/logdet", json=TINY)
    assert locked.metric(label) == before + 1
    families = {family.name for family in text_string_to_metric_families(locked.client.get("/metrics").text)}
    assert {"logdet_request_seconds", "logdet_jobs_ended", "process_resident_memory_bytes"} <= families


def test_cors_is_off_unless_configured(locked, client):
    def allowed(client, origin):
        headers = {"origin": origin, "access-control-request-method": "POST"}
        preflight = client.options(
            "/v1/jobs", headers=headers | {"access-control-request-headers": "authorization"}
        )
        responses = preflight, client.get("/v1/jobs", headers={"origin": origin})
        return {response.headers.get("access-control-allow-origin") for response in responses}

    assert allowed(locked.client, ORIGIN) == {ORIGIN}
    assert allowed(locked.client, "https://other.example") == allowed(client, ORIGIN) == {None}


def test_it_listens_on_loopback_alone(server):
    sockets = psutil.Process(server.pid).net_connections()
    assert [socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN] == ["127.0.0.1"]
