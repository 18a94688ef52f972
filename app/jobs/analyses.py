"""The cache of sparse matrices' analyses, which all workers share through the data folder.

An entry is `cache/OWNER/DATASET.KEY.npz`. It is found by its key, so it serves each of the owner's datasets that
has the same pattern, and it goes when the dataset does for which it was made. Nothing here is part of the stored
format: any file may be lost or damaged, and no failure to read or write one is an error.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Analyses:
    """One owner's, in `folder`. `most_bytes` bounds those of all owners together."""

    folder: Path
    most_bytes: int
    dataset: str = ""

    def of(self, dataset: str) -> "Analyses":
        return replace(self, dataset=dataset)

    def load(self, key: str) -> Mapping[str, Any] | None:
        for path in self.folder.glob(f"*.{key}.npz"):
            # A zip file has a checksum for each member, and damage raises errors of many kinds.
            with suppress(Exception), path.open("rb") as file, np.load(file) as archive:
                arrays = {name: archive[name] for name in archive["names"].tolist()}
                os.utime(path)
                return arrays
        return None

    def store(self, key: str, arrays: Mapping[str, Any]) -> None:
        if (size := sum(array.nbytes + 1024 for array in arrays.values())) > self.most_bytes:
            return
        partial = self.folder / f"{self.dataset}.{key}.{os.getpid()}"
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            trim(self.folder.parent, self.most_bytes - size)
            try:
                with partial.open("wb") as file:
                    np.savez(file, names=list(arrays), **arrays)
                partial.replace(partial.with_suffix(".npz"))
            finally:
                partial.unlink(missing_ok=True)


def trim(cache: Path, most_bytes: int) -> None:
    """Remove the entries that were used longest ago."""
    found = []
    for path in cache.glob("*/*"):
        with suppress(OSError):
            found.append((path.stat(), path))
    for status, path in sorted(found, key=lambda each: -each[0].st_mtime):
        if (most_bytes := most_bytes - status.st_size) < 0:
            _remove(path)


def remove_orphaned(cache: Path, datasets: Path) -> None:
    for path in list(cache.glob("*/*")):
        if not (datasets / path.parent.name / path.name.partition(".")[0]).exists():
            _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
