"""The pool, the datasets and the jobs of one server, opened and closed together."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field

from app.errors import ServiceError
from app.jobs.datasets import Datasets
from app.jobs.folder import Folder, hold
from app.jobs.pool import Pool
from app.jobs.records import Records
from app.jobs.runner import Jobs
from app.logs import log
from app.settings import Settings

_TIDY_SECONDS = 10


@dataclass(frozen=True)
class Service:
    settings: Settings
    folder: Folder
    pool: Pool
    datasets: Datasets
    jobs: Jobs
    #: Set once the server has been told to stop.
    stopping: asyncio.Event = field(default_factory=asyncio.Event)


@asynccontextmanager
async def open_service(settings: Settings) -> AsyncIterator[Service]:
    with (
        hold(settings.data_dir, settings.max_stored_bytes) as folder,
        closing(Records(folder.root / "jobs.sqlite3")) as records,
    ):
        log("Data folder", path=str(folder.root))
        pool = Pool(settings)
        datasets = Datasets(folder, pool, settings.dataset_expiry_seconds, settings.max_cache_bytes)
        service = Service(settings, folder, pool, datasets, Jobs(folder, records, pool, datasets))
        async with pool.supervisor.running():
            await service.jobs.resume()
            tidying = asyncio.create_task(_tidy(service))
            try:
                yield service
            finally:
                tidying.cancel()
                await service.jobs.suspend()


async def _tidy(service: Service) -> None:
    settings = service.settings
    while True:
        try:
            service.datasets.expire()
            await service.jobs.tidy(settings.job_expiry_seconds)
        except (OSError, ServiceError) as error:
            log("Expired data could not be removed", logging.ERROR, cause=str(error))
        await asyncio.sleep(
            min(_TIDY_SECONDS, settings.dataset_expiry_seconds / 4, settings.job_expiry_seconds / 4)
        )
