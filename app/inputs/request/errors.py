"""Pydantic's findings, reworded to name the place and the remedy."""

import json
from collections.abc import Sequence
from difflib import get_close_matches

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from app.errors import InputError

_MOST_SHOWN = 5
_WANTED = {
    "float_type": "a number that fits 64 bits",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "list_type": "a list",
    "too_short": "a list with at least one item",
    "too_long": "at most {max_length} items",
    "model_type": "a JSON object",
    "model_attributes_type": "a JSON object",
    "greater_than_equal": "at least {ge}",
    "less_than_equal": "at most {le}",
    "literal_error": "{expected}",
}
# Real fields that are easily sent in the wrong place.
_BELONGS = {
    "shifts": "It goes to /v1/sweep.",
    "y": "It goes to /v1/gp/likelihood.",
    **dict.fromkeys(("mean", "covariates", "reml"), "It goes with `y`, to /v1/gp/likelihood or /v1/gp/fit."),
    **dict.fromkeys(("fit", "fixed"), "It goes to /v1/gp/fit."),
    **dict.fromkeys(("inverse_diagonal", "null_space"), "It goes to /v1/logdet."),
    "terms": "It goes to /v1/logdet or /v1/sweep.",
    "weight": "It belongs beside the `matrix` in each of `terms`.",
    "distance": "It belongs inside `kernel`.",
    "rho": "It goes to /v1/spatial.",
    "drop_incomplete": "It applies to a file sent to /v1/logdet/upload. In JSON, leave such points out.",
    "index_base": "It belongs inside a sparse JSON `matrix`.",
    "lengthscale": "It belongs inside `kernel`.",
    "shift": "It belongs at the top level of a request for one shift; /v1/sweep takes `shifts`.",
    "triangle": "It belongs beside `matrix`, at the top level of the request.",
}


def refusal(error: ValidationError) -> InputError:
    """One refusal for the first few findings."""
    sentences = [_sentence(finding) for finding in error.errors(include_url=False)[:_MOST_SHOWN]]
    return InputError("invalid_request", " ".join(sentences))


def shown(value: object) -> str:
    """A user's value as short JSON, with control characters escaped."""
    if isinstance(value, list | dict) and value:
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value[:61] if isinstance(value, str) else value, ensure_ascii=False)
    return text if len(text) <= 60 else text[:60] + "…"


def _sentence(finding: ErrorDetails) -> str:
    kind, context, given = finding["type"], finding.get("ctx", {}), finding["input"]
    path = _path(finding["loc"])
    place = f"`{path}`" if path else "The request"
    if kind == "unknown_field":
        return _unknown(place, context["name"], context["valid"])
    if kind == "missing":
        return f"{place} is missing. Add it."
    if kind.startswith("union_tag"):
        found = shown(given["format"]) if "format" in given else "missing"
        return f"`{path}.format` is {found}. Send coo, csr, csc or dense."
    if kind in _WANTED:
        return f"{place} is {shown(given)}. Send {_WANTED[kind].format(**context)}."
    return f"{place} is {shown(given)}. {finding['msg']}."


def _path(location: Sequence[int | str]) -> str:
    """The location without the names pydantic gives to the branches of unions."""
    if "<inline>" in location:
        at = location.index("<inline>")
        location = [*location[:at], *location[at + 2 :]]
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in location)
    return "".join(step for step in steps if not step.startswith(".<")).removeprefix(".")


def _unknown(place: str, name: str, valid: list[str]) -> str:
    sentences = [f"{place} has no field {shown(name)}."]
    if name in _BELONGS:
        sentences.append(_BELONGS[name])
    elif close := get_close_matches(name[:60].lower(), valid, n=1):
        sentences.append(f"Did you mean `{close[0]}`?")
    return " ".join([*sentences, f"Its fields are {', '.join(valid)}."])
