"""What a worker can be asked to do."""

import gc
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from app import core
from app.core.progress import Progress, Watch
from app.errors import LogdetError, storing
from app.inputs import stored
from app.inputs.limits import Limits
from app.inputs.reading import Input, Loaded
from app.inputs.request.bodies import Body, fingerprint, validate
from app.inputs.request.models import DatasetForm
from app.inputs.request.questions import Kind, ask
from app.inputs.request.sources import Data
from app.jobs.folder import over_quota
from app.jobs.watching import watching

Outcome = TypeVar("Outcome", covariant=True)
#: Takes `Progress` and `Fallback` to the server.
Send = Callable[[object], None]

#: How long after its time limit a computation that has not stopped by itself is killed.
GRACE_SECONDS = 1.0


class Task(Protocol[Outcome]):
    @property
    def body(self) -> Body: ...

    def run(self, limits: Limits, send: Send) -> Outcome: ...


@dataclass(frozen=True, kw_only=True)
class Result(core.Result):
    """log det(H + shift·I), with an interval that covers sampling error, truncation and rounding."""

    input: Input


@dataclass(frozen=True)
class Answer:
    json: bytes
    progress: Progress


@dataclass(frozen=True)
class Fallback:
    """The answer to give at this time.monotonic(), should native code such as a sparse ordering overrun."""

    answer: Answer
    due: float


@dataclass(frozen=True)
class Compute:
    """`seed` serves where the request has none, so that a second attempt gives the answer the first would have."""

    body: Body
    shelf: Path
    seed: int
    watched: bool = False

    def run(self, limits: Limits, send: Send) -> Answer:
        with _reading():
            question = ask(self.body, limits, self.seed)
            options, loaded = question.options, question.load(limits, self.shelf)
        del question

        def update(watch: Watch) -> None:
            send(watch.progress())
            if watch.deadline < math.inf:
                with suppress(LogdetError):
                    best = watch.give_up()
                    spent = replace(best.diagnostics, seconds=(options.time_limit or 0) + GRACE_SECONDS)
                    send(
                        Fallback(_answer(replace(best, diagnostics=spent), loaded), watch.deadline + GRACE_SECONDS)
                    )

        with watching(update) if self.watched or options.time_limit else nullcontext():
            return _answer(core.logdet(loaded.data, options), loaded)


def _answer(found: core.Result, loaded: Loaded[object]) -> Answer:
    result = Result(**vars(replace(found, warnings=loaded.notices + found.warnings)), input=loaded.input)
    text = json.dumps(asdict(result), allow_nan=False, default=np.generic.item)
    return Answer(text.encode(), Progress("finished", result.diagnostics.matvecs, result.logdet, result.interval))


@dataclass(frozen=True)
class Checked:
    kind: Kind
    seed: int
    dataset: str | None
    fingerprint: str


@dataclass(frozen=True)
class Check:
    """Check the fields of a job before it is accepted. Its file is read when it runs."""

    body: Body
    seed: int

    def run(self, limits: Limits, send: Send) -> Checked:
        with _reading():
            question = ask(self.body, limits, self.seed)
        assert question.options.seed is not None
        return Checked(question.kind, question.options.seed, question.data.dataset, fingerprint(self.body))


@dataclass(frozen=True)
class Store:
    """Write an upload into an empty folder as a dataset, and give its id."""

    body: Body
    folder: Path
    quota: int

    def run(self, limits: Limits, send: Send) -> str:
        with _reading():
            loaded = Data(validate(DatasetForm, self.body.parse())).load(limits, self.folder)
        if (size := sum(array.nbytes for array in stored.arrays_of(loaded.data).values())) > self.quota:
            raise over_quota(size, self.quota)
        with storing("the dataset", "LOGDET_DATA_DIR"):
            stored.save(loaded, self.folder)
        return stored.identify(loaded)


@contextmanager
def _reading() -> Iterator[None]:
    # Parsing makes a list a row and no cycles; looking for some would take a fifth of its time.
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
