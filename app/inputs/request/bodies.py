"""Requests as they arrive, and the checking of their fields. No file is read here."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from app.core.runtime.resources import require_memory
from app.inputs.request.dialects import standardise
from app.inputs.request.errors import refusal
from app.inputs.request.form import form_value, with_term_files
from app.inputs.request.json_text import parse_json

Model = TypeVar("Model", bound=BaseModel)

# What Python's objects take for each item and each list of a JSON text, while it is parsed and validated.
_BYTES_AN_ITEM, _BYTES_A_LIST = 64.0, 160.0


@dataclass(frozen=True)
class JsonBody:
    """An unparsed JSON request: the bytes themselves, or a file of them."""

    content: bytes | Path

    @property
    def parts(self) -> dict[str, bytes | Path]:
        return {"json": self.content}

    def parse(self) -> Any:
        text = self.content.read_bytes() if isinstance(self.content, Path) else self.content
        needed = _BYTES_AN_ITEM * text.count(b",") + _BYTES_A_LIST * (text.count(b"[") + text.count(b"{"))
        require_memory(needed, "Parsing this JSON", "Send the data as a file, to /v1/logdet/upload.")
        return parse_json(text, "The body")


@dataclass(frozen=True)
class FormBody:
    """An unparsed form: the text of each field, or where its file was put."""

    parts: dict[str, bytes | Path]

    def parse(self) -> Any:
        return with_term_files(
            {name: part if isinstance(part, Path) else form_value(name, part) for name, part in self.parts.items()}
        )


Body = JsonBody | FormBody


def validate(model: type[Model], parsed: Any) -> Model:
    try:
        return model.model_validate(standardise(parsed))
    except ValidationError as error:
        raise refusal(error) from None


def size(body: Body) -> int:
    return sum(part.stat().st_size if isinstance(part, Path) else len(part) for part in body.parts.values())


def fingerprint(body: Body) -> str:
    """The same for a request that is sent again, though a form then has another boundary."""
    digest = hashlib.sha256()
    for name, part in sorted(body.parts.items()):
        digest.update(hashlib.sha256(name.encode()).digest())
        if isinstance(part, Path):
            with part.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        else:
            digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()
