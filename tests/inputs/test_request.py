import json
import math
from dataclasses import fields

import pytest

from app.core import Kernel, Options, logdet
from app.inputs.request.models import LogdetFields
from app.inputs.request.parts import KernelSpec
from tests.support import problem

RBF = {"type": "rbf"}
POINTS = {"kernel": RBF, "points": [0, 1], "shift": 1}
MATRIX = {"matrix": {"format": "dense", "data": [[2]]}}


def test_every_field_reaches_the_core():
    keywords = logdet.__kwdefaults__.keys()
    assert LogdetFields.model_fields.keys() - {"kernel", "triangle"} == keywords | {f.name for f in fields(Options)}
    assert KernelSpec.model_fields.keys() == {f.name for f in fields(Kernel)}


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"points": [[0], [1]]},
        {"points": [[0, 0], [1.2, 4]], "kernel": RBF | {"lengthscale": [2, 5]}},
        {"kernel": {"type": "sum", "kernels": [RBF | {"variance": 0.5}] * 2}},
        {"budget": 400.0, "matrix": None, "method": None},
    ],
)
def test_ways_to_send_two_points(client, change):
    result = client.post("/v1/logdet", json=POINTS | change).json()
    assert result["logdet"] == pytest.approx(math.log(4 - math.exp(-1)))


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        ([1], "The request is a list. Send a JSON object"),
        ({}, "neither `matrix` nor `points`"),
        (POINTS | MATRIX, "both `matrix` and `points`"),
        (MATRIX | {"kernel": RBF}, "`kernel` goes with `points`"),
        (POINTS | {"triangle": "lower"}, "`triangle` goes with `matrix`"),
        ({"points": [0]}, "needs a `kernel`"),
        (POINTS | {"shfit": 1}, "Did you mean `shift`?"),
        (POINTS | {"hessian": True}, "Its fields are kernel, triangle, shift,"),
        (POINTS | {"columns": [0]}, "/v1/logdet/upload"),
        (MATRIX | {"index_base": 1}, "inside a sparse JSON `matrix`"),
        (
            POINTS | {"kernel": RBF | {"length_scale": 1}},
            '`kernel` has no field "length_scale". Did you mean',
        ),
        (POINTS | {"kernel": {"nu": 1}}, "`kernel.type` is missing"),
        (POINTS | {"kernel": {"type": "gauss"}}, "Send 'rbf', 'matern'"),
        (POINTS | {"kernel": RBF | {"lengthscale": [1, "2"]}}, '`kernel.lengthscale[1]` is "2"'),
        (POINTS | {"kernel": RBF | {"lengthscale": True}}, "`kernel.lengthscale` is true"),
        (POINTS | {"kernel": {"type": "sum", "kernels": [RBF, RBF | {"nu": 1}]}}, "`kernel.kernels[1].nu`"),
        (POINTS | {"shift": [1, 2]}, "`shift` is a list"),
        (POINTS | {"shift": {}}, "`shift` is null"),
        (POINTS | {"points": [{"x": 1, "y": 2}, {"x": 3}]}, '`points[1]` has no "y"'),
        (POINTS | {"points": [{"x": 1, "site": "a"}]}, '`points[0][1]` is "a"'),
        (POINTS | {"shift": -1}, "`shift` is -1"),
        (POINTS | {"shift": "1"}, '`shift` is "1"'),
        (POINTS | {"shift": True}, "`shift` is true"),
        (POINTS | {"shift": math.nan}, "`shift` is NaN. Send a finite number"),
        (POINTS | {"shift": 10**400}, "`shift` is 1000"),
        (POINTS | {"budget": 2.5}, "`budget` is 2.5. Send a whole number"),
        (POINTS | {"budget": math.inf}, "`budget` is Infinity"),
        (POINTS | {"seed": False}, "`seed` is false"),
        (POINTS | {"method": "fast"}, "Send 'log-det-ective'"),
        (POINTS | {"points": []}, "`points` is []"),
        (POINTS | {"points": [[]]}, "`points[0]` is []"),
        (POINTS | {"points": "3"}, '`points` is "3". Send a list'),
        (POINTS | {"points": [0, None]}, "`points[1]` is null"),
        (POINTS | {"points": [[0], 1]}, "`points[1]` is 1. Send a list"),
        (POINTS | {"points": [[0], [True]]}, "`points[1][0]` is true"),
        (POINTS | {"points": [[0, -math.inf]]}, "`points[0][1]` is -Infinity"),
        (POINTS | {"points": [[[0]]]}, "`points[0][0]` is a list"),
        (POINTS | {"points": [[0, 1], [2, 3], [4]]}, "`points[2]` has length 1"),
    ],
)
def test_refusals_name_the_place(client, request_, expected):
    assert expected in problem(client.post("/v1/logdet", content=json.dumps(request_)), 422, "invalid_request")


@pytest.mark.parametrize("change", [{"points": [["x"]] * 50_000}, {"method": "x" * 50_000}, {"x" * 50_000: 1}])
def test_a_long_mistake_gets_a_short_answer(client, change):
    assert len(problem(client.post("/v1/logdet", json=POINTS | change), 422, "invalid_request")) < 400


@pytest.mark.parametrize(("depth", "status", "code"), [(95, 413, "too_large"), (5000, 422, "invalid_json")])
def test_deeply_nested_kernels(client, depth, status, code):
    kernel = '{"type": "sum", "kernels": [' * depth + '{"type": "rbf"}' + "]}" * depth
    assert problem(client.post("/v1/logdet", content=f'{{"points": [0], "kernel": {kernel}}}'), status, code)
