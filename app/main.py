"""The ASGI application: `uvicorn app.main:app`."""

import asyncio
import logging
import signal
import threading
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.metadata import version
from types import FrameType

from fastapi import Depends, FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from app import logs
from app.api import computing, datasets, jobs, status
from app.api.access import AccessLog
from app.api.job_views import JobList
from app.api.keys import Keys
from app.api.local_guard import LocalGuard
from app.api.methods import HeadAsGet
from app.api.page import serve_page
from app.api.problems import report_problems
from app.api.schema import describe
from app.api.spool import keep_freed_buffers, remove_orphans
from app.errors import ServiceError
from app.jobs.service import open_service
from app.settings import load_settings

_settings = load_settings()
logs.configure()


@asynccontextmanager
async def _lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
    # Not refused: Kubernetes sets LOGDET_PORT and others for a service of this name.
    for name in _settings.unknown_variables():
        logs.log("This variable is not a setting, and has no effect", logging.WARNING, variable=name)
    remove_orphans()
    keep_freed_buffers()
    async with AsyncExitStack() as stack:
        try:
            service = await stack.enter_async_context(open_service(_settings))
        except ServiceError as error:
            logs.log(error.detail, logging.CRITICAL)
            # Uvicorn would bury that line under a traceback.
            logging.getLogger("uvicorn.error").disabled = True
            raise
        _on_stop_signal(service.stopping)
        yield {"service": service}


def _on_stop_signal(stopping: asyncio.Event) -> None:
    """Uvicorn tells the application only after every response has ended, which an event stream would not."""
    loop = asyncio.get_running_loop()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {int(number): handler for number in numbers if callable(handler := signal.getsignal(number))}

    def stop(number: int, frame: FrameType | None) -> None:
        loop.call_soon_threadsafe(stopping.set)
        handlers[number](number, frame)

    for number in handlers:
        signal.signal(number, stop)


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
_keys = [Depends(Keys(_settings.api_keys))]
for _router in (computing.router, datasets.router, jobs.router, status.limits_router):
    app.include_router(_router, dependencies=_keys)
app.include_router(status.router)
serve_page(app)
report_problems(app)
if _settings.cors_origins:
    app.add_middleware(
        CORSMiddleware,
        allow_origins=_settings.cors_origins,
        allow_methods=("GET", "POST", "DELETE"),
        allow_headers=("authorization", "idempotency-key", "x-request-id"),
        expose_headers=("location", "retry-after", "x-request-id"),
    )
if not _settings.api_keys:
    app.add_middleware(LocalGuard, hosts=_settings.allowed_hosts, origins=_settings.cors_origins)
app.add_middleware(HeadAsGet)
app.add_middleware(AccessLog)
describe(app, datasets.DatasetList, JobList, status.LimitsInForce, status.Status)
