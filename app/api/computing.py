"""The routes that answer with a result. A body is stored here, and parsed and computed on in a worker."""

from contextlib import ExitStack

from fastapi import APIRouter, Request, Response

from app.api import schema
from app.api.bodies import Receive, receive_either, receive_form, receive_json
from app.api.context import owner, service, while_connected
from app.core.interface.options import draw_seed
from app.inputs.request.questions import Kind
from app.jobs.tasks import Compute, Preview

router = APIRouter(tags=["logdet"])


@router.post("/v1/logdet", operation_id="computeLogdet", summary="Compute from JSON", **schema.JSON_ROUTE)
async def compute(request: Request) -> Response:
    """log det(H + shift·I), where H is a `matrix`, a sum of `terms`, or a `kernel` on `points`."""
    return await _answer(request, "logdet", receive_json)


@router.post("/v1/logdet/upload", operation_id="uploadLogdet", summary="Compute from a file", **schema.UPLOAD_ROUTE)
async def upload(request: Request) -> Response:
    """The same as a multipart form, where `matrix` or `points` is a file."""
    return await _answer(request, "logdet", receive_form)


@router.post("/v1/sweep", operation_id="sweepShifts", summary="Many shifts", **schema.SWEEP_ROUTE)
async def sweep(request: Request) -> Response:
    """log det(H + shift·I) for each of `shifts`, at the cost of a few. As JSON or as a form."""
    return await _answer(request, "sweep", receive_either)


@router.post(
    "/v1/gp/likelihood",
    operation_id="computeLikelihood",
    summary="Gaussian-process likelihood",
    **schema.LIKELIHOOD_ROUTE,
)
async def likelihood(request: Request) -> Response:
    """The log marginal likelihood of `y` under a Gaussian process with noise `shift`. As JSON or as a form."""
    return await _answer(request, "likelihood", receive_either)


@router.post("/v1/gp/fit", operation_id="fitModel", summary="Fit a Gaussian process", **schema.FIT_ROUTE)
async def fit(request: Request) -> Response:
    """The variances, lengthscales and `shift` of greatest likelihood, with their errors. As JSON or as a form."""
    return await _answer(request, "fit", receive_either)


@router.post("/v1/spatial", operation_id="computeSpatial", summary="Spatial models", **schema.SPATIAL_ROUTE)
async def spatial(request: Request) -> Response:
    """log det(I − rho·W) for each `rho`. As JSON or as a form."""
    return await _answer(request, "spatial", receive_either)


@router.post("/v1/page/preview", include_in_schema=False)
async def preview(request: Request) -> Response:
    """It serves the page alone, and may change with it. It lies under /v1 so that it needs a key."""
    (pool := service(request).pool).check_room(job=False)
    with ExitStack() as cleanup:
        found = await while_connected(request, pool.run(Preview(await receive_form(request, cleanup))))
    return Response(found, media_type="application/json")


async def _answer(request: Request, kind: Kind, receive: Receive) -> Response:
    pool, datasets = service(request).pool, service(request).datasets
    pool.check_room(job=False)
    with ExitStack() as cleanup:
        body, who = await receive(request, cleanup), owner(request)
        task = Compute(body, kind, datasets.folder_of(who), draw_seed(), analyses=datasets.analyses_of(who))
        answer = await while_connected(request, pool.run(task))
    return Response(answer.json, media_type="application/json")
