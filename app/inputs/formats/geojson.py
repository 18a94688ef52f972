"""A GeoJSON collection of points (RFC 7946). Their properties are further columns, used where they are named."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from app.core.runtime.resources import require_memory
from app.errors import InputError
from app.inputs.arrays import typed_columns
from app.inputs.columns import fold
from app.inputs.frames import Frame
from app.inputs.reading import Choices, Format, Loaded, Points
from app.inputs.request.json_text import parse_json
from app.inputs.source import Source
from app.inputs.text import quote, text_head


def _recognise(source: Source) -> bool:
    return bool(re.match(r'\s*\{.*?"type"\s*:\s*"Feature(Collection)?"', text_head(source), re.DOTALL))


def _read_points(source: Source, choices: Choices) -> Loaded[Points]:
    text = bytearray()
    for block in source.blocks(2**22):
        text += block
        source.limits.check("max_json_bytes", len(text), "The size of the GeoJSON so far")
        require_memory(16.0 * len(text), "Parsing this GeoJSON", "Send the points as CSV or Parquet.")
    whole: Any = parse_json(bytes(text), "The GeoJSON file")
    features = whole.get("features", [whole])
    if not (isinstance(features, list) and features):
        raise InputError("no_points", "The GeoJSON file has no features. Export a layer of points.")
    positions = [_position(feature, k) for k, feature in enumerate(features)]
    cells = [list(axis) for axis in zip(*positions, strict=False)][:3]
    degrees = all(abs(x) <= 360 and abs(y) <= 90 for x, y in zip(*cells[:2], strict=True) if math.isfinite(x))
    names = [*(("lon", "lat") if degrees else ("easting", "northing")), "altitude"][: len(cells)]
    properties = [each if isinstance(each := feature.get("properties"), dict) else {} for feature in features]
    keys = dict.fromkeys(key for each in properties for key in each)
    source.limits.check_entries(len(keys) * len(features), "The number of properties", dense=True)
    cells += ([each.get(key) for each in properties] for key in keys)
    names = [*(f"geometry.{name}" if fold(name) in map(fold, keys) else name for name in names), *keys]
    kinds = [None if all(it is None or _is_number(it) for it in column) else "text" for column in cells]
    columns = replace(typed_columns(names, kinds), blank=frozenset(range(2, len(names))))
    frame = Frame(
        "geojson",
        len(features),
        columns,
        lambda k: np.fromiter(cells[k], object) if kinds[k] else np.array(cells[k], np.float64),
    )
    loaded = frame.points(choices, source.limits)
    # Properties are expected to be left out, but a third coordinate is not.
    flat = len(names) == 2 + len(keys)
    return replace(loaded, notices=tuple(it for it in loaded.notices if not (flat and it.code == "column_dropped")))


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not abs(value) > 1e300


def _position(feature: Any, k: int) -> list[float]:
    geometry = feature.get("geometry") if isinstance(feature, dict) else 0
    kind, position = (
        geometry.get(name) if isinstance(geometry, dict) else None for name in ("type", "coordinates")
    )
    if geometry is None or (kind == "Point" and position == []):
        return [math.nan] * 3
    if kind == "Point" and isinstance(position, list) and len(position) > 1 and all(map(_is_number, position)):
        return position
    raise InputError(
        "invalid_points",
        f"Feature {k + 1:,} (counting from 1) is {quote(str(kind))}, and no point with two coordinates. "
        "Export points, such as the centroids.",
    )


FORMAT = Format("GeoJSON", _recognise, points=_read_points)
