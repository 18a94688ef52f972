"""The routes of jobs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack
from typing import Annotated

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.responses import StreamingResponse

from app.api import schema
from app.api.bodies import receive_either, refuse_parameters
from app.api.context import owner, service, while_connected
from app.api.job_views import Job, JobList, as_json
from app.jobs.records import Record
from app.jobs.service import Service

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=schema.problems(401, 403))
Id = Annotated[str, Path(description="The job's id.")]
Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        max_length=255,
        description="Any text. The same request sent again with it gives the same job, while that is kept.",
    ),
]

# Proxies close a stream that stays silent.
_HEARTBEAT_SECONDS = 15


@router.post(
    "", operation_id="createJob", summary="Start a job", status_code=202, response_model=Job, **schema.JOB_ROUTE
)
async def create(request: Request, key: Key = None) -> Response:
    """Takes the body of a computing route, as JSON or as a form. Its fields are checked before it is accepted."""
    if not key:
        # A repeated submission is owed its job even when the queue is full.
        service(request).pool.check_room(job=True)
    with ExitStack() as cleanup:
        body = await receive_either(request, cleanup)
        record = await while_connected(request, service(request).jobs.submit(owner(request), body, key or None))
    location = f"{request.scope['root_path']}/v1/jobs/{record.id}"
    return Response(as_json(record), 202, {"location": location}, "application/json")


@router.get(
    "", operation_id="listJobs", summary="List jobs", response_model=JobList, responses=schema.problems(404, 422)
)
async def list_all(
    request: Request,
    limit: Annotated[int, Query(ge=1, le=1000, description="The most to list.")] = 100,
    before: Annotated[str | None, Query(description="List only those older than the job with this id.")] = None,
) -> Response:
    """The newest first, without their results."""
    refuse_parameters(request, "limit", "before")
    records = await service(request).jobs.list(owner(request), limit, before)
    return _json(b'{"jobs":[%b]}' % b",".join(map(as_json, records)))


@router.get(
    "/{id}", operation_id="getJob", summary="Look at a job", response_model=Job, responses=schema.problems(404)
)
async def get(request: Request, id: Id) -> Response:
    """Its status and progress, and at its end its result or error."""
    return _json(as_json(await service(request).jobs.get(owner(request), id)))


@router.delete(
    "/{id}", operation_id="deleteJob", summary="Delete a job", status_code=204, responses=schema.problems(404, 503)
)
async def delete(request: Request, id: Id) -> None:
    """One that has not ended is cancelled first."""
    await service(request).jobs.delete(owner(request), id)


@router.post(
    "/{id}/cancel",
    operation_id="cancelJob",
    summary="Cancel a job",
    response_model=Job,
    responses=schema.problems(404),
)
async def cancel(request: Request, id: Id) -> Response:
    """Its last estimate stays in `progress`. One that has ended is left as it is."""
    return _json(as_json(await service(request).jobs.cancel(owner(request), id)))


@router.get("/{id}/events", operation_id="followJob", summary="Follow a job", **schema.EVENTS_ROUTE)
async def follow(request: Request, id: Id) -> Response:
    """Server-sent events. The data of each is the job, at first and after each change. The last is its end."""
    record = await service(request).jobs.get(owner(request), id)
    headers = {"cache-control": "no-store", "x-accel-buffering": "no"}
    if record.finished and request.headers.get("last-event-id"):
        return Response(status_code=204, headers=headers)
    marked = "text/event-stream" in request.headers.get("accept", "")
    events = () if hasattr(request.state, "head") else _events(service(request), record, marks_end=marked)
    return StreamingResponse(events, headers=headers, media_type="text/event-stream")


async def _events(service: Service, record: Record, *, marks_end: bool) -> AsyncIterator[bytes]:
    """The record of an unfinished job is changed in place.

    An EventSource reconnects until it gets a 204. It then sends the last id, which only the end has.
    """
    last = b""
    while not service.stopping.is_set():
        changed, ended, text = service.jobs.next_change(record.id), record.finished, as_json(record)
        id = b"id: end\n" if ended and marks_end else b""
        yield b": waiting\n\n" if text == last else b"data: %b\n%b\n" % (text, id)
        if ended:
            return
        last, waits = text, [asyncio.create_task(event.wait()) for event in (changed, service.stopping)]
        try:
            await asyncio.wait(waits, timeout=_HEARTBEAT_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()


def _json(content: bytes) -> Response:
    return Response(content, media_type="application/json")
