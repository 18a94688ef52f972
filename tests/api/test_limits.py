"""Limits and temporary files, on a server with small limits that is started by uvicorn's own command."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import problem, serve, wait_until

MAX_BYTES = 3_000_000
RBF = {"type": "rbf"}
ONE = b"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1\n"
FILE_HEADER = b'--B\r\nContent-Disposition: form-data; name="matrix"; filename="m"\r\n\r\n'
FORM = "multipart/form-data; boundary=B"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bodies")


@pytest.fixture(scope="module")
def small(folder):
    with serve(
        command=("uvicorn", "app.main:app"),
        TMPDIR=folder,
        LOGDET_WORKERS=1,
        LOGDET_MAX_JSON_BYTES=MAX_BYTES,
        LOGDET_MAX_UPLOAD_BYTES=MAX_BYTES,
        LOGDET_MAX_N=5000,
        LOGDET_MAX_ENTRIES=6000,
        LOGDET_MAX_DIMENSION=3,
        LOGDET_MAX_KERNEL_TERMS=3,
        LOGDET_MAX_MEMORY_BYTES=50_000_000,
        LOGDET_MAX_NN=1,
    ) as server:
        yield server


def begin_upload(server, length):
    connection = socket.create_connection(("127.0.0.1", server.client.base_url.port), timeout=60)
    head = f"POST /v1/logdet/upload HTTP/1.1\r\nHost: localhost\r\nContent-Type: {FORM}\r\n"
    connection.sendall(f"{head}Content-Length: {length}\r\n\r\n".encode())
    return connection


@pytest.mark.parametrize(
    ("request_", "limit"),
    [
        ({"kernel": RBF, "points": [0] * 5001}, "N"),
        ({"matrix": {"format": "csr", "n": 10**12, "indptr": [0], "indices": [], "data": []}}, "N"),
        ({"matrix": {"format": "dense", "data": [[0] * 80] * 80}}, "ENTRIES"),
        ({"kernel": RBF, "points": [[0] * 4]}, "DIMENSION"),
        ({"kernel": {"type": "sum", "kernels": [RBF] * 3}, "points": [0]}, "KERNEL_TERMS"),
    ],
)
def test_limits_on_content(small, request_, limit):
    assert f"LOGDET_MAX_{limit} " in problem(small.client.post("/v1/logdet", json=request_), 413, "too_large")


def test_the_memory_limit_reaches_the_core(small):
    request = {"kernel": RBF, "points": list(range(5000)), "method": "exact", "shift": 1}
    assert "0.05 GB" in problem(small.client.post("/v1/logdet", json=request), 413, "memory_limit")


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("path", "content_type", "limit"),
    [("/v1/logdet", "application/json", "JSON"), ("/v1/logdet/upload", FORM, "UPLOAD")],
)
def test_limits_on_bytes(small, folder, path, content_type, limit, chunked):
    body = FILE_HEADER.ljust(MAX_BYTES + 1)
    content = iter([body]) if chunked else body
    response = small.client.post(path, content=content, headers={"content-type": content_type})
    assert f"LOGDET_MAX_{limit}_BYTES" in problem(response, 413, "too_large")
    assert not any(folder.iterdir())


def test_a_body_of_exactly_the_limit(small, folder):
    body = b'{"matrix": {"format": "dense", "data": [[1]]}}'.ljust(MAX_BYTES)
    assert small.client.post("/v1/logdet", content=body).json()["logdet"] == 0
    assert not any(folder.iterdir())


def test_a_declared_length_is_refused_before_the_body_is_sent(small):
    with begin_upload(small, 10**12) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize(("content", "status"), [(ONE, 200), (b"no matrix", 422)])
def test_an_upload_is_removed(small, folder, content, status):
    assert small.client.post("/v1/logdet/upload", files={"matrix": content}).status_code == status
    assert not any(folder.iterdir())


def test_an_abandoned_upload_is_removed(small, folder):
    with begin_upload(small, MAX_BYTES) as connection:
        connection.sendall(FILE_HEADER.ljust(2_000_000))
        wait_until(lambda: any(folder.iterdir()))
    wait_until(lambda: not any(folder.iterdir()))
    assert "traceback" not in small.log()


def test_nowhere_to_store_an_upload(small, folder):
    folder.rmdir()
    try:
        response = small.client.post("/v1/logdet/upload", files={"matrix": ONE})
    finally:
        folder.mkdir()
    assert "TMPDIR" in problem(response, 503, "storage_failed")


def test_an_unexpected_failure_is_a_500_and_the_worker_lives(small, folder):
    wait_until(lambda: len(small.workers()) == 3)
    workers = small.workers()
    with ThreadPoolExecutor() as threads:
        for worker in workers:
            worker.suspend()
        try:
            response = threads.submit(small.client.post, "/v1/logdet/upload", files={"matrix": ONE})
            wait_until(lambda: small.metric("workers_busy"))
            next(folder.iterdir()).unlink()
        finally:
            for worker in workers:
                worker.resume()
    assert str(folder) not in problem(response.result(), 500, "internal_error")
    (entry,) = (json.loads(line) for line in small.log().splitlines() if "FileNotFoundError" in line)
    assert entry["request_id"] == response.result().headers["x-request-id"]
    assert str(folder) not in str(entry), "an exception's message may quote the request"
    assert small.client.post("/v1/logdet/upload", files={"matrix": ONE}).status_code == 200
    assert small.workers() == workers


def test_a_misspelt_setting_is_reported(small):
    assert '"variable": "LOGDET_MAX_NN"' in small.log()


def test_the_limits_in_force_are_shown(small, client):
    shown = small.client.get("/v1/limits").json()
    assert (shown["max_n"], shown["max_json_bytes"], shown["max_memory_bytes"]) == (5000, MAX_BYTES, 50_000_000)
    defaults = client.get("/v1/limits").json()
    assert defaults["max_n"] >= 10**7
    assert defaults["max_entries"] >= 2 * 10**8


def test_json_that_would_not_fit_in_memory_is_not_parsed(small):
    body = b'{"points": [' + b"[0]," * 500_000
    assert "as a file" in problem(small.client.post("/v1/logdet", content=body), 413, "memory_limit")
