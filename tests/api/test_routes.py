import json
import math
import re
from dataclasses import fields

import pytest

from app.core.interface.result import Diagnostics, Result
from tests.support import problem

REQUEST = {"matrix": {"format": "dense", "data": [[2, 1], [1, 2]]}, "shift": 1}


@pytest.mark.parametrize("path", ["/healthz", "/readyz"])
def test_checks_pass(client, path):
    response = client.get(path)
    assert (response.status_code, response.json()) == (200, {"status": "ok"})


def test_the_response_is_the_cores_result(client):
    response = client.post("/v1/logdet", json=REQUEST | {"seed": 7, "confidence": 0.9})
    result = response.json()
    assert response.headers["content-type"] == "application/json"
    assert list(result) == [*(field.name for field in fields(Result)), "input"]
    assert list(result["diagnostics"]) == [field.name for field in fields(Diagnostics)]
    assert result["logdet"] == pytest.approx(math.log(8))
    assert (result["n"], result["shift"], result["seed"], result["confidence"]) == (2, 1, 7, 0.9)


@pytest.mark.parametrize("content_type", [None, "application/x-www-form-urlencoded", "text/plain"])
def test_json_needs_no_content_type(client, content_type):
    headers = {"content-type": content_type} if content_type else {}
    response = client.post("/v1/logdet", content=json.dumps(REQUEST), headers=headers)
    assert response.json()["logdet"] == pytest.approx(math.log(8))


def test_a_large_chunked_body_arrives_whole(client):
    text = json.dumps(REQUEST).encode()
    chunks = [text[:10], *[b" " * 700_000] * 5, text[10:]]
    assert client.post("/v1/logdet", content=iter(chunks)).json()["logdet"] == pytest.approx(math.log(8))


def test_refusals_of_the_core_are_problems(client):
    request = {"matrix": {"format": "dense", "data": [[1, 2], [2, 1]]}, "shift": 0.1}
    assert "positive definite" in problem(client.post("/v1/logdet", json=request), 422, "not_positive_definite")


@pytest.mark.parametrize("path", ["/nothing", "/v1/logdet/", "/redoc", "/docs/static/nothing.js"])
def test_unknown_path(client, path):
    assert "/v1/logdet/upload" in problem(client.get(path), 404, "not_found")


def test_wrong_method(client):
    response = client.get("/v1/logdet")
    assert "Use POST" in problem(response, 405, "method_not_allowed")
    assert response.headers["allow"] == "POST"


@pytest.mark.parametrize(
    ("path", "arguments", "remedy"),
    [
        ("/v1/logdet", {"files": {"matrix": b"1"}}, "/v1/logdet/upload"),
        ("/v1/logdet/upload", {"json": REQUEST}, "Send JSON to /v1/logdet"),
        ("/v1/logdet", {"json": REQUEST, "headers": {"content-encoding": "gzip"}}, "plain body"),
    ],
)
def test_wrong_kind_of_body(client, path, arguments, remedy):
    assert remedy in problem(client.post(path, **arguments), 415, "unsupported_media_type")


def test_url_parameters_are_not_ignored(client):
    assert '"shift"' in problem(client.post("/v1/logdet?shift=2", json=REQUEST), 422, "invalid_request")


def test_users_text_stays_text(server):
    detail = problem(server.client.get("/a%0Aforged%1B[31m"), 404, "not_found")
    assert detail.isprintable()
    assert "\nforged" not in server.log()
    assert "\x1b" not in server.log()


def test_the_viewer_needs_no_other_host(client):
    links = re.findall(r'(?:src|href)="([^"]+)"', client.get("/docs").text)
    assert links
    for link in links:
        assert link.startswith("/docs/")
        assert client.get(link).status_code == 200
