"""The OpenAPI description. FastAPI never sees a parsed body or result, so it is told their shapes here."""

from typing import Any

from fastapi import FastAPI, Response
from pydantic import BaseModel, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from app.api import examples
from app.api.descriptions import FIELDS
from app.api.job_views import Job
from app.api.problems import MEDIA_TYPE, Problem
from app.inputs.request.models import DatasetForm, LogdetRequest, UploadForm
from app.inputs.request.questions import MODELS, Kind
from app.jobs.answers import Fit, Likelihood, Result, SpatialResults, SweepResults

_REFERENCE = "#/components/schemas/{model}"
_PROBLEMS = {
    401: "The server needs a key, and this is none of them.",
    403: "The server has no keys and listens on loopback, and the Host or Origin is foreign.",
    404: "The caller has no such job or dataset.",
    409: "An unfinished job needs the dataset.",
    413: "The input, or the memory or disk it would need, is past a limit.",
    415: "The body is of a kind that this route does not take.",
    422: "The request or its matrix cannot be answered.",
    429: "The queue is full. `Retry-After` says how many seconds to wait.",
    500: "The service's own fault, such as a worker that died.",
    503: "The service cannot compute or store just now.",
}
_OF_A_BODY = (401, 403, 404, 413, 415, 422, 429, 500, 503)
_REQUESTS, _FORMS = zip(*MODELS.values(), strict=True)


def _reference(*models: type) -> dict[str, Any]:
    references = [{"$ref": _REFERENCE.format(model=model.__name__)} for model in models]
    return references[0] if len(models) == 1 else {"anyOf": references}


def problems(*statuses: int) -> dict[int | str, Any]:
    content = {MEDIA_TYPE: {"schema": _reference(Problem)}}
    return {status: {"description": _PROBLEMS[status], "content": content} for status in statuses}


def _text_route(media_type: str, schema: dict[str, Any], *statuses: int) -> dict[str, Any]:
    answer = {"description": "Text.", "content": {media_type: {"schema": schema}}}
    return {"response_class": Response, "responses": {200: answer, **problems(*statuses)}}


def _json(examples: dict[str, Any], *models: type) -> dict[str, Any]:
    return {"application/json": {"schema": _reference(*models), "examples": examples}}


def _form(examples: dict[str, Any], *models: type[BaseModel]) -> dict[str, Any]:
    objects = [name for name in ("kernel", "plan") if any(name in model.model_fields for model in models)]
    encoding = {"encoding": {name: {"contentType": "application/json"} for name in objects}} if objects else {}
    return {"multipart/form-data": {"schema": _reference(*models), "examples": examples, **encoding}}


def _route(content: dict[str, Any], result: type | None = None) -> dict[str, Any]:
    responses = problems(*_OF_A_BODY)
    if result is not None:
        responses[200] = {
            "description": "The result.",
            "content": {"application/json": {"schema": _reference(result)}},
        }
    return {"responses": responses, "openapi_extra": {"requestBody": {"required": True, "content": content}}}


def _either_route(kind: Kind, result: type) -> dict[str, Any]:
    (request, form), (as_json, as_form) = MODELS[kind], examples.OF_KIND[kind]
    return _route(_json(as_json, request) | _form(as_form, form), result)


SWEEP_ROUTE = _either_route("sweep", SweepResults)
LIKELIHOOD_ROUTE = _either_route("likelihood", Likelihood)
FIT_ROUTE = _either_route("fit", Fit)
SPATIAL_ROUTE = _either_route("spatial", SpatialResults)
JSON_ROUTE = _route(_json(examples.JSON_REQUESTS, LogdetRequest), Result)
UPLOAD_ROUTE = _route(_form(examples.UPLOAD_FORMS, UploadForm), Result)
METRICS_ROUTE = _text_route("text/plain", {"type": "string"})
_JOB_AS_TEXT = {"type": "string", "contentMediaType": "application/json", "contentSchema": _reference(Job)}
EVENTS_ROUTE = _text_route("text/event-stream", {"type": "object", "properties": {"data": _JOB_AS_TEXT}}, 404)
EVENTS_ROUTE["responses"][204] = {"description": "To an EventSource that has had the job's end."}
DATASET_ROUTE = _route(_form(examples.DATASET_FORMS, DatasetForm))
JOB_ROUTE = _route(_json(examples.JSON_REQUESTS, *_REQUESTS) | _form(examples.UPLOAD_FORMS, *_FORMS))


class _Generator(GenerateJsonSchema):
    """Schemas that client generators turn into plain code."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def field_is_required(self, field: Any, total: bool) -> bool:
        if self.mode == "serialization":
            # A response holds every field, default or not, unless it says otherwise.
            return not field.get("serialization_exclude_if")
        return super().field_is_required(field, total)

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        # openapi-typescript makes a field with a default a required one. The descriptions give the defaults.
        return self.generate_inner(schema["schema"])

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        # Few generators know prefixItems, and our tuples hold one type.
        described = super().tuple_schema(schema)
        if "prefixItems" in described:
            described["items"] = described.pop("prefixItems")[0]
        return described


def describe(app: FastAPI, *answers: type) -> None:
    """Complete the schema when it is first asked for. `answers` are the routes' own response models."""
    of_routes = app.openapi

    def openapi() -> dict[str, Any]:
        document = of_routes()
        if "securitySchemes" not in document["components"]:
            key = {"type": "http", "scheme": "bearer", "description": "Needed where LOGDET_API_KEYS is set."}
            document["components"] = {"schemas": _models(answers), "securitySchemes": {"key": key}}
            for path, operations in document["paths"].items():
                for operation in operations.values():
                    if path.startswith("/v1"):
                        operation["security"] = [{"key": []}, {}]
                    # FastAPI assumes a validation error of its own shape wherever there is a parameter.
                    if "application/json" in operation["responses"].get("422", {}).get("content", {}):
                        del operation["responses"]["422"]
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _models(answers: tuple[type, ...]) -> dict[str, Any]:
    _, found = TypeAdapter.json_schemas(
        [(model, "validation", TypeAdapter(model)) for model in (*_REQUESTS, *_FORMS, DatasetForm)]
        + [(model, "serialization", TypeAdapter(model)) for model in (Result, Problem, *answers)],
        ref_template=_REFERENCE,
        schema_generator=_Generator,
    )
    models: dict[str, Any] = found["$defs"]
    for model, descriptions in FIELDS.items():
        for name, description in descriptions.items():
            models[model]["properties"][name]["description"] = description
    for field in (
        field for form in (*_FORMS, DatasetForm) for field in models[form.__name__]["properties"].values()
    ):
        if {"type": "null"} in field.get("anyOf", ()):
            # A form has blanks in place of nulls. Without a blank example, the viewer fills in and sends
            # values of its own, such as `triangle` lower.
            field.update(field.pop("anyOf")[0], examples=[""])
    return models
