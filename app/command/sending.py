"""Gets a form answered, in this process or as a job on a server. A refusal is raised as a `ProblemError`."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import httpx

from app.api.problems import problem_of
from app.core.interface.options import draw_seed
from app.core.runtime import resources
from app.core.runtime.progress import Progress
from app.errors import LogdetError, ServiceError
from app.inputs.request.bodies import FormBody
from app.jobs.tasks import Compute
from app.settings import load_settings

Report = Callable[[Progress], None]
_SHOWN = ("phase", "matvecs", "estimate", "interval", "fraction", "seconds_remaining")


class ProblemError(Exception):
    def __init__(self, problem: dict[str, Any]) -> None:
        self.problem = problem

    @classmethod
    def of(cls, error: LogdetError) -> "ProblemError":
        return cls(problem_of(error).model_dump())


def here(fields: dict[str, bytes], paths: dict[str, Path], report: Report) -> Any:
    def send(message: object) -> None:
        if isinstance(message, Progress):
            report(message)

    settings = load_settings()
    resources.configure(memory=settings.memory)
    task = Compute(FormBody({**fields, **paths}), None, Path(), draw_seed(), watched=True)
    try:
        return json.loads(task.run(settings.limits, send).json)
    except LogdetError as error:
        raise ProblemError.of(error) from None


def on_server(url: str, fields: dict[str, bytes], paths: dict[str, Path], report: Report) -> Any:
    key = os.environ.get("LOGDET_API_KEY", "").strip()
    headers = {b"authorization": b"Bearer " + os.fsencode(key)} if key else {}
    try:
        # Its events come every 15 seconds at least, but a server that is warming up can take minutes.
        with httpx.Client(base_url=url, headers=headers, timeout=httpx.Timeout(600, connect=10)) as client:
            with ExitStack() as stack:
                files = {field: ("data", stack.enter_context(path.open("rb"))) for field, path in paths.items()}
                job = _checked(client.post("/v1/jobs", data=fields, files=files)).json()
            try:
                job = _follow(client, job, report)
            finally:
                # After Ctrl-C this is what cancels it.
                with suppress(httpx.HTTPError):
                    client.delete(f"/v1/jobs/{job['id']}", timeout=5)
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, KeyError) as error:
        # The message of a bad header would show the key.
        cause = type(error).__name__ if isinstance(error, httpx.LocalProtocolError) else error
        detail = f"No answer from {url}: {cause}. Check --url, which begins with http:// or https://."
        raise ProblemError.of(ServiceError("unreachable", detail)) from None
    if job["status"] == "cancelled":
        raise ProblemError.of(ServiceError("cancelled", "The job was cancelled on the server."))
    if job["error"]:
        raise ProblemError(job["error"])
    return job["result"]


def _follow(client: httpx.Client, job: Any, report: Report) -> Any:
    while not job["finished_at"]:
        with client.stream("GET", f"/v1/jobs/{job['id']}/events") as events:
            for line in _checked(events).iter_lines():
                if line.startswith("data: "):
                    job = json.loads(line.removeprefix("data: "))
                    report(Progress(**{name: job["progress"].get(name) for name in _SHOWN}))
    return job


def _checked(response: httpx.Response) -> httpx.Response:
    if response.headers.get("content-type") == "application/problem+json":
        raise ProblemError(json.loads(response.read()))
    return response.raise_for_status()
