"""Jobs in SQLite. `PRAGMA user_version` is the version of the whole data folder's format."""

import asyncio
import sqlite3
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any, Literal

from app.errors import ServiceError
from app.inputs.request.questions import Kind
from app.jobs.folder import unusable

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]

# The k-th script leads from version k to k + 1. A released one is never edited.
_MIGRATIONS = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        owner TEXT NOT NULL,
        kind TEXT NOT NULL,
        status TEXT NOT NULL,
        seed INTEGER NOT NULL,
        dataset TEXT,
        idempotency_key TEXT,
        fingerprint TEXT NOT NULL,
        request_id TEXT,
        created REAL NOT NULL,
        started REAL,
        finished REAL,
        crashes INTEGER NOT NULL,
        progress TEXT,
        error TEXT,
        request TEXT,
        result BLOB,
        UNIQUE (owner, idempotency_key)
    );
    CREATE INDEX jobs_of_owner ON jobs (owner, number);
    CREATE INDEX jobs_by_end ON jobs (finished);
    """,
)


@dataclass(kw_only=True)
class Record:
    """A row. Times are seconds since 1970; `progress`, `error`, `request` and `result` are JSON."""

    id: str
    owner: str
    kind: Kind
    status: Status = "queued"
    seed: int
    #: The ids of those that it needs, with spaces between them.
    dataset: str | None
    idempotency_key: str | None
    fingerprint: str
    request_id: str | None
    created: float
    started: float | None = None
    finished: float | None = None
    #: The times that the server died while this job ran.
    crashes: int = 0
    progress: str | None = None
    error: str | None = None
    #: Kept until the job ends.
    request: str | None
    result: bytes | None = None

    @property
    def datasets(self) -> list[str]:
        return [] if self.dataset is None else self.dataset.split(" ")


_COLUMNS = [field.name for field in fields(Record)]
_CHANGING = ("status", "started", "finished", "crashes", "progress", "error", "result")
_BULKY = ("request", "result")


class Records:
    """One thread runs every statement, in the order they were asked for. Each is on the disk when it returns."""

    def __init__(self, path: Path) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="records")
        try:
            self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            try:
                self._migrate()
            except BaseException:
                self._database.close()
                raise
        except sqlite3.Error as error:
            raise unusable(f"{path.name}: {error}") from None

    def close(self) -> None:
        self._thread.shutdown()
        self._database.close()

    async def insert(self, record: Record) -> None:
        marks = ", ".join("?" * len(_COLUMNS))
        await self._execute(f"INSERT INTO jobs ({', '.join(_COLUMNS)}) VALUES ({marks})", astuple(record))

    async def update(self, record: Record) -> None:
        changes = ", ".join(f"{name} = ?" for name in _CHANGING) + (", request = NULL" if record.finished else "")
        values = [getattr(record, name) for name in (*_CHANGING, "id")]
        await self._execute(f"UPDATE jobs SET {changes} WHERE id = ?", values)

    async def delete(self, id: str) -> None:
        await self._execute("DELETE FROM jobs WHERE id = ?", [id])

    async def delete_finished(self, before: float) -> None:
        await self._execute("DELETE FROM jobs WHERE finished < ?", [before])

    async def get(self, owner: str, id: str) -> Record | None:
        return next(iter(await self._select("owner = ? AND id = ?", [owner, id])), None)

    async def with_key(self, owner: str, key: str) -> Record | None:
        return next(iter(await self._select("owner = ? AND idempotency_key = ?", [owner, key])), None)

    async def unfinished(self) -> list[Record]:
        return await self._select("finished IS NULL ORDER BY number", [])

    async def newest(self, owner: str, limit: int, before: str | None) -> list[Record]:
        """Without their requests and results."""
        older = "(? IS NULL OR number < (SELECT number FROM jobs WHERE id = ?))"
        condition = f"owner = ? AND {older} ORDER BY number DESC LIMIT ?"
        return await self._select(condition, [owner, before, before, limit], without=_BULKY)

    async def _select(self, condition: str, values: Sequence[object], without: Sequence[str] = ()) -> list[Record]:
        columns = ", ".join("NULL" if name in without else name for name in _COLUMNS)
        rows = await self._execute(f"SELECT {columns} FROM jobs WHERE {condition}", values)
        return [Record(**dict(zip(_COLUMNS, row, strict=True))) for row in rows]

    async def _execute(self, statement: str, values: Sequence[object]) -> list[Any]:
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._thread, lambda: self._database.execute(statement, values).fetchall()
            )
        except sqlite3.OperationalError as error:
            raise ServiceError(
                "storage_failed",
                f"The server could not store the job: {error}. "
                "Try again later, or give the server more room in LOGDET_DATA_DIR.",
            ) from error

    def _migrate(self) -> None:
        # Held exclusively, the log needs no shared-memory file, which a full disk or a network mount would deny.
        self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._database.execute("PRAGMA user_version").fetchone()
        if version > len(_MIGRATIONS):
            raise unusable(
                f"a newer release wrote it, in format {version}; this one reads up to {len(_MIGRATIONS)}"
            )
        self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        for number, script in enumerate(_MIGRATIONS[version:], version + 1):
            self._database.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT")
