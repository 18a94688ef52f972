"""The routes. A body is stored here, and parsed and computed on in a worker."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack

from fastapi import APIRouter, Request, Response
from starlette.requests import ClientDisconnect

from app.api import schema
from app.api.bodies import receive_form, receive_json
from app.inputs.limits import Limits
from app.inputs.request.bodies import Body

router = APIRouter()


@router.post("/v1/logdet", operation_id="computeLogdet", summary="Compute from JSON", **schema.JSON_ROUTE)
async def compute(request: Request) -> Response:
    """log det(H + shift·I), where H is a `matrix` or a `kernel` on `points`."""
    return await _answer(request, receive_json)


@router.post("/v1/logdet/upload", operation_id="uploadLogdet", summary="Compute from a file", **schema.UPLOAD_ROUTE)
async def upload(request: Request) -> Response:
    """The same as a multipart form, where `matrix` or `points` is a file."""
    return await _answer(request, receive_form)


@router.get("/v1/limits", operation_id="getLimits", summary="The limits in force", tags=["logdet"])
async def limits(request: Request) -> schema.LimitsInForce:
    """A request past one of these is refused with status 413."""
    return schema.LimitsInForce(**vars(request.state.limits), max_memory_bytes=request.state.memory)


@router.get("/healthz", operation_id="checkHealth", summary="Liveness", **schema.HEALTH_ROUTE)
async def health() -> schema.Status:
    """Answers whenever the server runs, however busy its workers are."""
    return schema.Status(status="ok")


@router.get("/readyz", operation_id="checkReadiness", summary="Readiness", **schema.READY_ROUTE)
async def readiness(request: Request) -> schema.Status:
    """Answers 200 once the workers are warm."""
    request.state.pool.check_ready()
    return schema.Status(status="ok")


async def _answer(request: Request, receive: Callable[[Request, Limits, ExitStack], Awaitable[Body]]) -> Response:
    with ExitStack() as cleanup:
        body = await receive(request, request.state.limits, cleanup)
        work = asyncio.create_task(request.state.pool.run(body))
        # With the body read, the only message left to receive is the disconnect.
        gone = asyncio.ensure_future(request.receive())
        cleanup.callback(work.cancel)
        cleanup.callback(gone.cancel)
        await asyncio.wait((work, gone), return_when=asyncio.FIRST_COMPLETED)
        if not work.done():
            raise ClientDisconnect
        return Response(work.result(), media_type="application/json")
