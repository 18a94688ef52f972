"""The points or matrix that a request holds, uploads or names."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from app.core import Term
from app.core.interface.result import Notice
from app.errors import InputError, LogdetError
from app.inputs import stored
from app.inputs.arrays import typed_columns
from app.inputs.columns import choose
from app.inputs.entries import mirror
from app.inputs.files import read_matrix, read_points
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Column, Input, Kind, Loaded, Matrix, Wanted
from app.inputs.request.json_arrays import matrix_from_json, points_from_json
from app.inputs.request.parts import DatasetReference

_BELONGS_WITH = {
    **dict.fromkeys(("kernel", "drop_incomplete", "date_order"), "points"),
    **dict.fromkeys(("triangle", "n", "index_base", "binary"), "matrix"),
}


class Data:
    """The one input of a validated request. Nothing is read until `load`."""

    def __init__(self, request: Any) -> None:
        points, matrix = getattr(request, "points", None), getattr(request, "matrix", None)
        self._terms = getattr(request, "terms", None) or ()
        if self._terms and not (points is matrix is None):
            other = "points" if matrix is None else "matrix"
            raise InputError(
                "invalid_request", f"The request has both `terms` and `{other}`. Send only one of them."
            )
        matrix = self._terms or matrix
        if len(taken := {"points", "matrix"} & type(request).model_fields.keys()) == 1 and points is matrix is None:
            raise InputError("invalid_request", f"`{taken.pop()}` is missing. Add it.")
        if (matrix is None) == (points is None):
            found = "neither `matrix` nor" if matrix is None else "both `matrix` and"
            raise InputError(
                "invalid_request",
                f"The request has {found} `points`. Send either `matrix`, or `points` with a `kernel`, or `terms`.",
            )
        self.kind: Kind = "points" if matrix is None else "matrix"
        sent = "terms" if self._terms else self.kind
        for name, owner in _BELONGS_WITH.items():
            if owner != self.kind and getattr(request, name, None) is not None:
                raise InputError(
                    "invalid_request",
                    f"`{name}` goes with `{owner}`, but the request has `{sent}`. Leave it out.",
                )
        of_terms = [term.matrix for term in self._terms]
        self._given: list[Any] = of_terms or [points if matrix is None else matrix]
        self.choices = Choices(**{field.name: getattr(request, field.name, None) for field in fields(Choices)})
        self.datasets = [each.dataset for each in self._given if isinstance(each, DatasetReference)]
        #: Whether fields may name its columns.
        self.has_columns = self.kind == "points" and isinstance(points, DatasetReference | Path)
        of_files = ("columns",) * (not all(isinstance(each, Path) for each in self._given))
        for name in () if self.has_columns else (*of_files, "y", "noise", "covariates"):
            value = getattr(request, name, None)
            named = (
                name == "columns"
                or isinstance(value, str | int)
                or any(isinstance(x, str) for x in (value or ())[:100])
            )
            if value is not None and named:
                raise InputError(
                    "invalid_request",
                    f"`{name}` names columns only of points in a dataset or a file, as sent to /v1/logdet/upload. "
                    "Otherwise send just the numbers that are meant.",
                )

    def load(self, limits: Limits, datasets: Path) -> Loaded[Any]:
        """An array or sparse matrix, or a list of Term. `datasets` is the folder of the caller's datasets."""
        if not self._terms:
            return self._load(self._given[0], limits, datasets)
        terms, notices, stored_entries, nonzeros = list[Term](), list[Notice](), 0, 0
        for k, (given, term) in enumerate(zip(self._given, self._terms, strict=True)):
            try:
                loaded = self._load(given, limits, datasets)
            except LogdetError as error:
                raise type(error)(error.code, f"In `terms[{k}]`: {error.detail}", error.choices) from None
            terms.append(Term(loaded.data, term.weight))
            notices += [replace(each, message=f"In `terms[{k}]`: {each.message}") for each in loaded.notices]
            stored_entries += loaded.input.stored_entries or 0
            nonzeros += loaded.input.nonzeros or 0
            limits.check("max_entries", stored_entries, "The number of entries of all the terms")
        described = Input(
            kind="matrix", format="terms", n=loaded.input.n, stored_entries=stored_entries, nonzeros=nonzeros
        )
        return Loaded(terms, described, tuple(notices))

    def _load(self, given: Any, limits: Limits, datasets: Path) -> Loaded[Matrix]:
        choices = self.choices
        if isinstance(given, DatasetReference):
            return self._stored(datasets, given.dataset)
        if isinstance(given, Path):
            return (read_points if self.kind == "points" else read_matrix)(given, choices, limits)
        if self.kind == "points":
            return points_from_json(given, limits)
        return matrix_from_json(given, choices.triangle, limits)

    def _stored(self, datasets: Path, id: str) -> Loaded[Matrix]:
        loaded = stored.load(datasets, id)
        if loaded.input.kind != self.kind:
            raise InputError(
                "invalid_request",
                f"The dataset was stored as `{loaded.input.kind}`, but is sent as `{self.kind}`. Use that field.",
            )
        if self.choices.columns is not None:
            return with_columns(loaded, places_of(loaded.input.columns or (), self.choices.columns))
        return replace(loaded, data=mirror(loaded.data, self.choices.triangle))


def places_of(read: Sequence[Column], wanted: Wanted) -> list[int]:
    """Among the columns that were read. A number means what it does for the file, whatever was left out of it."""
    places = {column.index: place for place, column in enumerate(read)}
    names = [read[places[k]].name or "" if k in places else "" for k in range(max(places) + 1)]
    columns = typed_columns(names if any(names) else (), [None] * len(names))
    columns = replace(columns, blank=frozenset(range(len(names))).difference(places))
    used, _ = choose(columns, wanted)
    if left_out := columns.blank.intersection(used):
        raise InputError(
            "unknown_column",
            f"Column {min(left_out)} was left out when the file was read. {columns.listing()}",
            columns.choices(),
        )
    return [places[k] for k in used]


def with_columns(loaded: Loaded[Matrix], places: list[int]) -> Loaded[Matrix]:
    read = loaded.input.columns or ()
    described = replace(loaded.input, columns=tuple(read[k] for k in places))
    return Loaded(np.ascontiguousarray(loaded.data[:, places]), described, loaded.notices)
