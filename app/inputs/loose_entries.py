"""A sparse matrix that a file of variables lists entry by entry: in vectors side by side, or in an array's rows."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.errors import InputError
from app.inputs.arrays import NUMERIC_KINDS, Variable, pick_variable, typed_columns
from app.inputs.columns import choose, fold
from app.inputs.entries import check_square, real_part
from app.inputs.formats import triplets
from app.inputs.frames import WIDEST_LIST, Frame
from app.inputs.limits import Limits
from app.inputs.reading import ENTRY_FIELDS, Choices, Loaded, Matrix
from app.inputs.text import quote

Load = Callable[[str], NDArray[Any]]
# As SciPy and R's sparseMatrix call the size; and what may be the size, as in Stan's models.
_SHAPES = ("shape", "dims", "dim")
_SIZE = re.compile("|".join([*_SHAPES, r"n|n_?(nodes|areas|units|regions)"]), re.IGNORECASE)


class _List(NamedTuple):
    #: The path of the struct or list that holds the vectors, which have these `names` in it.
    group: str
    length: int
    names: list[str]
    #: The places among them of the row, the column and any value.
    used: list[int]


def loose_entries(
    variables: Mapping[str, Variable], load: Load, choices: Choices, limits: Limits, format: str
) -> Loaded[Matrix] | None:
    """None where the matrix is to be one of the variables as it stands. Then `refuse_table_fields`."""
    sizes = [it.shape[0] for it in variables.values() if len(it.shape) == 2 and it.shape[0] == it.shape[1] > 1]
    lists = _lists(variables, choices) if choices.variable is None else []
    if sizes and not choices.columns:
        # Vectors that a square variable could hold are taken to be what it was assembled from.
        if not any(it.length > max(sizes) ** 2 for it in lists):
            return None
    elif len(lists) == 1:
        return _from_vectors(lists[0], variables, load, choices, limits, format)
    if lists:
        raise InputError(
            "variable_required",
            f"The file holds a list of entries, with {quote(lists[0].names[0])}, and another matrix. Name the "
            "list's row, column and value in `columns`, or a matrix in `variable`; or save one by itself.",
        )
    if not choices.columns:
        return None
    name = pick_variable(variables, "points", choices.variable)
    array = _loaded(name, variables, load, limits)
    # As PyTorch Geometric keeps its edges, and as numpy.nonzero gives them.
    lying = array.ndim == 2 and len(array) in (2, 3) and array.shape[1] > WIDEST_LIST
    frame = Frame.of(name, array.T if lying else array, format)
    return frame.entries(choose(frame.columns, choices.columns)[0], choices, limits, variable=name or None)


def refuse_table_fields(choices: Choices) -> None:
    for field in ENTRY_FIELDS:
        if getattr(choices, field) is not None:
            message = f"`{field}` goes with a list of entries, but the file holds a whole matrix. Leave it out."
            raise InputError("invalid_request", message)


def _lists(variables: Mapping[str, Variable], choices: Choices) -> list[_List]:
    """Vectors of one length in one struct or list, where they include a row and a column."""
    alike: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name, variable in variables.items():
        length, group = math.prod(variable.shape), name[: max(name.rfind("$"), name.rfind(".")) + 1]
        if length > 1 and variable.is_vector:
            alike[group, length].append(name.removeprefix(group))
    found = []
    for (group, length), names in alike.items():
        if not choices.columns and "node1" in names:
            # Stan's other vectors are the model's data, even where there are as many links as units.
            names = [name for name in names if name in ("node1", "node2", "weight", "weights")]
        names = [name for name in names if fold(name) not in _SHAPES]
        columns = typed_columns(names, [None] * len(names))
        if not choices.columns:
            used = triplets.named(columns)
        elif all(isinstance(it, str) and fold(it) in columns.by_folded_name for it in choices.columns):
            used = choose(columns, choices.columns)[0]
        else:
            used = None
        found += [_List(group, length, names, used)] if used else []
    return found


def _from_vectors(
    found: _List, variables: Mapping[str, Variable], load: Load, choices: Choices, limits: Limits, format: str
) -> Loaded[Matrix]:
    beside = {name.removeprefix(found.group): name for name in variables if name.startswith(found.group)}
    valued = [name for name in beside if triplets.names_values(name) and name not in found.names]
    if valued and len(found.used) == 2 and not choices.columns and "node1" not in found.names:
        raise InputError(
            "length_mismatch",
            f"There are {found.length:,} entries, but {quote(valued[0])} is {variables[beside[valued[0]]]}. "
            "Save one value for each; or for entries of 1, name the row and the column in `columns`.",
        )
    names = [found.names[k] for k in found.used]
    parts = (Frame.of(name, _loaded(beside[name], variables, load, limits).ravel(), format) for name in names)
    frame = reduce(Frame.joined, parts)
    sizes = {name: _size(variables[beside[name]], load, beside[name]) for name in beside if _SIZE.fullmatch(name)}
    declared = next((size for name, size in sizes.items() if fold(name) in _SHAPES), None)
    loaded = frame.entries(list(range(len(names))), replace(choices, n=choices.n or declared), limits)
    counts = {name: size for name, size in sizes.items() if size}
    if choices.n or declared or not counts:
        return loaded
    # A count may be of the observations or of the links, so it can only confirm the size.
    if loaded.input.n in counts.values():
        return replace(loaded, notices=tuple(it for it in loaded.notices if it.code != "size_assumed"))
    name, size = next(iter(counts.items()))
    raise InputError(
        "ambiguous_table",
        f"The entries reach {loaded.input.n:,} rows, but {quote(name)} is {size:,}. Send the matrix's size as `n`.",
    )


def _loaded(name: str, variables: Mapping[str, Variable], load: Load, limits: Limits) -> NDArray[Any]:
    if (variable := variables[name]).sparse or len(variable.shape) not in (1, 2) or not math.prod(variable.shape):
        message = f"`columns` picks from a table of entries, but {quote(name)} is {variable}. Leave it out."
        raise InputError("invalid_request", message)
    limits.check_entries(math.prod(variable.shape) // 3, "The number of entries")
    array = load(name)
    types = [array.dtype[field] for field in array.dtype.names or ()] or [array.dtype]
    if any(each.kind not in NUMERIC_KINDS + "SU" for each in types):
        raise InputError("not_a_number", "A list of entries must hold plain numbers or names. Convert the others.")
    return real_part(array)


def _size(variable: Variable, load: Load, name: str) -> int | None:
    sizes = np.ravel(load(name)) if math.prod(variable.shape) in (1, 2) and not variable.sparse else np.zeros(1)
    if sizes.dtype.kind not in "iuf" or not all(0 < it < 2**53 and it == int(it) for it in sizes):
        return None
    check_square(int(sizes[0]), int(sizes[-1]))
    return int(sizes[0])
