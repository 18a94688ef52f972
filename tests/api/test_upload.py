import gzip
import math

import pytest

from tests.support import problem

URL = "/v1/logdet/upload"
LOWER = b"%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 2\n2 1 1\n2 2 2\n"
SYMMETRIC = LOWER.replace(b"general", b"symmetric")
TABLE = b"lon,lat,height\n0,0,7\n3,4,-20\n"
KERNEL = '{"type": "rbf", "lengthscale": 5}'
# Two points one lengthscale apart, with shift 1.
TWO_POINTS = math.log(4 - math.exp(-1))


def form(*parts, end=b"--B--\r\n"):
    """A form written by hand, from (disposition, content) pairs."""
    body = b"".join(b"--B\r\nContent-Disposition: form-data; %b\r\n\r\n%b\r\n" % part for part in parts)
    return {"content": body + end, "headers": {"content-type": "multipart/form-data; boundary=B"}}


MATRIX_PART = (b'name="matrix"; filename="m"', SYMMETRIC)


@pytest.mark.parametrize(
    ("content", "fields"),
    [(SYMMETRIC, {}), (gzip.compress(SYMMETRIC, mtime=0), {}), (LOWER, {"triangle": "lower"})],
    ids=["plain", "gzip", "triangle"],
)
def test_matrix(client, content, fields):
    response = client.post(URL, files={"matrix": content}, data={"shift": "1", **fields})
    assert response.json()["logdet"] == pytest.approx(math.log(8))


@pytest.mark.parametrize("columns", ["lon,lat", " lon , lat", '["lon", "lat"]', "0,1", "[0, 1]", "lon,1"])
def test_points_and_columns(client, columns):
    data = {"kernel": KERNEL, "shift": "1", "columns": columns}
    assert client.post(URL, files={"points": TABLE}, data=data).json()["logdet"] == pytest.approx(TWO_POINTS)


def test_the_readers_notices_become_warnings(client):
    table = b",lon,lat\n0,0,0\n1,3,4\n2,300,400\n"
    result = client.post(URL, files={"points": table}, data={"kernel": KERNEL, "shift": "1"}).json()
    assert result["logdet"] == pytest.approx(TWO_POINTS + math.log(2))
    assert len(result["warnings"]) == 1


def test_a_kernel_may_be_a_file_too(client):
    files = {"points": TABLE, "kernel": ("kernel.json", KERNEL)}
    response = client.post(URL, files=files, data={"shift": "1", "columns": "lon,lat"})
    assert response.json()["logdet"] == pytest.approx(TWO_POINTS)


@pytest.mark.parametrize(("text", "value"), [(".5", 0.5), ("+2", 2), ("1.", 1), ("1E-3", 0.001), (" 3\n", 3)])
def test_numbers_as_people_write_them(client, text, value):
    assert client.post(URL, files={"matrix": SYMMETRIC}, data={"shift": text}).json()["shift"] == value


def test_boxes_left_empty_in_a_browser(client):
    blanks = [(b'name="points"; filename=""', b""), (b'name="budget"', b""), (b'name="columns"', b"")]
    assert client.post(URL, **form(MATRIX_PART, *blanks)).json()["logdet"] == pytest.approx(math.log(3))


def test_a_form_split_at_every_byte(client):
    request = form(MATRIX_PART, (b'name="shift"', b"1"))
    request["content"] = (bytes([byte]) for byte in request["content"])
    assert client.post(URL, **request).json()["logdet"] == pytest.approx(math.log(8))


def test_a_large_file_arrives_whole(client):
    count = 400_000
    content = b"%%%%MatrixMarket matrix coordinate real general\n1 1 %d\n" % count + b"1 1 0.5\n" * count
    assert client.post(URL, files={"matrix": content}).json()["logdet"] == pytest.approx(math.log(count / 2))


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([(b'name="shfit"', b"1")], "Did you mean `shift`?"),
        ([(b'name="file"; filename="f"', b"1")], 'no field "file"'),
        ([(b'name="shift"', b"1")] * 2, 'repeats the field "shift"'),
        ([MATRIX_PART], 'repeats the field "matrix"'),
        ([(b'name="points"; filename="p"', TABLE)], "both `matrix` and `points`"),
        ([(b'name="points"', b"sites.csv")], "-F points=@"),
        ([(b'name="columns"', b"lon")], "`columns` goes with `points`"),
        ([(b'name="columns"', b"lon,,lat")], '`columns[1]` is ""'),
        ([(b'name="columns"', b"[true]")], "`columns[0]` is true"),
        ([(b'name="kernel"', KERNEL.encode())], "`kernel` goes with `points`"),
        ([(b'name="kernel"', b"rbf")], '`kernel` is "rbf". Send a JSON object'),
        ([(b'name="shift"', b"")], "`shift` is null"),
        ([(b'name="shift"', b"0,5")], '`shift` is "0,5"'),
        ([(b'name="shift"', b"1_0")], '`shift` is "1_0"'),
        ([(b'name="shift"', b"nan")], '`shift` is "nan"'),
        ([(b'name="shift"', b"1e999")], "Send a finite number"),
        ([(b'name="budget"', b"2.5")], "Send a whole number"),
        ([(b'name="f%d"' % k, b"") for k in range(100)], "more than 64 fields"),
    ],
)
def test_refused_fields(client, parts, expected):
    assert expected in problem(client.post(URL, **form(MATRIX_PART, *parts)), 422, "invalid_request")


def test_no_file(client):
    assert "neither" in problem(client.post(URL, **form((b'name="shift"', b"1"))), 422, "invalid_request")


def test_broken_json_in_a_field(client):
    response = client.post(URL, files={"points": TABLE}, data={"kernel": "{type: rbf}"})
    assert '"kernel"' in problem(response, 422, "invalid_json")


def test_a_large_file_under_a_wrong_name(client):
    assert "`matrix` or `points`" in problem(client.post(URL, files={"file": b"1" * 2**21}), 413, "too_large")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (form(MATRIX_PART, end=b""), "closing boundary"),
        (form(end=b""), "closing boundary"),
        (form(end=b"no form at all"), "broken"),
        (form((b'filename="m"', b"1")), "no name"),
        (form(MATRIX_PART, (b'name="shift"', b"\xff")), "UTF-8"),
        (form(MATRIX_PART) | {"headers": {"content-type": "multipart/form-data"}}, "no boundary"),
    ],
)
def test_broken_forms(client, arguments, expected):
    assert expected in problem(client.post(URL, **arguments), 422, "invalid_form")
