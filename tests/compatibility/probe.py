"""A program that describes the library, calls it, and runs commands: JSON in, JSON out.

The commands go through the installed entry point, all in this one process, since each start takes seconds.
"""

import dataclasses
import importlib
import inspect
import io
import json
import os
import sys
import traceback
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

core, errors = map(importlib.import_module, ("app.core", "app.errors"))


def exports():
    exceptions = [name for name, x in vars(errors).items() if inspect.isclass(x) and issubclass(x, Exception)]
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module, names in ((core, core.__all__), (errors, exceptions))
        for name in names
    }


def describe(thing):
    return {
        "parameters": [
            {"name": x.name, "kind": x.kind.name, "default": None if x.default is x.empty else repr(x.default)}
            for x in inspect.signature(thing).parameters.values()
        ],
        "fields": [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else [],
        "bases": [base.__name__ for base in getattr(thing, "__mro__", ())],
    }


def call(code, given):
    names = {name: getattr(core, name) for name in core.__all__} | {"np": np, "scipy": scipy}
    try:
        return dataclasses.asdict(eval(code, names | given))
    except errors.LogdetError as error:
        raised = {base.__name__: True for base in type(error).__mro__}
        return {"raised": raised, "code": error.code, "detail": error.detail, "choices": error.choices}
    except Exception:
        return {"crashed": traceback.format_exc()}


def run(command, url):
    (script,) = entry_points(group="console_scripts", name="logdet")
    words = [url if word == "URL" else word for word in command["words"]]
    piped = Path(command["stdin"]).read_bytes() if "stdin" in command else b""
    output, status = io.StringIO(), 0
    with (
        patch.multiple(sys, argv=["logdet", *words], stdin=io.TextIOWrapper(io.BytesIO(piped))),
        patch.dict(os.environ, command.get("environment", {})),
        redirect_stdout(output),
        redirect_stderr(io.StringIO()),
    ):
        try:
            script.load()()
        except SystemExit as stop:
            status = stop.code or 0
    text = output.getvalue()
    return {"status": status, "output": json.loads(text) if "--json" in words and text else text}


if __name__ == "__main__":
    asked = json.load(sys.stdin)
    found = {
        "package": str(Path(errors.__file__).parent),
        "exports": exports(),
        "calls": {name: call(x["code"], x["given"]) for name, x in asked["calls"].items()},
        "commands": {name: run(command, asked["url"]) for name, command in asked["commands"].items()},
    }
    json.dump(found, sys.stdout)
