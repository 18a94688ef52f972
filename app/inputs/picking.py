"""Which of a file's variables, sheets or members is meant."""

from collections.abc import Mapping, Sequence
from typing import Literal

from app.errors import InputError
from app.inputs.text import listed, quote


def pick(
    field: Literal["member", "variable", "sheet"],
    wanted: str | None,
    found: Mapping[str, str],
    candidates: Sequence[str],
) -> str:
    """The wanted name, or else the one candidate. `found` maps every name to a few words about it, or to ""."""

    def listing(names: Sequence[str]) -> str:
        return listed(quote(name, 80) + (f" ({found[name]})" if found[name] else "") for name in names) or "none"

    if wanted is None:
        if len(candidates) == 1:
            return candidates[0]
        raise InputError(
            f"{field}_required",
            f"The file holds several {field}s that could be meant: {listing(candidates)}. Name one in `{field}`.",
            candidates,
        )
    if wanted in found:
        return wanted
    if len(alike := [name for name in found if name.casefold() == wanted.casefold()]) == 1:
        return alike[0]
    raise InputError(
        f"unknown_{field}",
        f"The file has no {field} {quote(wanted, 80)} that can be read. Name one of these: {listing(list(found))}.",
        list(found),
    )
