"""Compilation with a disk cache that cannot go stale."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

#: Numba compiles a function again for each literal that it is called with. These hide one.
an_int, a_bool = cast(Callable[[int], int], np.intp), cast(Callable[[bool], bool], np.bool_)

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_FOLDER = Path(__file__).parent


def digest_of(sources: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()


# Numba notices a change to a function's own file, but not to the files it calls into.
_DIGEST = digest_of(_FOLDER.glob("*.py"))


@cache
def _cache_folder() -> str | None:
    """The first that can be written. Numba's own fallbacks would leave out the digest, and so keep stale loops."""
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "logdet")  # noqa: PTH111
    for root in filter(None, (numba.config.CACHE_DIR, _FOLDER / "__pycache__", users)):
        with suppress(OSError):
            (folder := Path(root, _DIGEST[:16])).mkdir(parents=True, exist_ok=True)
            # Numba writes in folders of its own, which another user may have made.
            for each in (folder, *filter(Path.is_dir, folder.iterdir())):
                tempfile.TemporaryFile(dir=each).close()
            return str(folder)
    message = (
        "No cache can be written, so every start compiles for minutes. Set NUMBA_CACHE_DIR to a writable folder"
    )
    logging.getLogger("logdet").warning(message)
    return None


def cached(function: Function, **options: Any) -> Function:
    """Compile on first call, release the GIL while running, and cache under this package's digest."""
    configured, folder = numba.config.CACHE_DIR, _cache_folder()
    numba.config.CACHE_DIR = folder or configured
    try:
        return cast(Function, numba.njit(cache=folder is not None, nogil=True, **options)(function))
    finally:
        numba.config.CACHE_DIR = configured


def jit(function: Function) -> Function:
    return cached(function, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Compile into each caller, so that constant arguments become constants."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A function written as LLVM instructions; callable from compiled code only."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))
