"""JSON text to Python values."""

import json

import jiter

from app.errors import InputError


def parse_json(text: bytes, place: str) -> object:
    """The value this text holds. NaN and Infinity pass, so that validation can say where they are."""
    if not text or text.isspace():
        raise InputError("invalid_json", f"{place} is empty. Send a JSON object.")
    try:
        # Windows tools write a byte-order mark, or UTF-16.
        if (encoding := json.detect_encoding(text)) != "utf-8":
            text = text.decode(encoding).encode()
        # Pydantic's own entry to this parser would keep the last of two repeated keys in silence.
        return jiter.from_json(text, catch_duplicate_keys=True, cache_mode="keys")
    except ValueError as error:
        cause = str(error)
    if len(cause) > 200:
        cause = f"{cause[:100]}…{cause[-60:]}"
    if "duplicate key" in cause:
        raise InputError("invalid_request", f"{place} repeats a field. {cause}. Send each field once.")
    if "recursion limit" in cause:
        raise InputError("invalid_json", f"{place} is nested too deeply: {cause}. Flatten it.")
    raise InputError(
        "invalid_json",
        f"{place} is not valid JSON: {cause}. Check the quoting: names and text take double quotes, "
        "and curl sends a file's contents only with @ before its name.",
    )
