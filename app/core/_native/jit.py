"""Compilation with a disk cache that cannot go stale."""

import hashlib
from collections.abc import Callable, Iterable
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


def jit(function: Function) -> Function:
    """Compile on first call, release the GIL while running, and cache under this package's digest."""
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(configured or _FOLDER / "__pycache__", _DIGEST[:16]))
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = configured


def inlined(function: Function) -> Function:
    """Compile into each caller, so that constant arguments become constants."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A function written as LLVM instructions; callable from compiled code only."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))
