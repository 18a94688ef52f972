"""A dataset on disk: a folder of .npy files, which workers map into memory, and its description.

Version 1: `dataset.json` holds `version`, `input` and `warnings`. Beside it lies `array.npy` for points or a dense
matrix, or `data.npy`, `indices.npy` and `indptr.npy` for a sparse one by rows. The folder's time is its last use.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter
from scipy import sparse

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.reading import Input, Loaded, Matrix
from app.inputs.text import quote

VERSION = 1
DESCRIPTION = "dataset.json"
_SPARSE_PARTS = ("data", "indices", "indptr")
_INPUT = TypeAdapter(Input)


def arrays_of(matrix: Matrix) -> dict[str, NDArray[Any]]:
    if isinstance(matrix, np.ndarray):
        return {"array": np.ascontiguousarray(matrix)}
    return {name: getattr(matrix, name) for name in _SPARSE_PARTS}


def identify(loaded: Loaded[Matrix]) -> str:
    """The hash of the numbers as they were read and of how their columns are called, whatever the file's format."""
    columns = [(column.index, column.name) for column in loaded.input.columns or ()]
    digest = hashlib.sha256(json.dumps([loaded.input.kind, loaded.data.shape, columns]).encode())
    for name, array in arrays_of(loaded.data).items():
        digest.update(name.encode())
        digest.update((array if array.dtype.kind == "f" else array.astype(np.int64)).data)
    return digest.hexdigest()


def save(loaded: Loaded[Matrix], folder: Path) -> None:
    """Fill a new folder. All of it is on the disk when this returns."""
    description = {"version": VERSION, "input": asdict(loaded.input), "warnings": list(map(asdict, loaded.notices))}
    with _durable(folder / DESCRIPTION) as file:
        file.write(json.dumps(description).encode())
    for name, array in arrays_of(loaded.data).items():
        with _durable(folder / f"{name}.npy") as file:
            # numpy.save would lose the cause of a failed write.
            np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
            file.write(array.data)


@contextmanager
def _durable(path: Path) -> Iterator[IO[bytes]]:
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def locate(datasets: Path, id: str) -> Path:
    """Where a dataset would be. Only a well-formed id becomes part of a path."""
    if not re.fullmatch("[0-9a-f]{64}", id):
        raise unknown(id)
    return datasets / id


def unknown(id: str) -> InputError:
    return InputError(
        "dataset_not_found",
        f"There is no dataset {quote(id, 64)}. It may have expired or been deleted: post it to /v1/datasets again.",
    )


def describe(folder: Path) -> tuple[Input, tuple[Notice, ...]]:
    try:
        description = json.loads((folder / DESCRIPTION).read_bytes())
    except FileNotFoundError:
        raise unknown(folder.name) from None
    described = replace(_INPUT.validate_python(description["input"]), dataset=folder.name)
    return described, tuple(Notice(**notice) for notice in description["warnings"])


def load(datasets: Path, id: str) -> Loaded[Matrix]:
    """The mapping outlives the files, so deleting a dataset does not disturb a computation that has begun."""
    folder = locate(datasets, id)
    described, notices = describe(folder)

    def mapped(name: str) -> NDArray[Any]:
        # Copy-on-write and not read-only, for which Numba would compile every loop a second time.
        return np.asarray(np.load(folder / f"{name}.npy", mmap_mode="c"))

    with suppress(OSError):
        os.utime(folder)
    try:
        if (folder / "array.npy").exists():
            return Loaded(mapped("array"), described, notices)
        parts = tuple(map(mapped, _SPARSE_PARTS))
    except FileNotFoundError:
        raise unknown(id) from None
    return Loaded(sparse.csr_array(parts, shape=(described.n, described.n)), described, notices)
