"""What the computing routes answer: the core's results, with what was read."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from app import core
from app.core import likelihood
from app.core.progress import Progress
from app.core.spatial import determinant
from app.inputs.reading import Input, Loaded


@dataclass(frozen=True, kw_only=True)
class Result(core.Result):
    """log det(H + shift·I), with an interval that covers sampling error, truncation and rounding."""

    input: Input


@dataclass(frozen=True, kw_only=True)
class Likelihood(likelihood.Likelihood):
    """The log marginal likelihood, with an interval that covers the errors of both its terms."""

    input: Input


@dataclass(frozen=True, kw_only=True)
class SpatialResult(determinant.SpatialResult):
    """log det(I − rho·W), with its interval."""

    input: Input


@dataclass(frozen=True)
class SweepResults:
    """The log-determinant at each shift."""

    results: list[Result]


@dataclass(frozen=True)
class SpatialResults:
    """The log-determinant at each rho."""

    results: list[SpatialResult]


@dataclass(frozen=True)
class Answer:
    json: bytes
    progress: Progress


def as_answer(found: Any, loaded: Loaded[object], **diagnostics: object) -> Answer:
    """`found` is one of the core's results or a list of them. `diagnostics` replace their own."""
    notices, described = list(map(asdict, loaded.notices)), asdict(loaded.input)
    results = list(map(asdict, found if isinstance(found, list) else [found]))
    for result in results:
        result |= {"warnings": [*notices, *result["warnings"]], "input": described}
        result["diagnostics"] |= diagnostics
    matvecs, first = sum(result["diagnostics"]["matvecs"] for result in results), results[0]
    if isinstance(found, list):
        body, progress = {"results": results}, Progress("finished", matvecs)
    else:
        body, progress = (
            first,
            Progress("finished", matvecs, first.get("log_likelihood", first["logdet"]), first["interval"]),
        )
    return Answer(json.dumps(body, allow_nan=False, default=np.generic.item).encode(), progress)
