"""What a worker can be asked to do."""

import gc
import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from app.core.runtime.cache import caching
from app.core.runtime.progress import Watch
from app.errors import LogdetError, storing
from app.inputs import stored
from app.inputs.limits import Limits
from app.inputs.request.bodies import Body, fingerprint, validate
from app.inputs.request.models import DatasetForm, PointsFile
from app.inputs.request.questions import Kind, Question
from app.inputs.request.sources import Data
from app.jobs.analyses import Analyses
from app.jobs.answers import Answer, as_answer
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


@dataclass(frozen=True)
class Fallback:
    """The answer to give at this time.monotonic(), should native code such as a sparse ordering overrun."""

    answer: Answer
    due: float


@dataclass(frozen=True)
class Compute:
    """`seed` serves where the request has none, so that a second attempt gives the answer the first would have."""

    body: Body
    kind: Kind | None
    datasets: Path
    seed: int
    watched: bool = False
    analyses: Analyses | None = None

    def run(self, limits: Limits, send: Send) -> Answer:
        with _reading():
            question = Question(self.body, self.kind, limits, self.seed)
            limit, loaded = question.options.time_limit, question.prepare(self.datasets)
        cache = self.analyses.of(question.data.datasets[0]) if self.analyses and question.data.datasets else None
        del question
        phase = None

        def update(watch: Watch) -> None:
            nonlocal phase
            send(watch.progress())
            due = phase != (watch.phase, len(watch.iterations)) or time.monotonic() > watch.deadline - GRACE_SECONDS
            if limit and due and watch.deadline < math.inf:
                phase = watch.phase, len(watch.iterations)
                with suppress(LogdetError), np.errstate(all="ignore"):
                    best = as_answer(
                        watch.so_far(), loaded, watch.progress().matvecs, seconds=limit + GRACE_SECONDS
                    )
                    send(Fallback(best, watch.deadline + GRACE_SECONDS))

        with watching(update) if self.watched or limit else nullcontext() as watch, caching(cache):
            found = loaded.data()
            return as_answer(found, loaded, watch.progress().matvecs if watch else 0)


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
            question = Question(self.body, None, limits, self.seed)
        assert question.options.seed is not None
        datasets = " ".join(question.data.datasets) if question.data.datasets else None
        return Checked(question.kind, question.options.seed, datasets, fingerprint(self.body))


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


@dataclass(frozen=True)
class Preview:
    """For the page: a file's first rows, and a sample of the others to plot, as JSON."""

    body: Body

    def run(self, limits: Limits, send: Send) -> bytes:
        with _reading():
            loaded = Data(validate(PointsFile, self.body.parse())).load(limits, Path())
        n = loaded.input.n
        sample = loaded.data[
            np.random.default_rng(0).choice(n, min(n, 2000, 20 + 10**5 // loaded.data.shape[1]), replace=False)
        ]
        return json.dumps({"n": n, "first": loaded.data[:5].tolist(), "sample": sample.tolist()}).encode()


@contextmanager
def _reading() -> Iterator[None]:
    # Parsing makes a list a row and no cycles; looking for some would take a fifth of its time.
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
