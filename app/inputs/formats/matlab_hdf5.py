""".mat files of version 7.3, which are HDF5, through h5py."""

from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError
from app.inputs.arrays import NUMERIC_KINDS, Variable
from app.inputs.formats.matlab_values import DEEPEST, NUMERIC_CLASSES, Compressed, Contents
from app.inputs.limits import Limits


def contents(file: IO[bytes], _: str | None, limits: Limits) -> Contents:
    import h5py

    found: Contents = {}

    def search(group: Any, prefix: str) -> None:
        for name, item in _members(group).items():
            kind = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode("latin-1")
            if kind == "struct" and isinstance(item, h5py.Group) and prefix.count(".") < DEEPEST:
                search(item, f"{prefix}{name}.")
            elif kind not in NUMERIC_CLASSES or item.attrs.get("MATLAB_empty", 0):
                continue
            elif isinstance(item, h5py.Dataset):
                # HDF5 counts its dimensions the other way round.
                found[prefix + name] = Variable(item.shape[::-1]), partial(_dense, item, limits)
            else:
                parts, n = _members(item), int(item.attrs["MATLAB_sparse"])
                shape = n, len(parts["jc"]) - 1
                found[prefix + name] = Variable(shape, sparse=True), partial(_sparse, n, parts, limits)

    search(h5py.File(file, "r"), "")
    return found


def _members(group: Any) -> dict[str, Any]:
    """Without links, which may lead to other files."""
    import h5py

    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _dense(dataset: Any, limits: Limits) -> NDArray[Any]:
    if dataset.external or dataset.is_virtual:
        raise InputError("unsupported_format", "The variable's data lie in another file. Save it again in MATLAB.")
    limits.check("max_unpacked_bytes", dataset.nbytes, "The unpacked size of the variable")
    array = dataset[...]
    values: NDArray[Any] = array["real"] + 1j * array["imag"] if array.dtype.names else array
    if values.dtype.kind not in NUMERIC_KINDS:
        raise ValueError("a numeric variable holds no numbers")
    return values.T


def _sparse(n: int, parts: dict[str, Any], limits: Limits) -> Compressed:
    """A matrix of zeros has no `ir` and no `data`."""
    for name in parts.keys() & {"ir", "data"}:
        limits.check_entries(parts[name].size, "The declared number of entries")
    starts, rows, data = (
        _dense(parts[name], limits).ravel() if name in parts else np.zeros(0, np.int64)
        for name in ("jc", "ir", "data")
    )
    return Compressed(
        n, starts.astype(np.int64, casting="same_kind"), rows.astype(np.int64, casting="same_kind"), data
    )
