"""Stored datasets: a folder for each owner, and in it one for each dataset."""

import os
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from app.core.interface.result import Notice
from app.errors import InputError, storing
from app.inputs import stored
from app.inputs.reading import Input, Kind
from app.inputs.request.bodies import Body
from app.jobs.analyses import Analyses, remove_orphaned, trim
from app.jobs.folder import Folder, bytes_in
from app.jobs.pool import Pool
from app.jobs.tasks import Store


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """Points or a matrix, read once and kept."""

    id: str
    kind: Kind
    n: int
    bytes: int
    expires_at: datetime
    input: Input
    warnings: tuple[Notice, ...]


class Datasets:
    """Apart from `add` nothing here awaits, so no two changes can interleave."""

    def __init__(self, folder: Folder, pool: Pool, expiry_seconds: int, cache_bytes: int) -> None:
        self._folder, self._pool, self._expiry = folder, pool, expiry_seconds
        self._cache_bytes = cache_bytes
        #: For each dataset's folder, the jobs that need it.
        self._pins: Counter[Path] = Counter()

    def folder_of(self, owner: str) -> Path:
        return self._folder.datasets / owner

    def analyses_of(self, owner: str) -> Analyses:
        return Analyses(self._folder.cache / owner, self._cache_bytes)

    async def add(self, owner: str, body: Body) -> Dataset:
        with self._folder.staging("the dataset") as staged:
            id = await self._pool.run(Store(body, staged, self._folder.quota), "intake")
            with storing("the dataset", "LOGDET_DATA_DIR"):
                if (target := self.folder_of(owner) / id).exists():
                    # The same numbers, perhaps from another file.
                    before = bytes_in(target)
                    (staged / stored.DESCRIPTION).replace(target / stored.DESCRIPTION)
                    self._folder.used += bytes_in(target) - before
                else:
                    self.expire()
                    self._folder.keep(staged, target)
        return self.get(owner, id)

    def get(self, owner: str, id: str) -> Dataset:
        path = stored.locate(self.folder_of(owner), id)
        described, warnings = stored.describe(path)
        return Dataset(
            id=id,
            kind=described.kind,
            n=described.n,
            bytes=bytes_in(path),
            expires_at=datetime.fromtimestamp(self._expires(path), UTC),
            input=described,
            warnings=warnings,
        )

    def list(self, owner: str) -> list[Dataset]:
        """The most recently used first."""
        found = [self.get(owner, path.name) for path in self.folder_of(owner).glob("*")]
        return sorted(found, key=lambda dataset: dataset.expires_at, reverse=True)

    def delete(self, owner: str, id: str) -> None:
        path = self._existing(owner, id)
        if count := self._pins[path]:
            raise InputError(
                "dataset_in_use", f"{count:,} unfinished job(s) need this dataset. Wait for them, or cancel them."
            )
        with storing("the change", "LOGDET_DATA_DIR"):
            self._folder.discard(path)
        remove_orphaned(self._folder.cache, self._folder.datasets)

    def pin(self, owner: str, ids: Sequence[str]) -> None:
        """All of them, or none."""
        self._pins += Counter([self._existing(owner, id) for id in ids])

    def unpin(self, owner: str, ids: Sequence[str]) -> None:
        for path in (self.folder_of(owner) / id for id in ids):
            self._pins -= Counter([path])
            with suppress(OSError):
                os.utime(path)

    def expire(self) -> None:
        for path in list(self._folder.datasets.glob("*/*")):
            if self._expires(path) < time.time():
                self._folder.discard(path)
        remove_orphaned(self._folder.cache, self._folder.datasets)
        trim(self._folder.cache, self._cache_bytes)

    def _expires(self, path: Path) -> float:
        return (time.time() if self._pins[path] else path.stat().st_mtime) + self._expiry

    def _existing(self, owner: str, id: str) -> Path:
        if not (path := stored.locate(self.folder_of(owner), id)).exists():
            raise stored.unknown(id)
        return path
