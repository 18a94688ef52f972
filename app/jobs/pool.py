"""Which task gets a worker when. A worker's death touches only the task that it held.

There are three lanes. Computations take turns in `work`, first come first served. `intake` stores datasets and
checks jobs, so that those need not wait for a computation. `quick` lends one more worker, for a second, to a
small request that would otherwise wait; if that was not enough, the request goes back to its place in line.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, cast

from app.core.progress import Progress
from app.errors import BusyError, LogdetError, ServiceError
from app.inputs.request.bodies import size
from app.jobs.crew import Crew
from app.jobs.link import Done, Order, Reserve
from app.jobs.process import DiedError, Worker
from app.jobs.tasks import Fallback, Outcome, Task
from app.logs import request_id
from app.settings import Settings

Lane = Literal["work", "intake", "quick"]
Report = Callable[[Progress], None]

_QUICK_SECONDS, _QUICK_BYTES = 1.0, 2**22


@dataclass(eq=False)
class _Ticket:
    lane: Lane
    #: A job is never refused once accepted, and never borrows the quick lane.
    job: bool
    size: int
    may_borrow: bool
    #: The bytes it holds; while it waits, those it is known to need.
    memory: int = 0
    seat: Lane | None = None
    worker: Worker | None = None
    called: asyncio.Event = field(default_factory=asyncio.Event)


class Pool:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._seats: dict[Lane, int] = {"work": settings.workers, "intake": 1, "quick": 1}
        self._tickets: list[_Ticket] = []
        self._usual_seconds = 1.0
        self.crew = Crew(settings, sum(self._seats.values()), self._dispatch)

    def waiting(self, *, job: bool) -> int:
        return sum(ticket.job == job and ticket.seat is None for ticket in self._tickets)

    @property
    def busy(self) -> int:
        return sum(ticket.seat is not None for ticket in self._tickets)

    @property
    def reserved(self) -> int:
        return sum(ticket.memory for ticket in self._tickets if ticket.seat)

    def check_ready(self) -> None:
        """Raise unless a worker is warm. Busy workers count."""
        if not self.crew.workers:
            raise self.crew.outage or ServiceError(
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

    async def run(self, task: Task[Outcome], lane: Lane = "work", report: Report | None = None) -> Outcome:
        """The task's outcome. One with `report` is a job. Cancelling the call frees the worker at once."""
        job, bytes_ = report is not None, size(task.body)
        if not job:
            self.check_room(job=False)
        ticket = _Ticket(lane, job, bytes_, may_borrow=not job and bytes_ <= _QUICK_BYTES)
        self._tickets.append(ticket)
        deaths = 0
        try:
            while True:
                worker = await self._turn(ticket)
                try:
                    return cast(Outcome, await self._attempt(ticket, worker, task, report))
                except DiedError as cause:
                    deaths += worker.died_busy and not worker.stopped
                    if deaths > 1:
                        raise _died_twice(cause) from None
                    ticket.seat = ticket.worker = None
                    if report:
                        report(Progress("queued"))
        finally:
            self._tickets.remove(ticket)
            if ticket.worker:
                ticket.worker.stop()
            self._dispatch()

    async def _turn(self, ticket: _Ticket) -> Worker:
        self._dispatch()
        while ticket.worker is None:
            if not ticket.job and (outage := self.crew.outage):
                raise outage
            ticket.called.clear()
            await ticket.called.wait()
        return ticket.worker

    async def _attempt(self, ticket: _Ticket, worker: Worker, task: Task[object], report: Report | None) -> object:
        def end_loan() -> None:
            if ticket.seat == "quick":
                ticket.may_borrow = False
                worker.stop()

        started, loan = time.monotonic(), asyncio.get_running_loop().call_later(_QUICK_SECONDS, end_loan)
        worker.send(Order(task, ticket.memory, request_id.get()))
        if report:
            report(Progress("reading"))
        try:
            message = await self._converse(ticket, worker, report)
        finally:
            loan.cancel()
        self._usual_seconds += (time.monotonic() - started - self._usual_seconds) / 8
        if not message.retire:
            ticket.worker = None
            self.crew.give_back(worker)
        if isinstance(message.outcome, LogdetError):
            raise message.outcome
        return message.outcome

    async def _converse(self, ticket: _Ticket, worker: Worker, report: Report | None) -> Done:
        fallback = None
        try:
            async with asyncio.timeout(None) as limit:
                while not isinstance(message := await worker.receive(), Done):
                    if isinstance(message, Reserve):
                        self._reserve(ticket, worker, message.bytes)
                    elif isinstance(message, Fallback):
                        fallback = message.answer
                        limit.reschedule(asyncio.get_running_loop().time() + message.due - time.monotonic())
                    elif report:
                        report(message)
        except TimeoutError:
            return Done(fallback, retire=True)
        return message

    def _reserve(self, ticket: _Ticket, worker: Worker, wanted: int) -> None:
        """Grant memory, or send the task back to wait for it. It holds none meanwhile, so none can deadlock."""
        earlier = self._tickets[: self._tickets.index(ticket)]
        # A task that waits for memory is not overtaken for ever by later large ones.
        large = not ticket.memory and wanted > self._settings.total_memory / 32
        overtakes = large and any(other.memory and not other.seat for other in earlier)
        fits = self.reserved - ticket.memory + wanted <= self._settings.total_memory
        ticket.memory = wanted
        if fits and not overtakes:
            worker.send(wanted)
        else:
            ticket.seat = None
            worker.stop()

    def _dispatch(self) -> None:
        taken = Counter(ticket.seat for ticket in self._tickets)
        free: float = self._settings.total_memory - self.reserved
        for ticket in self._tickets:
            if taken[ticket.lane] >= self._seats[ticket.lane]:
                continue
            if ticket.seat == "quick":
                ticket.seat = ticket.lane
                taken.update({"quick": -1, ticket.lane: 1})
            elif ticket.worker is None and ticket.memory > free:
                # What is freed from now on is kept for it.
                free = 0
            elif ticket.worker is None and self._seat(ticket, ticket.lane):
                free -= ticket.memory
                taken[ticket.lane] += 1
        small = [t for t in self._tickets if t.worker is None and t.may_borrow and not t.memory]
        if small and not taken["quick"]:
            self._seat(min(small, key=lambda ticket: ticket.size), "quick")
        for ticket in self._tickets if self.crew.outage else ():
            ticket.called.set()

    def _seat(self, ticket: _Ticket, lane: Lane) -> bool:
        ticket.worker = self.crew.take()
        if ticket.worker:
            ticket.seat = lane
            ticket.called.set()
        return ticket.worker is not None


def _died_twice(cause: DiedError) -> ServiceError:
    return ServiceError(
        "worker_died",
        f"The worker that held this request died, and so did a second, which {cause}. "
        "Send a smaller input or `budget`, or add memory to the server.",
    )
