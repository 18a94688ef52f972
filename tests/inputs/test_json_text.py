import pytest

from tests.support import problem


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_encodings_of_windows_tools(client, encoding):
    body = '{"matrix": {"format": "dense", "data": [[1]]}}\r\n'.encode(encoding)
    assert client.post("/v1/logdet", content=body).json()["logdet"] == 0


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (b"", "empty"),
        (b'{"shift": 1,\n "points": [1,', "line 2"),
        (b"{'shift': 1}", "double quotes"),
        (b"request.json", "@"),
        (b"{} {}", "trailing characters"),
        (b'{"\\ud800": 1}', "not valid JSON"),
        (b'{"method": "\xff"}', "not valid JSON"),
        (b"\xff\xfe{", "not valid JSON"),
        pytest.param(b'{"seed": ' + b"9" * 5000 + b"}", "out of range", id="digits"),
        pytest.param(b"[" * 100_000, "nested too deeply", id="depth"),
    ],
)
def test_broken_json(client, body, expected):
    assert expected in problem(client.post("/v1/logdet", content=body), 422, "invalid_json")


@pytest.mark.parametrize("body", ['{"shift": 1, "shift": 2}', '{"kernel": {"shift": 1, "\\u0073hift": 1}}'])
def test_repeated_fields(client, body):
    detail = problem(client.post("/v1/logdet", content=body), 422, "invalid_request")
    assert "repeats a field" in detail
    assert '"shift"' in detail
