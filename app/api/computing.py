"""The routes that answer with a result. A body is stored here, and parsed and computed on in a worker."""

from contextlib import ExitStack

from fastapi import APIRouter, Request, Response

from app.api import schema
from app.api.bodies import Receive, receive_form, receive_json
from app.api.context import owner, service, while_connected
from app.core.run import draw_seed
from app.jobs.tasks import Compute

router = APIRouter(tags=["logdet"])


@router.post("/v1/logdet", operation_id="computeLogdet", summary="Compute from JSON", **schema.JSON_ROUTE)
async def compute(request: Request) -> Response:
    """log det(H + shift·I), where H is a `matrix` or a `kernel` on `points`."""
    return await _answer(request, receive_json)


@router.post("/v1/logdet/upload", operation_id="uploadLogdet", summary="Compute from a file", **schema.UPLOAD_ROUTE)
async def upload(request: Request) -> Response:
    """The same as a multipart form, where `matrix` or `points` is a file."""
    return await _answer(request, receive_form)


async def _answer(request: Request, receive: Receive) -> Response:
    pool, datasets = service(request).pool, service(request).datasets
    pool.check_room(job=False)
    with ExitStack() as cleanup:
        task = Compute(await receive(request, cleanup), datasets.shelf(owner(request)), draw_seed())
        answer = await while_connected(request, pool.run(task))
    return Response(answer.json, media_type="application/json")
