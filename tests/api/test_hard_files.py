"""Files that have broken other tools, sent to the real server."""

import gzip
import math
import pickle

import numpy as np
import pytest

from tests.inputs import writers
from tests.support import codes, problem

LOG_8 = math.log(8)
HALF = "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 2\n2 1 1\n2 2 2\n"
BOTH = HALF.replace("2 2 3", "2 2 4") + "1 2 1\n"
GENERAL = HALF.replace("symmetric", "general")
TABLE = "lon,lat\n0.5,1.5\n3.5,5.5\n"
TWO_POINTS = math.log(4 - math.exp(-1))


def send(client, name, content, **fields):
    kernel = {"kernel": '{"type": "rbf", "lengthscale": 5}'} if name == "points" else {}
    data = content.encode() if isinstance(content, str) else content
    return client.post("/v1/logdet/upload", files={name: data}, data={"shift": 1} | kernel | fields)


@pytest.mark.parametrize("method", ["log-det-ective", "one-sample", "mixed", "low-rank", "slq", "exact", "auto"])
def test_matrices_that_are_answered(client, method):
    for content, fields, expected in [
        (HALF, {}, LOG_8),
        (GENERAL, {"triangle": "lower"}, LOG_8),
        (BOTH, {}, LOG_8),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 2.5D+02\n", {}, math.log(251)),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 3\n1 1\n1 1\n2 2\n", {}, math.log(6)),
        ("\ufeff" + HALF.replace("\n", "\r\n\r\n").upper(), {}, LOG_8),
        (HALF.replace("\n", "\r")[1:].encode("utf-16"), {}, LOG_8),
        (HALF.replace("1 1 2", "1 1 2.000000000000000000001"), {}, LOG_8),
    ]:
        assert send(client, "matrix", content, method=method, **fields).json()["logdet"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "status", "code", "expected"),
    [
        (GENERAL, 422, "not_symmetric", "`triangle`"),
        (BOTH.replace("1 2 1", "1 2 0.5"), 422, "not_symmetric", "both triangles"),
        (HALF[:-3], 422, "invalid_line", "cut short"),
        (HALF[:-6], 422, "wrong_entry_count", "holds 2"),
        (HALF.replace("2 1 1", "3 1 1"), 422, "index_out_of_range", "Line 4"),
        (
            writers.saved(np.savez, format="csr", shape=[2, 2], indptr=[0, 10**9, 2], indices=[0, 1], data=[1, 1]),
            *(422, "invalid_indptr", "1000000000"),
        ),
        (HALF.replace("2 2 3", f"{10**12} {10**12} 3"), 413, "too_large", "LOGDET_MAX_N"),
    ],
    ids=range(7),
)
def test_matrices_that_are_refused(client, content, status, code, expected):
    assert expected in problem(send(client, "matrix", content), status, code)


@pytest.mark.parametrize("name", ["matrix", "points"])
def test_a_pickled_array_is_not_unpickled(client, name, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    content = writers.saved(np.save, np.array([[Marker()]]), allow_pickle=True)
    assert "pickled" in problem(send(client, name, content), 422, "unsupported_format")
    assert not any(tmp_path.iterdir())
    pickle.loads(content[content.index(b"\n") + 1 :])
    assert any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "fields", "warnings"),
    [
        (TABLE, {}, []),
        (TABLE.partition("\n")[2], {}, []),
        (TABLE.replace(",", ";").replace(".", ","), {}, []),
        ("Sites\n\n" + TABLE.replace(",", "\t").replace("\n", "\n\n"), {}, ["lines_skipped"]),
        (TABLE.replace("lon", "länge").encode("cp1252"), {"columns": "LÄNGE,lat"}, []),
        ('"","lon","lat"\n"1",0.5,1.5\n"2",3.5,5.5\n', {}, ["column_dropped"]),
        ("lon,lat,depth\n0.5,1.5,NA\n3.5,5.5,\n", {"columns": "lon,lat"}, []),
        (TABLE + "NA,1\n,2\n", {"drop_incomplete": "true"}, ["rows_dropped"]),
        ("date,lon\n1958-03,0.5,1.5\n1958-04,3.5,5.5\n", {"columns": "1,2"}, []),
    ],
)
def test_tables_that_are_answered(client, content, fields, warnings):
    result = send(client, "points", content, **fields).json()
    assert (result["logdet"], codes(result)) == (pytest.approx(TWO_POINTS), warnings)


@pytest.mark.parametrize(
    ("content", "fields", "code", "expected"),
    [
        ("x\n1,5\n2,5\n", {}, "ambiguous_table", "one number or two columns"),
        ("site,lon\nA,0.5\nB,3.5\n", {}, "columns_required", "0 'site', 1 'lon'"),
        (TABLE + "1,NA\n", {}, "missing_value", "Line 4, column 1 ('lat')"),
        ("date,lon\n1958-03,0.5,1.5\n1958-04,3.5,5.5\n", {"columns": "lon"}, "ambiguous_column", "2 names"),
        (TABLE, {"drop_incomplete": "perhaps"}, "invalid_request", "true or false"),
    ],
)
def test_tables_that_are_refused(client, content, fields, code, expected):
    assert expected in problem(send(client, "points", content, **fields), 422, code)


def test_every_format_gives_the_same_result(client):
    matrix, points = np.eye(4) + 1, np.array([[0.5, 1.5], [3.5, 5.5]])
    for name, write in writers.MATRICES.items():
        assert send(client, "matrix", write(matrix)).json().get("logdet") == pytest.approx(math.log(48)), name
    for name, write in writers.POINTS.items():
        assert send(client, "points", write(points)).json().get("logdet") == pytest.approx(TWO_POINTS), name


def test_the_result_says_what_was_read(client):
    def read(response):
        return {name: value for name, value in response.json()["input"].items() if value is not None}

    collection = gzip.compress(writers.tarred({"m/m.mtx": HALF.encode(), "m/m_b.mtx": b"1\n"}))
    assert read(send(client, "matrix", collection)) == {
        **{"kind": "matrix", "format": "matrix-market", "packing": ["gzip", "tar"], "member": "m/m.mtx"},
        **{"n": 2, "stored_entries": 3, "nonzeros": 4},
    }
    workbook = writers.xlsx(**{"2023": [[1.5]], "2024": [["id", "Lat"], [1, 0.5], [2, None]]})
    assert read(send(client, "points", workbook, sheet="2024", columns="lat", drop_incomplete="1")) == {
        **{"kind": "points", "format": "xlsx", "packing": [], "sheet": "2024"},
        **{"n": 1, "columns": [{"index": 1, "name": "Lat", "unit": None}], "rows_dropped": 1},
    }


def test_a_refusal_lists_what_can_be_chosen(client):
    table = ",lon,x,x,site\n0,0.5,1.5,1.5,A\n1,3.5,5.5,5.5,B\n"
    assert send(client, "points", table, columns="[-1]").json()["choices"] == ["lon", 2, 3]
    numbered = "lon,7\n0.5,1.5\n3.5,5.5\n"
    assert send(client, "points", numbered, columns="lon,absent").json()["choices"] == ["lon", 1]
    assert send(client, "matrix", writers.mat(A=np.eye(2), B=np.eye(2))).json()["choices"] == ["A", "B"]
    assert "choices" not in send(client, "matrix", GENERAL).json()
