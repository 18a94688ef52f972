"""What goes with each point: `y`, `noise` and `covariates`, as numbers or as columns beside the coordinates."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.limits import Limits
from app.inputs.reading import Also, Loaded
from app.inputs.request.sources import Data, places_of, with_columns


def load_with_values(
    data: Data, request: Any, limits: Limits, datasets: Path
) -> tuple[Loaded[Any], dict[str, Any]]:
    """The points or matrix, and those of the three that were sent.

    A column that they name is no coordinate, unless `columns` names it too. That is refused for `y`.
    """
    given = {
        name: value for name in ("y", "noise", "covariates") if (value := getattr(request, name, None)) is not None
    }
    named = {name: [value] for name, value in given.items() if isinstance(value, str | int)}
    if data.has_columns and isinstance(given.get("covariates", [0.0])[0], str | int):
        named["covariates"] = given["covariates"]
    data.choices = replace(data.choices, beside=[column for columns in named.values() for column in columns])
    if (coordinates := data.choices.columns) is not None:
        others = [Also(column) for name, columns in named.items() if name != "y" for column in columns]
        data.choices = replace(data.choices, columns=[*coordinates, *named.get("y", ()), *others])
    loaded = data.load(limits, datasets)
    if not named:
        return loaded, given
    read = loaded.input.columns or ()
    places = {name: [places_of(read, [column])[0] for column in columns] for name, columns in named.items()}
    if len(taken := {place for each in places.values() for place in each}) < sum(map(len, places.values())):
        raise InputError(
            "invalid_columns", f"A column is named twice among {', '.join(f'`{n}`' for n in named)}. Name it once."
        )
    kept = [k for k in range(len(read)) if k not in taken] if coordinates is None else list(range(len(coordinates)))
    if not kept:
        raise InputError(
            "invalid_columns", f"`{next(iter(named))}` takes the only column. The points need at least one more."
        )
    names = [column.name for column in read]
    labels = [each.name if each.name and names.count(each.name) == 1 else f"column {each.index}" for each in read]
    for name, found in places.items():
        columns = {labels[k]: np.array(loaded.data[:, k]) for k in found}
        given[name] = columns if name == "covariates" else columns.popitem()[1]
    if named.get("noise") in ([0], [1]):
        message = (
            f"`noise` {named['noise'][0]} was taken as the number of a column. One variance for all is `shift`."
        )
        loaded = replace(loaded, notices=(*loaded.notices, Notice("noise_column", message)))
    return with_columns(loaded, kept), given
