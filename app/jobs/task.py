"""What a worker does with one request."""

import gc
import json
from dataclasses import asdict, replace

import numpy as np

from app.core import logdet
from app.errors import LogdetError, TooLargeError
from app.inputs.limits import Limits
from app.inputs.request import Body, Computation
from app.jobs.faults import internal_error


def answer(body: Body, limits: Limits) -> bytes | LogdetError:
    """The result as JSON, or why there is none."""
    try:
        computation = _read(body, limits)
        result = logdet(computation.matrix, computation.options)
        result = replace(result, warnings=(*computation.notices, *result.warnings))
        return json.dumps(asdict(result), allow_nan=False, default=np.generic.item).encode()
    except LogdetError as error:
        # The traceback would keep the matrix alive while the worker is idle.
        return type(error)(error.code, error.detail)
    except MemoryError:
        return TooLargeError(
            "memory_limit",
            "The server ran out of memory. Send a smaller input or `budget`, or give it more memory.",
        )
    except Exception as error:
        return internal_error(error)


def _read(body: Body, limits: Limits) -> Computation:
    # Parsing makes a list a row and no cycles; looking for some would take a fifth of its time.
    gc.disable()
    try:
        return body.read(limits)
    finally:
        gc.enable()
