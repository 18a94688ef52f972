"""Which task gets a worker when. A worker's death touches only the task that it held.

Workers are divided among three queues. `work` holds the computations, first come first served. `intake` stores
datasets and checks jobs, so that those need not wait for a computation. `quick` has one more worker, which runs a
small request for up to a second if it would otherwise wait; if that was not enough, the request waits after all.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, cast

from app.core.runtime.progress import Progress
from app.errors import BusyError, LogdetError, ServiceError
from app.inputs.request.bodies import size
from app.jobs.link import Assignment, Done, Reserve
from app.jobs.process import DiedError, Worker
from app.jobs.supervisor import Supervisor
from app.jobs.tasks import Fallback, Outcome, Task
from app.logs import request_id
from app.settings import Settings

Queue = Literal["work", "intake", "quick"]
Report = Callable[[Progress], None]

_QUICK_SECONDS, _QUICK_BYTES = 1.0, 2**22


@dataclass(eq=False)
class _Entry:
    """A task that waits or runs."""

    queue: Queue
    #: A job is never refused once accepted, and never uses the quick queue.
    job: bool
    size: int
    may_be_quick: bool
    #: The bytes it holds; while it waits, those it is known to need.
    memory: int = 0
    running_in: Queue | None = None
    worker: Worker | None = None
    assigned: asyncio.Event = field(default_factory=asyncio.Event)


class Pool:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._sizes: dict[Queue, int] = {"work": settings.workers, "intake": 1, "quick": 1}
        self._entries: list[_Entry] = []
        self._usual_seconds = 1.0
        self.supervisor = Supervisor(settings, sum(self._sizes.values()), self._dispatch)

    def waiting(self, *, job: bool) -> int:
        return sum(entry.job == job and entry.running_in is None for entry in self._entries)

    @property
    def busy(self) -> int:
        return sum(entry.running_in is not None for entry in self._entries)

    @property
    def reserved(self) -> int:
        return sum(entry.memory for entry in self._entries if entry.running_in)

    def check_ready(self) -> None:
        """Raise unless a worker is warm. Busy workers count."""
        if not self.supervisor.workers:
            raise self.supervisor.outage or ServiceError(
                "warming_up", "The workers are warming up. Requests sent now wait for them; or try again shortly."
            )

    def check_room(self, *, job: bool) -> None:
        """Jobs and direct requests are bounded apart, so that neither can shut the other out."""
        if (waiting := self.waiting(job=job)) >= self._settings.max_queue:
            seconds = min(60, math.ceil(self._usual_seconds / self._settings.workers))
            raise BusyError(
                "queue_full",
                f"{waiting:,} {'jobs' if job else 'requests'} are waiting, which is the most this server holds. "
                f"Send it again in {seconds} s, or raise LOGDET_MAX_QUEUE on the server.",
                seconds,
            )

    async def run(self, task: Task[Outcome], queue: Queue = "work", report: Report | None = None) -> Outcome:
        """The task's outcome. One with `report` is a job. Cancelling the call frees the worker at once."""
        job, bytes_ = report is not None, size(task.body)
        if not job:
            self.check_room(job=False)
        entry = _Entry(queue, job, bytes_, may_be_quick=not job and bytes_ <= _QUICK_BYTES)
        self._entries.append(entry)
        deaths = 0
        try:
            while True:
                worker = await self._wait_for_worker(entry)
                try:
                    return cast(Outcome, await self._attempt(entry, worker, task, report))
                except DiedError as cause:
                    deaths += worker.died_busy and not worker.stopped
                    if deaths > 1:
                        raise _died_twice(cause) from None
                    entry.running_in = entry.worker = None
                    if report:
                        report(Progress("queued"))
        finally:
            self._entries.remove(entry)
            if entry.worker:
                entry.worker.stop()
            self._dispatch()

    async def _wait_for_worker(self, entry: _Entry) -> Worker:
        self._dispatch()
        while entry.worker is None:
            if not entry.job and (outage := self.supervisor.outage):
                raise outage
            entry.assigned.clear()
            await entry.assigned.wait()
        return entry.worker

    async def _attempt(self, entry: _Entry, worker: Worker, task: Task[object], report: Report | None) -> object:
        def stop_if_quick() -> None:
            if entry.running_in == "quick":
                entry.may_be_quick = False
                worker.stop()

        started, timer = time.monotonic(), asyncio.get_running_loop().call_later(_QUICK_SECONDS, stop_if_quick)
        worker.send(Assignment(task, entry.memory, request_id.get()))
        if report:
            report(Progress("reading"))
        try:
            message = await self._read_until_done(entry, worker, report)
        finally:
            timer.cancel()
        self._usual_seconds += (time.monotonic() - started - self._usual_seconds) / 8
        if not message.retire:
            entry.worker = None
            self.supervisor.give_back(worker)
        if isinstance(message.outcome, LogdetError):
            raise message.outcome
        return message.outcome

    async def _read_until_done(self, entry: _Entry, worker: Worker, report: Report | None) -> Done:
        fallback = None
        try:
            async with asyncio.timeout(None) as limit:
                while not isinstance(message := await worker.receive(), Done):
                    if isinstance(message, Reserve):
                        self._reserve(entry, worker, message.bytes)
                    elif isinstance(message, Fallback):
                        fallback = message.answer
                        limit.reschedule(asyncio.get_running_loop().time() + message.due - time.monotonic())
                    elif report:
                        report(message)
        except TimeoutError:
            return Done(fallback, retire=True)
        return message

    def _reserve(self, entry: _Entry, worker: Worker, wanted: int) -> None:
        """Grant memory, or send the task back to wait for it. It holds none meanwhile, so none can deadlock."""
        earlier = self._entries[: self._entries.index(entry)]
        # A task that waits for memory is not overtaken for ever by later large ones.
        large = not entry.memory and wanted > self._settings.total_memory / 32
        overtakes = large and any(other.memory and not other.running_in for other in earlier)
        fits = self.reserved - entry.memory + wanted <= self._settings.total_memory
        entry.memory = wanted
        if fits and not overtakes:
            worker.send(wanted)
        else:
            entry.running_in = None
            worker.stop()

    def _dispatch(self) -> None:
        taken = Counter(entry.running_in for entry in self._entries)
        free: float = self._settings.total_memory - self.reserved
        for entry in self._entries:
            if taken[entry.queue] >= self._sizes[entry.queue]:
                continue
            if entry.running_in == "quick":
                entry.running_in = entry.queue
                taken.update({"quick": -1, entry.queue: 1})
            elif entry.worker is None and entry.memory > free:
                # What is freed from now on is kept for it.
                free = 0
            elif entry.worker is None and self._assign(entry, entry.queue):
                free -= entry.memory
                taken[entry.queue] += 1
        small = [t for t in self._entries if t.worker is None and t.may_be_quick and not t.memory]
        if small and not taken["quick"]:
            self._assign(min(small, key=lambda entry: entry.size), "quick")
        for entry in self._entries if self.supervisor.outage else ():
            entry.assigned.set()

    def _assign(self, entry: _Entry, queue: Queue) -> bool:
        entry.worker = self.supervisor.take()
        if entry.worker:
            entry.running_in = queue
            entry.assigned.set()
        return entry.worker is not None


def _died_twice(cause: DiedError) -> ServiceError:
    return ServiceError(
        "worker_died",
        f"The worker that held this request died, and so did a second, which {cause}. "
        "Send a smaller input or `budget`, or add memory to the server.",
    )
