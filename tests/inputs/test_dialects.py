"""Requests as R's jsonlite and MATLAB's jsonencode write them."""

import math

import pytest

from tests.support import answer, codes

TWO_POINTS, LOG_8 = math.log(4 - math.exp(-1)), math.log(8)
REQUESTS = {
    '{"kernel":{"type":["rbf"],"lengthscale":[5]},"points":[[0,0],[3,4]],"shift":[1],"seed":{}}': TWO_POINTS,
    '{"kernel":{"type":["rbf"],"lengthscale":[[5],[5]]},"points":[[0,0],[3,4]],"shift":[1]}': TWO_POINTS,
    '{"kernel":{"type":["sum"],"kernels":[{"type":["rbf"]}]},"points":[0,1],"shift":[1],"matrix":{}}': TWO_POINTS,
    '{"kernel":{"type":["rbf"]},"points":[{"x":0,"y":0,"_row":"a"},{"y":1,"x":0}],"shift":1}': TWO_POINTS,
    '{"matrix":{"format":["coo"],"n":[2],"row":[1,2,2],"col":[[1],[1],[2]],"data":[2,1,2],"index_base":[1]},'
    '"triangle":["lower"],"shift":[1],"method":["exact"]}': LOG_8,
    '{"matrix":{"format":["dense"],"data":[[2,1],[1,2]]},"shift":[1]}': LOG_8,
    '{"matrix":{"format":["dense"],"data":[7]},"shift":[1]}': LOG_8,
    '{"kernel":{"type":"sum","kernels":{"type":"rbf","nu":[]}},"points":[0,1],"shift":1,"budget":[]}': TWO_POINTS,
    '{"kernel":{"type":"rbf"},"points":3,"shift":7}': LOG_8,
    '{"matrix":{"format":"coo","n":1,"row":1,"col":1,"data":7,"index_base":1},"shift":1}': LOG_8,
    '{"matrix":{"format":"csc","n":1,"indptr":[1,2],"indices":1,"data":7,"index_base":1},"shift":1}': LOG_8,
    '{"matrix":{"format":"dense","data":7},"shift":1}': LOG_8,
}


@pytest.mark.parametrize("body", REQUESTS)
def test_with_the_content_type_of_curl(client, body):
    response = client.post(
        "/v1/logdet", content=body, headers={"content-type": "application/x-www-form-urlencoded"}
    )
    assert response.json().get("logdet") == pytest.approx(REQUESTS[body]), response.text


def test_in_the_fields_of_a_form(client):
    fields = {"kernel": '{"type":["rbf"],"lengthscale":[5]}', "shift": "[1]", "drop_incomplete": "TRUE"}
    response = client.post("/v1/logdet/upload", files={"points": b"x,y\n0,0\nNA,1\n3,4\n"}, data=fields)
    assert response.json()["logdet"] == pytest.approx(TWO_POINTS)


@pytest.mark.parametrize(
    ("kind", "point", "warnings"),
    [(["rbf"], 0.1235, ["numbers_rounded"]), (["rbf"], 0.12345, []), (["rbf"], 0.125, []), ("rbf", 0.1235, [])],
)
def test_the_default_rounding_of_jsonlite_is_pointed_out(client, kind, point, warnings):
    assert codes(answer(client, {"kernel": {"type": kind}, "points": [0, point], "shift": 1})) == warnings
