"""What a worker does with one request."""

import gc
import json
from dataclasses import asdict, dataclass, replace

import numpy as np

from app import core
from app.errors import LogdetError, TooLargeError
from app.inputs.limits import Limits
from app.inputs.reading import Input
from app.inputs.request.bodies import Body, Computation
from app.jobs.faults import internal_error


@dataclass(frozen=True, kw_only=True)
class Result(core.Result):
    """log det(H + shift·I), with an interval that covers sampling error, truncation and rounding."""

    input: Input


def answer(body: Body, limits: Limits) -> bytes | LogdetError:
    """The result as JSON, or why there is none."""
    try:
        computation = _read(body, limits)
        found = core.logdet(computation.matrix, computation.options)
        found = replace(found, warnings=(*computation.notices, *found.warnings))
        result = Result(**vars(found), input=computation.input)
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
