"""R's serialised objects, from the `rdata` package's parser, as plain values with their attributes.

Its own conversion would go through pandas and xarray, and drop the classes that tell a date from a number.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.errors import InputError

# Classes of Matrix that are stored as another is.
_ALIKE = {"corMatrix": "dpoMatrix", "pcorMatrix": "dppMatrix", "copMatrix": "dppMatrix"}


@dataclass(frozen=True)
class RValue:
    """`data` is an array of numbers with NaN for NA, a list of str or None, a list of RValue, or None."""

    data: Any
    attributes: dict[str, "RValue"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        """An attribute's or slot's data, or None."""
        return self.attributes[name].data if name in self.attributes else None

    @property
    def classes(self) -> list[str]:
        return [_ALIKE.get(name, name) for name in self["class"] or ()]

    @property
    def members(self) -> dict[str, "RValue"]:
        """Of a list. Those without a name go by their position, from 1."""
        items = [item for item in self.data if isinstance(item, RValue)] if isinstance(self.data, list) else []
        names = self["names"] or [""] * len(items)
        return {name or str(k): item for k, (name, item) in enumerate(zip(names, items, strict=False), 1)}


def parse(content: bytes) -> dict[str, RValue]:
    """The variables of a workspace; or the one object of `saveRDS`, under the name ""."""
    from rdata.parser import parse_data

    workspace = content.startswith(b"RD")
    try:
        root = parse_data(content, extension=".rda" if workspace else ".rds").object
    except NotImplementedError:
        raise InputError(
            "unsupported_format",
            "The R file holds a kind of object that cannot be read, such as a raw vector; or it is damaged. "
            "Save only the table or matrix that is needed, with saveRDS.",
        ) from None
    return _pairs(root) if workspace else {"": _value(root)}


def _followed(node: Any) -> Any:
    return node.referenced_object if node is not None and node.info.type.name == "REF" else node


def _pairs(node: Any) -> dict[str, RValue]:
    found = {}
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            found[_text(_followed(node.tag).value) or ""] = _value(node.value[0])
        node = node.value[1]
    return found


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return str(node.value.decode())
    except UnicodeDecodeError:
        return str(node.value.decode("latin-1"))


def _value(node: Any) -> RValue:
    kind = (node := _followed(node)).info.type.name
    data: Any = None
    if kind == "REAL":
        data = np.ma.filled(node.value, np.nan)
    elif kind in ("INT", "LGL"):
        data = (
            np.ma.filled(node.value.astype(np.float64), np.nan)
            if np.ma.is_masked(node.value)
            else np.asarray(node.value)
        )
    elif kind == "STR":
        data = list(map(_text, node.value))
    elif kind == "VEC":
        data = list(map(_value, node.value))
    elif kind != "S4":
        # Functions and environments, which may hold themselves.
        return RValue(None)
    return RValue(data, _pairs(node.attributes))
