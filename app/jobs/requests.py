"""A job's request as it is kept: its fields as JSON in the job's row, its files in a folder named by its id."""

import base64
import json
import os
import shutil
from pathlib import Path

from app.inputs.request.bodies import Body, FormBody, JsonBody
from app.jobs.folder import sync


def has_files(body: Body) -> bool:
    return any(isinstance(part, Path) for part in body.parts.values())


def save_files(body: Body, folder: Path) -> None:
    """Only fields with names of our own are ever files."""
    for name, part in body.parts.items():
        if isinstance(part, Path):
            try:
                os.link(part, folder / name)
            except OSError:
                shutil.copyfile(part, folder / name)
            sync(folder / name)


def encode(body: Body) -> str:
    """Each part in Base64, or null for one that is a file."""
    parts = {
        name: None if isinstance(part, Path) else base64.b64encode(part).decode()
        for name, part in body.parts.items()
    }
    return json.dumps({"form": isinstance(body, FormBody), "parts": parts})


def decode(text: str, folder: Path) -> Body:
    kept = json.loads(text)
    parts: dict[str, bytes | Path] = {
        name: folder / name if part is None else base64.b64decode(part) for name, part in kept["parts"].items()
    }
    return FormBody(parts) if kept["form"] else JsonBody(parts["json"])
