"""R's data frames, matrices with column names, and the points of sf and sp, as tables."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.inputs.arrays import DATES, typed_columns
from app.inputs.dates import in_days
from app.inputs.formats.r_objects import RValue
from app.inputs.frames import Frame

_A_DAY = {"Date": 1, "POSIXct": 86400}
#: A name; what the column holds, if not numbers; and its values.
Part = tuple[str, str | None, NDArray[Any]]


def table_shape(value: RValue) -> tuple[int, int] | None:
    """Of what can only be a table."""
    if "data.frame" in value.classes:
        # Automatic row names are stored as NA and their number.
        names = value["row.names"]
        compact = isinstance(names, np.ndarray) and len(names) == 2 and np.isnan(names[0])
        return int(abs(names[1])) if compact else len(names), len(value.data)
    if "POSIXlt" in value.classes:
        return len(value.members["mday"].data), 1
    if "sfc_POINT" in value.classes:
        return len(value.data), 2
    if value["coords"] is not None and "proj4string" in value.attributes:
        rows, width = value.attributes["coords"]["dim"]
        return int(rows), int(width)
    return None


def as_data_frame(value: RValue) -> RValue:
    """A plain list of equally long vectors, where some hold text. Otherwise the value itself."""
    members = list(value.members.values())
    plain = all(it.data is not None and it["dim"] is None and not it.members for it in members)
    if value.classes or not (value["names"] and plain):
        return value
    lengths = {len(it.data) for it in members}
    worded = any("factor" in it.classes or isinstance(next(iter(it.data), None), str) for it in members)
    if not (worded and len(lengths) == 1 and min(lengths) > 1):
        return value
    return RValue(value.data, value.attributes | {"class": RValue(["data.frame"]), "row.names": members[0]})


def frame_of(value: RValue) -> Frame | None:
    """Beside the points of sf or sp, the other columns are used only where they are named."""
    shape, classes, coordinates = table_shape(value), value.classes, value.attributes.get("coords")
    if "data.frame" in classes:
        given = list(zip(value["names"], value.data, strict=True))
        coordinates = next((it for _, it in given if "sfc_POINT" in it.classes), None)
    elif shape and coordinates:
        data = value.attributes.get("data")
        given = [("", coordinates), *(data.members.items() if data else ())]
    elif {"POSIXlt", *_A_DAY} & set(classes):
        given = [("date", value)]
    elif shape or (len(value["dimnames"] or ()) == 2 and value["dimnames"][1].data):
        given = [("", value)]
    else:
        return None
    rows = shape[0] if shape else len(value.data) if value["dim"] is None else int(value["dim"][0])
    groups = [(column is coordinates, list(_parts(name or "", column, rows))) for name, column in given]
    axes = {name: values for is_axes, parts in groups if is_axes for name, _, values in parts}
    # Users often keep a copy of the coordinates beside them.
    parts = [
        (is_axes, *part)
        for is_axes, parts in groups
        for part in parts
        if is_axes or not np.array_equal(axes.get(part[0], ()), part[2]) or not rows
    ]
    columns = typed_columns([part[1] for part in parts], [part[2] for part in parts])
    others = {k for k, part in enumerate(parts) if axes and not part[0]}
    return Frame("rds", rows, replace(columns, blank=columns.blank | others), lambda k: parts[k][3])


def column_of(value: RValue) -> tuple[str | None, Any]:
    """What it holds if not numbers, and its values."""
    classes, data = value.classes, value.data
    if "factor" in classes:
        return "a factor", np.array([None, *value["levels"]], object)[np.nan_to_num(data).astype(np.int64)]
    if "POSIXlt" in classes:
        return DATES, _days({name: part.data for name, part in value.members.items()})
    if not isinstance(data, np.ndarray):
        kind = "shapes that st_cast has not made POINT" if "sfc" in classes else "text or a list"
        return kind, np.array([item if isinstance(item, str) else None for item in data or ()], object)
    if "integer64" in classes:
        return None, np.where(data.view(np.int64) == -(2**63), np.nan, data.view(np.int64))
    for name in _A_DAY.keys() & classes:
        return DATES, data / _A_DAY[name]
    return None, data.astype(np.float64, copy=False)


def _parts(name: str, column: RValue, rows: int) -> Iterator[Part]:
    """A matrix within a data frame gives several columns. So do sf's points, named as by `st_coordinates`."""
    if "sfc_POINT" in column.classes and rows:
        axes = column.data[0].classes[0]
        for axis, values in zip(axes, np.array([point.data for point in column.data], float).T, strict=True):
            yield axis, None, values
        return
    kind, data = column_of(column)
    if name and (kind or len(data) <= rows):
        yield name, kind, data
        return
    width = len(data) // rows if rows else 1
    inner = (column["dimnames"] and column["dimnames"][-1].data) or [str(k + 1) for k in range(width)]
    for k, (each, values) in enumerate(zip(inner, np.split(data, width), strict=False), 1):
        yield ".".join(filter(None, [name, each or f"V{k}"])), kind, values


def _days(parts: dict[str, Any]) -> NDArray[np.float64]:
    """Of a POSIXlt. Where it gives no offset from UTC, its zone's standard time is taken as UTC."""
    months = (parts["year"] - 70.0) * 12 + parts["mon"]
    first = in_days(np.nan_to_num(months).astype(np.int64).astype("M8[M]"))
    offset = parts.get("gmtoff", np.array([np.nan]))
    known = ~np.isnan(offset) | np.isnan(months)
    offset = offset if known.all() else 3600.0 * (parts["isdst"] > 0)
    seconds = 3600.0 * parts["hour"] + 60.0 * parts["min"] + parts["sec"] - offset
    days: NDArray[np.float64] = first + parts["mday"] - 1 + seconds / 86400
    return days
