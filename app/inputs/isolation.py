"""Runs a native library's reader in a child process.

On a damaged file such readers can crash (SciPy's `loadmat` does, from one wrong byte), loop, or allocate whatever
the file declares. In a child, each of those is a refusal of the file and not a fault of the service.
"""

import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import IO, NoReturn, TypeVar

import psutil

from app.core.runtime.resources import memory
from app.errors import InputError, LogdetError, TooLargeError
from app.inputs.text import quote
from app.lifetime import die_with

Value = TypeVar("Value")

# Libraries reserve address space that they never touch.
_SPARE_BYTES = 2**31
# Processor seconds: far more than any of the readers needs for a sound file.
_BASE_SECONDS, _BYTES_A_SECOND = 20, 50_000


def isolated(read: Callable[[], Value], title: str, size: int) -> Value:
    """What `read` returns. `title` names the format in a refusal, and `size` is the file's, in bytes."""
    parent, (receiving, sending) = os.getpid(), os.pipe()
    with warnings.catch_warnings():
        # Python warns of a fork beside threads. Ours are idle, and the child takes none of their locks.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        try:
            die_with(parent)
            _answer(read, title, size, os.fdopen(sending, "wb"))
        finally:
            os._exit(1)
    os.close(sending)
    try:
        with os.fdopen(receiving, "rb") as pipe:
            outcome: tuple[Value] | LogdetError = pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        outcome = _damaged(title, "its reader crashed, hung or ran out of memory")
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if isinstance(outcome, LogdetError):
        raise outcome
    return outcome[0]


def _answer(read: Callable[[], object], title: str, size: int, pipe: IO[bytes]) -> NoReturn:
    faulthandler.disable()
    warnings.simplefilter("ignore")
    # What a library prints as it fails may quote the file.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    for kind, most in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_CPU, _BASE_SECONDS + size // _BYTES_A_SECOND),
        (resource.RLIMIT_AS, psutil.Process().memory_info().vms + memory() + _SPARE_BYTES),
    ):
        # A stricter limit may be in force already.
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (most, most))
    outcome: object
    try:
        outcome = (read(),)
    except LogdetError as error:
        outcome = error
    except MemoryError:
        outcome = TooLargeError(
            "memory_limit",
            f"The {title} file declares more data than the limit of {memory() / 1e9:.3g} GB of memory holds. "
            "Send a smaller file, or allow the service more memory.",
        )
    except BaseException as error:  # A panic in Rust is no Exception.
        outcome = _damaged(title, f"its reader says {quote(str(error) or type(error).__name__, 120)}")
    pickle.dump(outcome, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()
    os._exit(0)


def _damaged(title: str, evidence: str) -> InputError:
    return InputError(
        "corrupt_file", f"The {title} file is damaged or cut short: {evidence}. Save or download it again."
    )
