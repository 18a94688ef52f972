"""A sparse matrix that a file of variables lists entry by entry: in vectors side by side, or in an array's rows."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError
from app.inputs.arrays import Variable, pick_variable, typed_columns
from app.inputs.columns import choose, fold
from app.inputs.entries import check_square, real_part
from app.inputs.formats import triplets
from app.inputs.frames import Frame
from app.inputs.limits import Limits
from app.inputs.reading import ENTRY_FIELDS, Choices, Loaded, Matrix
from app.inputs.text import quote

Load = Callable[[str], NDArray[Any]]
# As Stan's models, SciPy and R's sparseMatrix call it.
_SIZES = ("n", "shape", "dims", "dim")


def loose_entries(
    variables: Mapping[str, Variable], load: Load, choices: Choices, limits: Limits, format: str
) -> Loaded[Matrix] | None:
    """None where the matrix is to be one of the variables as it stands. Then `refuse_table_fields`."""
    square = any(len(it.shape) == 2 and it.shape[0] == it.shape[1] > 1 for it in variables.values())
    if choices.variable is None and (choices.columns or not square):
        lists = _lists(variables, choices)
        if len(lists) > 1:
            raise InputError(
                "variable_required", "The file holds several lists of entries. Save one of them by itself."
            )
        for group, names, used in lists:
            parts = [real_part(load(_checked(name, variables, limits))).ravel() for name in names]
            columns = typed_columns([name.removeprefix(group) for name in names], [None] * len(names))
            sized = replace(choices, n=choices.n or _size(group, variables, load))
            return Frame(format, len(parts[0]), columns, parts.__getitem__).entries(used, sized, limits)
    if choices.columns:
        name = _checked(pick_variable(variables, "points", choices.variable), variables, limits)
        frame = Frame.of(name, load(name), format)
        return frame.entries(choose(frame.columns, choices.columns)[0], choices, limits, variable=name or None)
    return None


def refuse_table_fields(choices: Choices) -> None:
    for field in ENTRY_FIELDS:
        if getattr(choices, field) is not None:
            message = f"`{field}` goes with a list of entries, but the file holds a whole matrix. Leave it out."
            raise InputError("invalid_request", message)


def _lists(variables: Mapping[str, Variable], choices: Choices) -> list[tuple[str, list[str], list[int]]]:
    """Vectors of one length in one struct or list, where they include a row and a column; and their roles."""
    alike: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name, variable in variables.items():
        if not variable.sparse and (length := math.prod(variable.shape)) in variable.shape[:2]:
            alike[name[: max(name.rfind("$"), name.rfind(".")) + 1], length].append(name)
    found = []
    for (group, _), names in alike.items():
        names = [name for name in names if fold(name.removeprefix(group)) not in _SIZES]
        columns = typed_columns([name.removeprefix(group) for name in names], [None] * len(names))
        if not choices.columns:
            used = triplets.named(columns)
        elif all(isinstance(it, str) and fold(it) in columns.by_folded_name for it in choices.columns):
            used = choose(columns, choices.columns)[0]
        else:
            used = None
        found += [(group, names, used)] if used else []
    return found


def _checked(name: str, variables: Mapping[str, Variable], limits: Limits) -> str:
    if (variable := variables[name]).sparse or len(variable.shape) > 2 or not math.prod(variable.shape):
        message = f"`columns` picks from a table of entries, but {quote(name)} is {variable}. Leave it out."
        raise InputError("invalid_request", message)
    limits.check_entries(math.prod(variable.shape) // 3, "The number of entries")
    return name


def _size(group: str, variables: Mapping[str, Variable], load: Load) -> int | None:
    for name, variable in variables.items():
        if name.startswith(group) and fold(name.removeprefix(group)) in _SIZES and math.prod(variable.shape) < 3:
            sizes = np.zeros(0) if variable.sparse else np.ravel(load(name))
            if len(sizes) and sizes.dtype.kind in "iuf" and all(0 < it < 2**53 and it == int(it) for it in sizes):
                check_square(int(sizes[0]), int(sizes[-1]))
                return int(sizes[0])
    return None
