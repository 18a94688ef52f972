"""Keeps a fixed number of warm workers alive, replacing any that ends."""

import asyncio
import logging
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from app.errors import ServiceError
from app.jobs.link import BusyFlags, Setup
from app.jobs.process import DiedError, ForkServer, Worker
from app.lifetime import adopt_orphans
from app.logs import log
from app.settings import Settings

# Compiling on a slow machine takes minutes; past this the fork server is taken to be stuck.
_START_SECONDS = 600
_LONGEST_RETRY_SECONDS = 30


class Supervisor:
    def __init__(self, settings: Settings, size: int, changed: Callable[[], None]) -> None:
        """`changed` is called when a worker becomes available, or it turns out that none can."""
        self._settings, self._size, self._changed = settings, size, changed
        self._fork_server: ForkServer | None = None
        self._warm = asyncio.Event()
        self._idle: list[Worker] = []
        self._failure: str | None = None
        self.workers: set[Worker] = set()
        #: Workers that ended without being told to.
        self.deaths = 0

    def take(self) -> Worker | None:
        while self._idle:
            if not (worker := self._idle.pop()).gone:
                return worker
        return None

    def give_back(self, worker: Worker) -> None:
        self._idle.append(worker)

    @property
    def outage(self) -> ServiceError | None:
        if self.workers or self._failure is None:
            return None
        return ServiceError(
            "workers_unavailable",
            f"No worker can start: the last {self._failure}. The server keeps trying, and its log has the details.",
        )

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Warm up in the background. Every process is gone when the block ends."""
        adopt_orphans()
        with tempfile.TemporaryFile() as shared:
            shared.write(bytes(self._size))
            shared.flush()
            loops = [self._keep_fork_server(BusyFlags(shared.fileno())), *map(self._keep_worker, range(self._size))]
            tasks = list(map(asyncio.create_task, loops))
            try:
                yield
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def _keep_fork_server(self, flags: BusyFlags) -> None:
        delay = 0.5
        while True:
            try:
                await self._run_fork_server(flags)
                delay = 0.5
            except TimeoutError:
                self._failed(f"was not warm after {_START_SECONDS} seconds")
            except (DiedError, OSError) as error:
                self._failed(str(error) if isinstance(error, DiedError) else f"failed: {error}")
                await asyncio.sleep(delay)
                delay = min(2 * delay, _LONGEST_RETRY_SECONDS)

    async def _run_fork_server(self, flags: BusyFlags) -> None:
        """Raises if it never gets warm."""
        cluster, spawns = bool(self._settings.dask_scheduler), self._settings.start_method == "spawn"
        self._fork_server = fork_server = await ForkServer.spawn(flags, cluster=cluster, spawns=spawns)
        try:
            async with asyncio.timeout(_START_SECONDS):
                await fork_server.warm()
            self._failure = None
            self._warm.set()
            log("The fork server ended; starting another", logging.WARNING, cause=await fork_server.wait())
        finally:
            self._warm.clear()
            await fork_server.close()

    async def _keep_worker(self, slot: int) -> None:
        settings = self._settings
        insist = "dask_min_entries" in settings.model_fields_set
        cluster = (settings.dask_scheduler, settings.dask_min_entries, insist) if settings.dask_scheduler else None
        setup = Setup(slot, settings.limits, settings.memory, cluster)
        while await self._warm.wait():
            assert self._fork_server is not None
            try:
                worker = await self._fork_server.fork(setup)
            except (DiedError, OSError):
                # The fork server has just died, or the system is out of processes for the moment.
                await asyncio.sleep(0.1)
                continue
            try:
                await self._use_until_it_ends(worker)
            finally:
                worker.stop()
                await asyncio.shield(worker.ended)
                self.workers.discard(worker)
                self._idle = [other for other in self._idle if other is not worker]

    async def _use_until_it_ends(self, worker: Worker) -> None:
        log("Worker ready", pid=worker.pid)
        self.workers.add(worker)
        # The one used last is taken first, as its pages are already its own.
        self._idle.insert(0, worker)
        self._changed()
        cause = await asyncio.shield(worker.ended)
        if not worker.stopped:
            self.deaths += 1
            log("Worker died", logging.WARNING, pid=worker.pid, cause=cause)

    def _failed(self, cause: str) -> None:
        log("Workers cannot start", logging.ERROR, cause=cause)
        self._failure = cause
        self._changed()
