"""The OpenAPI description. FastAPI never sees a parsed body or result, so it is told their shapes here."""

from typing import Any, Literal

from fastapi import FastAPI
from pydantic import BaseModel, Field, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from app.api import examples
from app.api.problems import MEDIA_TYPE, Problem
from app.inputs.reading import Column, Input
from app.inputs.request.models import LogdetRequest, UploadForm
from app.jobs.task import Result

_REFERENCE = "#/components/schemas/{model}"
_PROBLEMS = {
    413: "The input, or the memory it would need, is past a limit.",
    415: "The body is of a kind that this route does not take.",
    422: "The request or its matrix cannot be answered.",
    500: "The service's own fault, such as a worker that died.",
    503: "The service cannot compute just now.",
}
_RESULT_FIELDS = {
    "logdet": "The natural logarithm of det(H + shift·I).",
    "std_error": "The standard error of the sampling.",
    "interval": "Lower and upper end. Covers sampling error, Lanczos truncation and rounding.",
    "confidence": "The probability with which the interval should cover the true value.",
    "converged": "False when a tolerance was missed or truncation outweighs sampling error; see `warnings`.",
    "n": "The size of H.",
    "shift": "The shift that was used.",
    "seed": "Send this as `seed` to repeat the computation.",
    "diagnostics": "How the number was reached, and the work it took.",
    "warnings": "What happened, and what to send instead.",
    "input": "What was read from the request or its file.",
}
_DESCRIPTIONS: dict[type, dict[str, str]] = {
    Result: _RESULT_FIELDS,
    Input: {
        "kind": "The field that held the data.",
        "format": "Such as `json`, `matrix-market`, `mat`, `table` or `parquet`.",
        "packing": "The layers taken off, outermost first: `gzip`, `bzip2`, `zip` or `tar`.",
        "member": "The file taken from an archive.",
        "variable": "The array taken from a .mat or .npz file.",
        "sheet": "The sheet taken from a workbook.",
        "n": "The number of points, or the size of the matrix.",
        "stored_entries": "For a matrix: the values that were stored, before any is mirrored or summed.",
        "nonzeros": "For a matrix: its entries other than 0, in both halves.",
        "columns": "For points: the columns used, in order.",
        "rows_dropped": "For points: the rows that `drop_incomplete` left out.",
    },
    Column: {"index": "Its number, from 0.", "name": "Its name in the file, if it has one."},
}


class LimitsInForce(BaseModel):
    """The most that this server takes. Each is set by LOGDET_ and its name in upper case."""

    max_upload_bytes: int = Field(description="A multipart body.")
    max_json_bytes: int = Field(description="A JSON body.")
    max_unpacked_bytes: int = Field(description="A compressed file or archive, once unpacked.")
    max_n: int = Field(description="Points, or rows of a matrix.")
    max_entries: int = Field(description="Stored entries of a matrix, or coordinates of all points.")
    max_dimension: int = Field(description="Columns of the points.")
    max_kernel_terms: int = Field(description="Terms of a kernel, sums and products included; so also its nesting.")
    max_memory_bytes: int = Field(description="The predicted memory of reading or computing.")


class Status(BaseModel):
    """The answer of a passed check."""

    status: Literal["ok"] = Field(description="Always `ok`; a failed check is a problem.")


def _content(media_type: str, model: type, **more: object) -> dict[str, Any]:
    return {"content": {media_type: {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}, **more}}}


def _problems(*statuses: int) -> dict[int, Any]:
    return {status: {"description": _PROBLEMS[status], **_content(MEDIA_TYPE, Problem)} for status in statuses}


def _computing_route(body: dict[str, Any]) -> dict[str, Any]:
    result = {"description": "The log-determinant and its interval.", **_content("application/json", Result)}
    return {
        "tags": ["logdet"],
        "responses": {200: result, **_problems(*_PROBLEMS)},
        "openapi_extra": {"requestBody": {"required": True, **body}},
    }


JSON_ROUTE = _computing_route(_content("application/json", LogdetRequest, examples=examples.JSON_REQUESTS))
UPLOAD_ROUTE = _computing_route(
    _content(
        "multipart/form-data",
        UploadForm,
        examples=examples.UPLOAD_FORMS,
        encoding={"kernel": {"contentType": "application/json"}},
    )
)
HEALTH_ROUTE: dict[str, Any] = {"tags": ["health"], "response_description": "The check passed."}
READY_ROUTE: dict[str, Any] = HEALTH_ROUTE | {"responses": _problems(503)}


class _Generator(GenerateJsonSchema):
    """Schemas that client generators turn into plain code."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def field_is_required(self, field: Any, total: bool) -> bool:
        # A response holds every field, default or not.
        return self.mode == "serialization" or super().field_is_required(field, total)

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        if self.mode == "serialization" or schema.get("default") is None:
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        # Few generators know prefixItems, and our tuples hold one type.
        described = super().tuple_schema(schema)
        if "prefixItems" in described:
            described["items"] = described.pop("prefixItems")[0]
        return described


def describe(app: FastAPI) -> None:
    """Add the models that the routes refer to, when the schema is first asked for."""
    of_routes = app.openapi

    def openapi() -> dict[str, Any]:
        document = of_routes()
        if Result.__name__ not in document["components"]["schemas"]:
            document["components"]["schemas"] = _models()
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _models() -> dict[str, Any]:
    modes: dict[type, Literal["validation", "serialization"]] = {
        LogdetRequest: "validation",
        UploadForm: "validation",
        Result: "serialization",
        Problem: "serialization",
        Status: "serialization",
        LimitsInForce: "serialization",
    }
    _, found = TypeAdapter.json_schemas(
        [(model, mode, TypeAdapter(model)) for model, mode in modes.items()],
        ref_template=_REFERENCE,
        schema_generator=_Generator,
    )
    models: dict[str, Any] = found["$defs"]
    for model, descriptions in _DESCRIPTIONS.items():
        for name, description in descriptions.items():
            models[model.__name__]["properties"][name]["description"] = description
    for field in models[UploadForm.__name__]["properties"].values():
        if "anyOf" in field:
            # A form has blanks in place of nulls. Without a blank example, the viewer fills in and sends
            # values of its own, such as `triangle` lower.
            field.update(field.pop("anyOf")[0], examples=[""])
    return models
