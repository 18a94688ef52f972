"""What browsers, proxies and generated clients may expect of HTTP."""

import numpy as np
import pytest

from tests.support import ENDLESS, TINY, as_file, job_when, problem, serve, submit


@pytest.mark.parametrize("origin", ["https://elsewhere.example", "http://localhost:1", "null"])
def test_a_foreign_page_cannot_post(client, origin):
    response = client.post("/v1/jobs", json=TINY, headers={"origin": origin})
    assert "LOGDET_CORS_ORIGINS" in problem(response, 403, "forbidden")


@pytest.mark.parametrize("host", ["elsewhere.example", "localhost.example:80", "127.0.0.1.example", "[::"])
def test_a_foreign_name_cannot_read(client, host):
    assert "LOGDET_ALLOWED_HOSTS" in problem(client.get("/v1/jobs", headers={"host": host}), 403, "forbidden")


@pytest.mark.parametrize("host", ["localhost:8000", "LOCALHOST", "127.0.0.1:9", "[::1]:8000", "app.localhost"])
def test_the_servers_own_page_can_post(client, host):
    assert client.post("/v1/logdet", json=TINY, headers={"host": host, "origin": f"http://{host}"}).is_success


def test_what_the_settings_allow():
    settings = {"LOGDET_ALLOWED_HOSTS": "logdet.example", "LOGDET_CORS_ORIGINS": "https://lab.example"}
    with serve(wait_for="/healthz", **settings) as server:
        statuses = [
            server.client.delete("/v1/jobs/none", headers=headers).status_code
            for headers in (
                {"host": "logdet.example:443"},
                {"origin": "https://logdet.example"},
                {"origin": "https://lab.example"},
                {"host": "lab.example"},
                {"origin": "http://lab.example"},
            )
        ]
    assert statuses == [404, 404, 404, 403, 403]


@pytest.mark.parametrize(
    "settings", [{"LOGDET_API_KEYS": "key"}, {"command": ("logdet", "serve", "--host", "0.0.0.0")}]
)
def test_a_server_with_keys_or_for_a_network_is_not_guarded(settings):
    headers = {"host": "logdet.example", "origin": "https://lab.example", "authorization": "Bearer key"}
    with serve(wait_for="/healthz", **settings) as server:
        problem(server.client.delete("/v1/jobs/none", headers=headers), 404, "job_not_found")


@pytest.mark.parametrize("path", ["/", "/healthz", "/v1/limits", "/openapi.json", "/v1/jobs/none", "/v1/logdet"])
def test_head_is_get_without_the_body(client, path):
    head, get = client.head(path), client.get(path)
    assert (head.status_code, head.content) == (get.status_code, b"")
    assert [head.headers[name] for name in ("content-type", "content-length")] == [
        get.headers[name] for name in ("content-type", "content-length")
    ]


@pytest.mark.parametrize(
    ("path", "allowed"),
    [("/v1/jobs", "GET, HEAD, POST"), ("/v1/datasets/x", "GET, HEAD, DELETE"), ("/v1/logdet", "POST")],
)
def test_allow_lists_every_method(client, path, allowed):
    problem(response := client.put(path), 405, "method_not_allowed")
    assert response.headers["allow"] == allowed


def test_an_event_source_is_told_when_to_stop(client):
    id, accept = submit(client, ENDLESS), {"accept": "text/event-stream"}
    assert client.head(f"/v1/jobs/{id}/events").status_code == 200
    client.post(f"/v1/jobs/{id}/cancel")
    job_when(client, id, "cancelled")
    assert client.get(f"/v1/jobs/{id}/events", headers=accept).text.endswith("}\nid: end\n\n")
    assert client.get(f"/v1/jobs/{id}/events", headers=accept | {"last-event-id": "end"}).status_code == 204


def test_a_list_as_one_part_for_each_item(client):
    response = client.post("/v1/sweep", data={"shifts": [1, 3, 0]}, files={"matrix": as_file(np.eye(2))})
    assert [result["logdet"] for result in response.json()["results"]] == pytest.approx(2 * np.log([2, 4, 1]))
