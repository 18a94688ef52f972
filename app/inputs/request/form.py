"""Form fields are all text; this gives them the types they would have in a JSON request."""

import re
from typing import Any

from app.errors import InputError
from app.inputs.request.errors import shown
from app.inputs.request.json_text import parse_json

# Python's own int() and float() also take 1_000 and digits of other scripts.
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NAMES, SWITCHES = (
    ("member", "variable", "sheet"),
    (
        "drop_incomplete",
        "gradient",
        "trace",
        "row_standardize",
        "drop_diagonal",
        "binary",
        "reml",
        "fit",
        "inverse_diagonal",
    ),
)
#: Their items may have commas between them, or each be a part of the form.
LISTS = ("shifts", "rho", "covariates", "fixed", "terms", "null_space")
_TRUTH = dict.fromkeys(("true", "1", "yes", "on"), True) | dict.fromkeys(("false", "0", "no", "off"), False)
_TERM_FILE = re.compile(r"terms\[(0|[1-9][0-9]{0,2})\]")


def is_file_field(name: str) -> bool:
    return name in ("matrix", "points") or bool(_TERM_FILE.fullmatch(name))


def with_term_files(given: dict[str, Any]) -> dict[str, Any]:
    """Each file `terms[k]` becomes the matrix of the k-th of `terms`, which may be just its weight."""
    fields = {name: value for name, value in given.items() if not _TERM_FILE.fullmatch(name)}
    terms = []
    if isinstance(fields.get("terms"), list):
        terms = fields["terms"] = [it if isinstance(it, dict) else {"weight": it} for it in fields["terms"]]
    for name, file in given.items():
        if (found := _TERM_FILE.fullmatch(name)) and file:
            if (k := int(found[1])) >= len(terms) or "matrix" in terms[k]:
                message = (
                    f"The file `{name}` has no weight of its own. Send one for each file in `terms`, as 2,0.5."
                )
                raise InputError("invalid_request", message)
            terms[k]["matrix"] = file
    return fields


def form_value(name: str, raw: bytes) -> object:
    """The value of one field. A blank is null: browsers send one for each box left empty."""
    try:
        text = raw.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise InputError(
            "invalid_form",
            f"The field {shown(name)} is not UTF-8 text. Only `matrix`, `points` and `terms[k]` are files.",
        ) from None
    if not text:
        return None
    if name in _NAMES:
        return text
    if name in SWITCHES:
        return _TRUTH.get(text.lower(), text)
    value = parse_json(text.encode(), f"The field {shown(name)}") if text[0] in "[{" else text
    if name == "columns":
        return _columns(value)
    if not isinstance(value, str):
        return value
    return [_number(item.strip()) for item in text.split(",")] if name in LISTS else _number(text)


def _number(text: str) -> object:
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _NUMBER.fullmatch(text) else text


def _columns(value: object) -> object:
    if isinstance(value, str):
        value = [int(item) if _INTEGER.fullmatch(item) else item for item in map(str.strip, value.split(","))]
    for k, item in enumerate(value if isinstance(value, list) else ()):
        if type(item) not in (str, int) or item == "":
            raise InputError(
                "invalid_request", f"`columns[{k}]` is {shown(item)}. Send a name, or a number from 0."
            )
    return value
