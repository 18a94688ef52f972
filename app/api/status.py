"""The routes that tell of the server itself."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from app.api import schema
from app.api.context import service
from app.api.metrics import exposition
from app.api.problems import shutting_down

router = APIRouter(tags=["health"])
limits_router = APIRouter(tags=["logdet"], responses=schema.problems(401, 403))


class Status(BaseModel):
    """The answer of a passed check."""

    status: Literal["ok"] = Field(description="Always `ok`; a failed check is a problem.")


class LimitsInForce(BaseModel):
    """The most that this server takes. Each is set by LOGDET_ and its name in upper case."""

    max_upload_bytes: int = Field(description="A multipart body.")
    max_json_bytes: int = Field(description="A JSON body.")
    max_unpacked_bytes: int = Field(description="A compressed file or archive, once unpacked.")
    max_n: int = Field(description="Points, or rows of a matrix.")
    max_entries: int = Field(description="Stored entries of a matrix, or coordinates of all points.")
    max_dimension: int = Field(description="Columns of the points.")
    max_kernel_terms: int = Field(description="Terms of a kernel, sums and products included; so also its nesting.")
    max_memory_bytes: int = Field(description="The predicted memory of reading or computing one request.")
    total_memory_bytes: int = Field(description="That of all requests at once. One that does not fit waits.")
    workers: int = Field(description="Computations at once.")
    max_queue: int = Field(description="Jobs that may wait, and likewise direct requests.")
    max_stored_bytes: int = Field(description="The disk quota of all datasets and the files of unfinished jobs.")
    dataset_expiry_seconds: int = Field(description="How long a dataset is kept after its last use.")
    job_expiry_seconds: int = Field(description="How long a job is kept after its end.")


@limits_router.get("/v1/limits", operation_id="getLimits", summary="The limits in force")
async def limits(request: Request) -> LimitsInForce:
    """What this server takes, and how long it keeps things."""
    settings = service(request).settings
    given = {name: getattr(settings, name) for name in LimitsInForce.model_fields}
    return LimitsInForce(
        **given | {"max_memory_bytes": settings.memory, "total_memory_bytes": settings.total_memory}
    )


@router.get("/healthz", operation_id="checkHealth", summary="Liveness")
async def health() -> Status:
    """Answers whenever the server runs, however busy its workers are."""
    return Status(status="ok")


@router.get("/readyz", operation_id="checkReadiness", summary="Readiness", responses=schema.problems(503))
async def readiness(request: Request) -> Status:
    """Answers 200 while a worker is warm and the server is not stopping."""
    if service(request).stopping.is_set():
        raise shutting_down()
    service(request).pool.check_ready()
    return Status(status="ok")


@router.get("/metrics", operation_id="getMetrics", summary="Metrics", **schema.METRICS_ROUTE)
async def metrics(request: Request) -> Response:
    """For Prometheus."""
    return exposition(service(request))
