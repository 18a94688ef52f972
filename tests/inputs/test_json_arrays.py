import math

import numpy as np
import pytest
from scipy import sparse

from tests.support import problem

WHOLE = np.array([[4.0, 1, 0], [1, 3, -2], [0, -2, 5]])
COO = {"format": "coo", "n": 2, "row": [0, 1], "col": [0, 1], "data": [2, 3]}
CSR = {"format": "csr", "n": 2, "indptr": [0, 1, 2], "indices": [0, 1], "data": [2, 3]}


def as_json(array, layout, base):
    if layout == "dense":
        return {"format": layout, "data": array.tolist()}
    stored = sparse.coo_array(array).asformat(layout)
    names = ("row", "col") if layout == "coo" else ("indptr", "indices")
    indices = {name: (getattr(stored, name) + base).tolist() for name in names}
    return {"format": layout, "n": len(array), "data": stored.data.tolist(), "index_base": base, **indices}


@pytest.mark.parametrize("triangle", [None, "lower", "upper"])
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "dense"])
def test_every_layout(client, layout, base, triangle):
    stored = {None: WHOLE, "lower": np.tril(WHOLE), "upper": np.triu(WHOLE)}[triangle]
    response = client.post("/v1/logdet", json={"matrix": as_json(stored, layout, base), "triangle": triangle})
    assert response.json()["logdet"] == pytest.approx(np.linalg.slogdet(WHOLE)[1])


@pytest.mark.parametrize(
    ("matrix", "determinant"),
    [
        (COO | {"row": [0.0, 1.0], "n": 2.0}, 12),
        (COO | {"row": [0, 0], "col": [0, 0]}, 6),
        (COO | {"row": [], "col": [], "data": []}, 1),
        (CSR | {"indptr": [0, 0, 2], "indices": [1, 1]}, 6),
        (CSR | {"indptr": [0, 0, 0], "indices": [], "data": []}, 1),
    ],
)
def test_repeats_empty_rows_and_whole_floats(client, matrix, determinant):
    response = client.post("/v1/logdet", json={"matrix": matrix, "shift": 1})
    assert response.json()["logdet"] == pytest.approx(math.log(determinant))


@pytest.mark.parametrize(
    ("matrix", "code", "expected"),
    [
        ([[1], [2]], "invalid_request", "`matrix` is a list. Send a JSON object"),
        ({"data": [[1]]}, "invalid_request", "`matrix.format` is missing"),
        ({"format": ["coo", "csr"]}, "invalid_request", "Send coo, csr, csc or dense"),
        (COO | {"indptr": [0]}, "invalid_request", '`matrix` has no field "indptr"'),
        (COO | {"triangle": "lower"}, "invalid_request", "beside `matrix`"),
        (COO | {"index_base": 2}, "invalid_request", "`matrix.index_base` is 2"),
        (COO | {"index_base": True}, "invalid_request", "`matrix.index_base` is true"),
        (COO | {"row": [0, True]}, "invalid_request", "`matrix.row[1]` is true"),
        (COO | {"row": [0, 0.5]}, "invalid_index", "0.5"),
        (COO | {"row": [0, 10**30]}, "index_out_of_range", "1e+30"),
        (COO | {"row": [1, 2]}, "index_out_of_range", "`index_base`"),
        (COO | {"row": [0]}, "length_mismatch", "1 row"),
        (COO | {"n": -1}, "empty_matrix", "size 1 or more"),
        (CSR | {"indices": [0]}, "length_mismatch", "`matrix.indices`"),
        (CSR | {"indices": [0, -1]}, "index_out_of_range", "-1"),
        (CSR | {"indptr": []}, "invalid_indptr", "has length 0"),
        (CSR | {"indptr": [1, 2, 3]}, "invalid_indptr", "starts at 1 while `index_base` is 0"),
        (CSR | {"indptr": [0, 10**9, 2]}, "invalid_indptr", "goes from 1000000000 to 2"),
        (CSR | {"indptr": [0, 0.5, 2]}, "invalid_indptr", "to 0.5"),
        (CSR | {"indptr": [0, 1, 10**18]}, "invalid_indptr", "ends at 1e+18"),
        ({"format": "dense", "data": [[1], [1, 2]]}, "invalid_request", "`matrix.data[1]` has length 2"),
        ({"format": "dense", "data": [[1, 2]]}, "not_square", "1×2"),
    ],
)
def test_refused_matrices(client, matrix, code, expected):
    assert expected in problem(client.post("/v1/logdet", json={"matrix": matrix}), 422, code)
