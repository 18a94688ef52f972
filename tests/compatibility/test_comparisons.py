"""The comparisons notice what breaks a client, and allow what does not."""

import json
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

from tests.compatibility.agreement import departures
from tests.compatibility.schemas import breaks

RELEASE = Path(__file__).with_name("releases") / "182d9eb"
GONE = object()
NUMBER = {"type": "number"}


def edited(value, path, new):
    *parents, last = path.split(".")
    parent = reduce(getitem, parents, value := json.loads(json.dumps(value)))
    if new is GONE:
        del parent[last]
    else:
        parent[last] = new(parent[last]) if callable(new) else new
    return value


@pytest.mark.parametrize(
    ("path", "new", "broken"),
    [
        ("LogdetRequest.properties.more", NUMBER, False),
        ("LogdetRequest.properties.shift", {"anyOf": [NUMBER, {"type": "null"}]}, False),
        ("KernelSpec.properties.type.enum", lambda values: [*values, "more"], False),
        ("Result.properties.more", NUMBER, False),
        ("LogdetRequest.properties.beta", GONE, True),
        ("LogdetRequest.required", ["shift"], True),
        ("LogdetRequest.properties.seed", {"type": "integer"}, True),
        ("LogdetRequest.properties.shift.type", "integer", True),
        ("SweepForm.properties.shifts.maxItems", 100, True),
        ("CompressedMatrix.properties.format.enum", ["csr"], True),
        ("Diagnostics.properties.strategy.enum", lambda values: values[1:], True),
        ("Derivative.properties.std_error", GONE, True),
        ("Result.properties.logdet", {"anyOf": [NUMBER, {"type": "null"}]}, True),
        ("Result.properties.n.type", "number", True),
        ("Job.required", lambda names: names[1:], True),
    ],
)
def test_schemas(path, new, broken):
    schema = json.loads((RELEASE / "schema.json").read_text())
    assert bool(breaks(schema, edited(schema, f"components.schemas.{path}", new))) == broken


@pytest.mark.parametrize(
    ("request_name", "path", "new", "broken"),
    [
        ("kernel, slq", "logdet", lambda value: value + 0.1, False),
        ("kernel, slq", "diagnostics.matvecs", 1, False),
        ("kernel, slq", "warnings", [{"code": "more", "message": "More."}], False),
        ("kernel, slq", "logdet", 0, True),
        ("kernel, slq", "diagnostics.matvecs", "1", True),
        ("kernel, slq", "diagnostics.switch", GONE, True),
        ("kernel, slq", "input.n", 1, True),
        ("likelihood", "quadratic_form", lambda value: value * (1 + 1e-8), True),
        ("likelihood", "gradient.shift.value", lambda value: value * (1 + 1e-5), True),
        ("likelihood", "gradient.lengthscale", [], True),
        ("plan, vecchia, logdet", "gradient.shift.value", lambda value: value * 1.1, True),
        ("plan, vecchia, logdet", "plan", None, True),
        ("rows_dropped", "warnings", [], True),
        ("not_square", "code", "other", True),
    ],
)
def test_answers(request_name, path, new, broken):
    body = json.loads((RELEASE / "requests.json").read_text())[request_name]["answer"]["body"]
    assert bool(list(departures(body, edited(body, path, new)))) == broken
