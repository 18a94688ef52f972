"""A job as clients see it."""

import json
from datetime import UTC, datetime

from pydantic import BaseModel, ConfigDict

from app import errors
from app.api.problems import Problem, problem_of
from app.core.runtime.progress import Progress
from app.inputs.request.questions import Kind
from app.jobs.answers import Fit, Likelihood, Result, SpatialResults, SweepResults
from app.jobs.records import Record, Status


class Job(BaseModel):
    """A computation that runs without a connection held open."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    """Names the job in its routes."""
    kind: Kind
    """What is computed."""
    status: Status
    """`succeeded`, `failed` and `cancelled` are final."""
    seed: int
    """The request's, or the one drawn for it. A restart keeps it."""
    created_at: datetime
    """When it was accepted."""
    started_at: datetime | None
    """When it first got a worker."""
    finished_at: datetime | None
    """When it ended."""
    progress: Progress
    """How far it has come, or came."""
    error: Problem | None
    """Why it failed: what the direct route would have answered."""
    result: Result | SweepResults | Likelihood | SpatialResults | Fit | None = None
    """Once it has succeeded. Lists leave it out."""


class JobList(BaseModel):
    """Some of the caller's jobs."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    jobs: list[Job]
    """The newest first. For the next page, send the last one's id as `before`."""


def as_json(record: Record) -> bytes:
    """The result is passed on as it was stored, so that one from an earlier release stays as it was."""
    progress = json.loads(record.progress) if record.progress and record.status != "queued" else {"phase": "queued"}
    fault = json.loads(record.error) if record.error else None
    job = Job.model_validate(
        {
            **{name: getattr(record, name) for name in ("id", "kind", "status", "seed")},
            **{f"{name}_at": _time(getattr(record, name)) for name in ("created", "started", "finished")},
            "progress": progress | ({"phase": "finished"} if record.finished else {}),
            "error": fault
            and problem_of(
                getattr(errors, fault["kind"])(fault["code"], fault["detail"], fault.get("choices", ()))
            ),
        }
    )
    return b'%b,"result":%b}' % (job.model_dump_json(exclude={"result"}).encode()[:-1], record.result or b"null")


def _time(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
