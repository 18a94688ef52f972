"""What the computing routes answer: the core's results, with what was read."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from pydantic_core import to_json

from app import core
from app.core.runtime.progress import Progress
from app.inputs.reading import Input, Loaded


@dataclass(frozen=True, kw_only=True)
class Result(core.Result):
    """log det(H + shift·I), with an interval that covers sampling error, truncation and rounding."""

    input: Input


@dataclass(frozen=True, kw_only=True)
class Likelihood(core.Likelihood):
    """The log marginal likelihood, with an interval that covers the errors of all its terms."""

    input: Input


@dataclass(frozen=True, kw_only=True)
class Fit(core.Fit):
    """The kernel and shift of greatest likelihood, with the likelihood there."""

    input: Input


@dataclass(frozen=True, kw_only=True)
class SpatialResult(core.SpatialResult):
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


def as_answer(found: Any, loaded: Loaded[object], matvecs: int, **diagnostics: object) -> Answer:
    """`found` is one of the core's results or a list of them. `diagnostics` replace their own.

    `matvecs` are the products made. A sweep's results do not add up to that, as each counts those they share.
    """
    notices, described = list(map(asdict, loaded.notices)), asdict(loaded.input)
    if diagonal := getattr(found, "inverse_diagonal", None):
        found = replace(found, inverse_diagonal=None)
    results = list(map(asdict, found if isinstance(found, list) else [found]))
    for result in results:
        result |= {"warnings": [*notices, *result["warnings"]], "input": described}
        result["diagnostics"] |= diagnostics
    body: dict[str, Any] = {"results": results}
    progress = Progress("finished", matvecs, fraction=1.0, seconds_remaining=0.0)
    if not isinstance(found, list):
        body = results[0]
        value, iterations = body.get("log_likelihood", found.logdet), getattr(found.diagnostics, "iterations", ())
        progress = replace(progress, estimate=value, interval=found.interval, iterations=iterations)
    text = json.dumps(body, allow_nan=False, default=np.generic.item).encode()
    if diagonal:
        # asdict and json take ten times as long over it. As a key, this text can only be the result's own.
        text = text.replace(b'"inverse_diagonal": null', b'"inverse_diagonal": ' + to_json(diagonal), 1)
    return Answer(text, progress)
