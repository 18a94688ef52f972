"""Warm worker processes, one a slot. A death touches only the request that the worker held."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from app.errors import LogdetError, ServiceError
from app.inputs.request.bodies import Body
from app.jobs.faults import log
from app.jobs.link import BusyFlags
from app.jobs.process import WorkerDiedError, WorkerProcess
from app.settings import Settings

# Compiling on a slow machine takes minutes; past this the worker is taken to be stuck.
_START_SECONDS = 600
_LONGEST_RETRY_SECONDS = 30
# Replacing a worker costs more than letting a short abandoned request finish.
_ABANDON_SECONDS = 0.5


class Pool:
    """Hands each request to the next free worker, in order of arrival."""

    def __init__(self, settings: Settings, flags: BusyFlags) -> None:
        self._settings = settings
        self._flags = flags
        self._idle: asyncio.Queue[WorkerProcess | None] = asyncio.Queue()
        self._warm: set[int] = set()
        self._untried = set(range(settings.workers))
        self._failures: dict[int, str] = {}
        self._compiled = asyncio.Event()

    def check_ready(self) -> None:
        """Raise unless the first warm-up is over and a worker is warm. Busy workers count."""
        self._check_startable()
        if self._untried or not self._warm:
            raise ServiceError(
                "warming_up",
                "The workers are warming up. Requests sent now wait for them; or try again shortly.",
            )

    async def run(self, body: Body) -> bytes:
        """The result as JSON. Cancelling the call frees the worker."""
        while True:
            worker = await self._acquire()
            call = asyncio.create_task(self._call(worker, body))
            try:
                outcome = await asyncio.shield(call)
            except asyncio.CancelledError:
                _abandon(worker, call)
                raise
            if isinstance(outcome, LogdetError):
                raise outcome
            if outcome is not None:
                return outcome

    async def keep(self, slot: int) -> None:
        """Keep a warm worker in this slot until cancelled."""
        if slot > 0:
            # The first worker fills Numba's cache, so the others need only load it.
            await self._compiled.wait()
        delay = 0.5
        while True:
            try:
                await self._live(slot)
                delay = 0.5
            except TimeoutError:
                self._failed(slot, f"was not warm after {_START_SECONDS} seconds")
            except (WorkerDiedError, OSError) as error:
                self._failed(slot, str(error) if isinstance(error, WorkerDiedError) else f"failed: {error}")
                await asyncio.sleep(delay)
                delay = min(2 * delay, _LONGEST_RETRY_SECONDS)

    async def _live(self, slot: int) -> None:
        """One worker's life. Raises if it never gets warm."""
        worker = await WorkerProcess.spawn(self._flags, slot)
        try:
            async with asyncio.timeout(_START_SECONDS):
                await worker.call((self._settings.limits, self._settings.max_memory_bytes))
            log.info("Worker %d is ready", worker.pid)
            self._failures.pop(slot, None)
            self._tried(slot)
            self._warm.add(slot)
            self._idle.put_nowait(worker)
            log.warning("Worker %d %s; starting another", worker.pid, await worker.wait())
        finally:
            self._warm.discard(slot)
            worker.kill()
            await worker.wait()

    def _tried(self, slot: int) -> None:
        self._untried.discard(slot)
        self._compiled.set()

    def _failed(self, slot: int, cause: str) -> None:
        log.error("A worker could not start: it %s", cause)
        self._failures[slot] = cause
        self._tried(slot)
        self._wake_next()

    def _wake_next(self) -> None:
        """Have one waiting request look again at whether any worker can start."""
        if self._idle.empty():
            self._idle.put_nowait(None)

    def _check_startable(self) -> None:
        if len(self._failures) == self._settings.workers:
            raise ServiceError(
                "workers_unavailable",
                f"No worker can start: the first {self._failures[0]}. "
                "The server keeps trying, and its log has the details.",
            )

    async def _acquire(self) -> WorkerProcess:
        while True:
            try:
                self._check_startable()
            except ServiceError:
                self._wake_next()
                raise
            worker = await self._idle.get()
            if worker is not None and not worker.ended.done():
                return worker

    async def _call(self, worker: WorkerProcess, body: Body) -> bytes | LogdetError | None:
        """The worker's answer; None if it died before taking the request, which another can then have."""
        try:
            outcome: bytes | LogdetError = await worker.call(body)
        except WorkerDiedError as cause:
            if not worker.died_busy:
                return None
            return ServiceError(
                "worker_died",
                f"The worker that held this request {cause}. It is being replaced. "
                "Try again; if this repeats, send a smaller input or `budget`, or add memory to the server.",
            )
        self._idle.put_nowait(worker)
        return outcome


def _abandon(worker: WorkerProcess, call: asyncio.Task[bytes | LogdetError | None]) -> None:
    """Native code cannot be interrupted, so a request that nobody waits for is stopped by a kill."""

    def stop() -> None:
        if not call.done():
            # Cancelled first, or an answer already on its way would put a dying worker back in the queue.
            call.cancel()
            worker.kill("was stopped, as its client has gone")

    asyncio.get_running_loop().call_later(_ABANDON_SECONDS, stop)


@asynccontextmanager
async def open_pool(settings: Settings) -> AsyncIterator[Pool]:
    """A pool that warms up in the background, and whose workers are gone when the block ends."""
    with tempfile.TemporaryFile() as shared:
        shared.truncate(settings.workers)
        pool = Pool(settings, BusyFlags(shared.fileno()))
        keepers = [asyncio.create_task(pool.keep(slot)) for slot in range(settings.workers)]
        try:
            yield pool
        finally:
            for keeper in keepers:
                keeper.cancel()
            await asyncio.wait(keepers)
