"""The ASGI application: `uvicorn app.main:app`."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app.api.problems import report_problems
from app.api.routes import router
from app.api.schema import describe
from app.api.spool import remove_orphans
from app.core.resources import memory
from app.jobs.faults import log
from app.jobs.pool import open_pool
from app.settings import load_settings

_settings = load_settings()


@asynccontextmanager
async def _lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
    # Not refused: Kubernetes sets LOGDET_PORT and others for a service of this name.
    for name in _settings.unknown_variables():
        log.warning("%a is not a setting, and has no effect", name)
    remove_orphans()
    async with open_pool(_settings) as pool:
        yield {"pool": pool, "limits": _settings.limits, "memory": _settings.max_memory_bytes or memory()}


app = FastAPIOffline(
    title="logdet",
    version=version("logdet-service"),
    description="log det(H + shift·I) for large kernel and sparse matrices, with an interval. "
    "H is symmetric, and H + shift·I positive definite.",
    lifespan=_lifespan,
    redoc_url=None,
    static_url="/docs/static",
    redirect_slashes=False,
)
app.include_router(router)
report_problems(app)
describe(app)
