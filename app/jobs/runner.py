"""Jobs from acceptance to their end. One that was accepted is on the disk, and runs again after a restart."""

import asyncio
import json
import logging
import secrets
import time
from collections import Counter
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import TypeVar

from app.core.interface.options import draw_seed
from app.core.runtime.progress import Progress
from app.errors import InputError, LogdetError, ServiceError, storing
from app.inputs.request.bodies import Body
from app.jobs import requests
from app.jobs.datasets import Datasets
from app.jobs.folder import Folder
from app.jobs.pool import Pool
from app.jobs.records import Record, Records, Status
from app.jobs.tasks import Check, Checked, Compute
from app.logs import internal_error, log, request_id

Value = TypeVar("Value")

# A job that takes the whole server down with it must not do so for ever.
_MOST_CRASHES = 5


@dataclass
class _Live:
    """A job whose end is not yet on the disk. Its record here is newer than its row."""

    record: Record
    work: asyncio.Task[None] = field(init=False)
    changed: asyncio.Event = field(default_factory=asyncio.Event)


class Jobs:
    def __init__(self, folder: Folder, records: Records, pool: Pool, datasets: Datasets) -> None:
        self._folder, self._records, self._pool, self._datasets = folder, records, pool, datasets
        self._live: dict[str, _Live] = {}
        self._writes: set[asyncio.Task[object]] = set()
        self._accepting = asyncio.Lock()
        #: How many have ended in each way since the server started.
        self.ended: Counter[Status] = Counter()

    async def resume(self) -> None:
        unfinished = await self._records.unfinished()
        ids = {record.id for record in unfinished}
        for path in list(self._folder.requests.iterdir()):
            if path.name not in ids:
                self._folder.discard(path)
        for record in unfinished:
            record.crashes += record.status == "running"
            record.status = "queued"
            for id in record.datasets:
                # If it was removed by hand, the job says so when it runs.
                with suppress(InputError):
                    self._datasets.pin(record.owner, [id])
            self._start(record)

    async def suspend(self) -> None:
        """Stop all work, and leave it queued for the next start."""
        for live in self._live.values():
            live.work.cancel()
        await asyncio.gather(*(live.work for live in self._live.values()), *self._writes, return_exceptions=True)
        for live in list(self._live.values()):
            if live.record.status == "running":
                live.record.status = "queued"
            await self._save(live)

    async def submit(self, owner: str, body: Body, key: str | None) -> Record:
        checked = await self._pool.run(Check(body, draw_seed()), "intake")
        # Once begun, accepting is not left half done because the client has gone.
        return await asyncio.shield(self._in_background(self._accept(owner, body, key, checked)))

    async def get(self, owner: str, id: str) -> Record:
        live = self._live.get(id)
        record = live.record if live and live.record.owner == owner else await self._records.get(owner, id)
        if record is None:
            raise InputError("job_not_found", "There is no such job. It may have expired; /v1/jobs lists them.")
        return record

    async def list(self, owner: str, limit: int, before: str | None) -> list[Record]:
        if before is not None:
            await self.get(owner, before)
        rows = await self._records.newest(owner, limit, before)
        return [replace(self._live[row.id].record, result=None) if row.id in self._live else row for row in rows]

    def next_change(self, id: str) -> asyncio.Event:
        """Set when this job next changes."""
        return self._live[id].changed if id in self._live else asyncio.Event()

    async def cancel(self, owner: str, id: str) -> Record:
        record = await self.get(owner, id)
        if record.finished is None and (live := self._live.get(id)):
            live.work.cancel()
            self._end(live, "cancelled")
            await self._save(live)
        return record

    async def delete(self, owner: str, id: str) -> None:
        await self.cancel(owner, id)
        await self._records.delete(id)
        self._live.pop(id, None)

    async def tidy(self, expiry_seconds: float) -> None:
        """Store the ends that a full disk held back, and remove the jobs that have expired."""
        for live in [live for live in self._live.values() if live.record.finished]:
            await self._save(live)
        await self._records.delete_finished(time.time() - expiry_seconds)

    async def _accept(self, owner: str, body: Body, key: str | None, checked: Checked) -> Record:
        async with self._accepting:
            if key is not None and (earlier := await self._records.with_key(owner, key)):
                if earlier.fingerprint != checked.fingerprint:
                    raise InputError(
                        "idempotency_mismatch",
                        "This Idempotency-Key was used for another request. Send the same bytes, or a new key.",
                    )
                return await self.get(owner, earlier.id)
            self._pool.check_room(job=True)
            record = Record(
                id=secrets.token_hex(16),
                owner=owner,
                **asdict(checked),
                idempotency_key=key,
                request_id=request_id.get(),
                created=time.time(),
                request=requests.encode(body),
            )
            self._datasets.pin(owner, record.datasets)
            try:
                await self._keep_files(record, body)
                await self._records.insert(record)
            except BaseException:
                self._unpin(record)
                self._folder.discard(self._folder.requests / record.id)
                raise
            self._start(record)
            # It takes its place in the queue before the next is counted.
            await asyncio.sleep(0)
            return record

    async def _keep_files(self, record: Record, body: Body) -> None:
        if requests.has_files(body):
            with self._folder.staging("the job") as staged, storing("the job", "LOGDET_DATA_DIR"):
                await asyncio.to_thread(requests.save_files, body, staged)
                self._folder.keep(staged, self._folder.requests / record.id)

    def _start(self, record: Record) -> None:
        live = self._live[record.id] = _Live(record)
        live.work = asyncio.create_task(self._run(live))

    async def _run(self, live: _Live) -> None:
        record = live.record
        request_id.set(record.request_id)
        try:
            if record.crashes >= _MOST_CRASHES:
                raise ServiceError(
                    "server_died",
                    f"The server died {record.crashes} times while this job ran, perhaps for lack of memory. "
                    "Send a smaller input, or lower LOGDET_TOTAL_MEMORY_BYTES on the server.",
                )
            body = requests.decode(record.request or "", self._folder.requests / record.id)
            datasets, analyses = self._datasets.folder_of(record.owner), self._datasets.analyses_of(record.owner)
            task = Compute(body, record.kind, datasets, record.seed, watched=True, analyses=analyses)
            answer = await self._pool.run(task, report=lambda progress: self._report(live, progress))
            record.result, record.progress = answer.json, json.dumps(asdict(answer.progress))
            self._end(live, "succeeded")
        except Exception as error:
            fault = error if isinstance(error, LogdetError) else internal_error(error)
            record.error = json.dumps(
                {"kind": type(fault).__name__, "code": fault.code, "detail": fault.detail, "choices": fault.choices}
            )
            self._end(live, "failed")
        await self._save(live)

    def _report(self, live: _Live, progress: Progress) -> None:
        record, status = live.record, "queued" if progress.phase == "queued" else "running"
        record.progress = json.dumps(asdict(progress))
        if status != record.status:
            record.status, record.started = status, record.started or time.time()  # type: ignore[assignment]
            self._in_background(self._save(live))
        self._announce(live)

    def _end(self, live: _Live, status: Status) -> None:
        record = live.record
        record.status, record.finished = status, time.time()
        self._unpin(record)
        self.ended[status] += 1
        self._announce(live)
        log("Job ended", job=record.id, status=status, seconds=round(record.finished - record.created, 3))

    async def _save(self, live: _Live) -> None:
        record = replace(live.record)
        try:
            await self._records.update(record)
        except ServiceError:
            log("A job's state could not be stored; it is kept in memory", logging.ERROR, job=record.id)
            return
        if record.finished:
            self._live.pop(record.id, None)
            self._folder.discard(self._folder.requests / record.id)

    def _announce(self, live: _Live) -> None:
        live.changed.set()
        live.changed = asyncio.Event()

    def _unpin(self, record: Record) -> None:
        self._datasets.unpin(record.owner, record.datasets)

    def _in_background(self, work: Coroutine[None, None, Value]) -> asyncio.Task[Value]:
        task = asyncio.create_task(work)
        self._writes.add(task)
        task.add_done_callback(self._writes.discard)
        return task
