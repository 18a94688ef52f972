"""The command from its words to its exit status."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

from app.command import sending
from app.command.arguments import parse
from app.command.showing import progress_bar, show, tell

FAILED, USAGE, REFUSED, NOT_CONVERGED = 1, 2, 3, 4


def estimate(words: list[str], command: str = "estimate") -> int:
    given = parse(command, words)
    try:
        with ExitStack() as stack:
            paths = {field: stack.enter_context(_as_file(name)) for field, name in given.files.items()}
            request = given.fields, paths, stack.enter_context(progress_bar())
            answer = sending.on_server(given.url, *request) if given.url else sending.here(*request)
    except OSError as error:
        tell(f"logdet: {error.filename or given.file} cannot be read: {error.strerror}.")
        return USAGE
    except sending.ProblemError as error:
        if given.json:
            print(json.dumps(error.problem))
        tell(f"logdet: {error.problem['detail']}")
        return REFUSED if error.problem["status"] in (413, 415, 422) else FAILED
    if given.json:
        print(json.dumps(answer))
    else:
        show(answer)
    return 0 if all(result["converged"] for result in answer.get("results", [answer])) else NOT_CONVERGED


@contextmanager
def _as_file(name: str) -> Iterator[Path]:
    """A reader goes over its file more than once, so what comes through a pipe is stored first."""
    with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as source:
        if name != "-" and Path(name).is_file():
            yield Path(name)
            return
        with tempfile.NamedTemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            copy.flush()
            yield Path(copy.name)
