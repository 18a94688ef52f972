import json
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

SCHEMA = json.loads((Path(__file__).parents[2] / "openapi" / "openapi.json").read_text())
MODELS = SCHEMA["components"]["schemas"]
EXAMPLES = [
    pytest.param(path, media_type, example["value"], id=f"{path}:{name}")
    for path, operations in SCHEMA["paths"].items()
    for media_type, body in operations.get("post", {}).get("requestBody", {}).get("content", {}).items()
    for name, example in body["examples"].items()
]


def departures(value, schema):
    return [error.message for error in Draft202012Validator(SCHEMA | schema).iter_errors(value)]


def departures_of(response):
    operation = SCHEMA["paths"][response.url.path][response.request.method.lower()]
    content = operation["responses"][str(response.status_code)]["content"]
    return departures(response.json(), content[response.headers["content-type"]]["schema"])


def test_the_file_matches_the_app(client):
    assert client.get("/openapi.json").json() == SCHEMA, "Run `make openapi`."


@pytest.mark.parametrize(("path", "media_type", "value"), EXAMPLES)
def test_every_example_works(client, path, media_type, value):
    described = SCHEMA["paths"][path]["post"]["requestBody"]["content"][media_type]["schema"]
    assert not departures(value, described)
    if media_type == "application/json":
        response = client.post(path, json=value)
    else:
        data = {name: item if isinstance(item, str) else json.dumps(item) for name, item in value.items()}
        files = {name: data.pop(name).encode() for name in ("matrix", "points") if name in data}
        response = client.post(path, data=data, files=files)
    assert response.is_success, response.text
    assert not departures_of(response)


@pytest.mark.parametrize("route", ["POST /v1/logdet", "POST /v1/logdet/upload", "GET /healthz", "GET /readyz"])
def test_problems_and_checks_are_as_described(client, route):
    assert not departures_of(client.request(*route.split()))


@pytest.mark.parametrize(
    "name",
    sorted(MODELS.keys() - {"Diagnostics", "FitDiagnostics", "LeaveOneOut", "Notice", "Switch", "Plan", "Kernel"}),
)
def test_every_field_is_described(name):
    Draft202012Validator.check_schema(MODELS[name])
    assert [field for field, schema in MODELS[name]["properties"].items() if "description" not in schema] == []
