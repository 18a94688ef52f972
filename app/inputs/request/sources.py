"""The points or matrix that a request holds, uploads or names."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from app.errors import InputError
from app.inputs import stored
from app.inputs.entries import mirror
from app.inputs.files import read_matrix, read_points
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Kind, Loaded, Matrix
from app.inputs.request.json_arrays import matrix_from_json, points_from_json
from app.inputs.request.models import DatasetReference

_BELONGS_WITH = {
    **dict.fromkeys(("kernel", "columns", "drop_incomplete"), "points"),
    **dict.fromkeys(("triangle", "n", "index_base"), "matrix"),
}


class Data:
    """The one input of a validated request. Nothing is read until `load`."""

    def __init__(self, request: Any) -> None:
        points, matrix = getattr(request, "points", None), getattr(request, "matrix", None)
        if (matrix is None) == (points is None):
            found = "neither `matrix` nor" if matrix is None else "both `matrix` and"
            raise InputError(
                "invalid_request",
                f"The request has {found} `points`. Send either `matrix`, or `points` with a `kernel`.",
            )
        self.kind: Kind = "points" if matrix is None else "matrix"
        for name, owner in _BELONGS_WITH.items():
            if owner != self.kind and getattr(request, name, None) is not None:
                raise InputError(
                    "invalid_request",
                    f"`{name}` goes with `{owner}`, but the request has `{self.kind}`. Leave it out.",
                )
        self._given: Any = points if matrix is None else matrix
        self.choices = Choices(**{field.name: getattr(request, field.name, None) for field in fields(Choices)})
        self.dataset = self._given.dataset if isinstance(self._given, DatasetReference) else None

    def load(self, limits: Limits, shelf: Path) -> Loaded[Matrix]:
        """`shelf` is the folder of the caller's datasets."""
        given, choices = self._given, self.choices
        if self.dataset is not None:
            return self._stored(shelf, self.dataset)
        if isinstance(given, Path):
            return (read_points if self.kind == "points" else read_matrix)(given, choices, limits)
        if self.kind == "points":
            return points_from_json(given, limits)
        return matrix_from_json(given, choices.triangle, limits)

    def _stored(self, shelf: Path, id: str) -> Loaded[Matrix]:
        loaded = stored.load(shelf, id)
        if loaded.input.kind != self.kind:
            raise InputError(
                "invalid_request",
                f"The dataset was stored as `{loaded.input.kind}`, but is sent as `{self.kind}`. Use that field.",
            )
        return replace(loaded, data=mirror(loaded.data, self.choices.triangle))
