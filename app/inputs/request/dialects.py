"""JSON as R's jsonlite and MATLAB's jsonencode write it, brought to the shape of the schema.

jsonlite wraps every scalar in a list and writes NULL as {}. jsonencode writes a list of one as its item, and an
unset field as []. Both write a data frame as a list of records. No request that fits the schema is changed.
"""

import re
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from app.core.interface.kernel import KernelType
from app.core.interface.result import Notice
from app.errors import InputError
from app.inputs.request.errors import shown

_OBJECTS = ("kernel", "matrix", "plan")
_VECTORS = ("row", "col", "indptr", "indices", "data", "shifts", "rho")
# jsonlite adds the row names of a data frame under this key.
_ROW_NAMES = "_row"


def standardise(request: Any) -> Any:
    return _object(request) if isinstance(request, dict) else request


def is_from_jsonlite(request: Any) -> bool:
    inner = [request.get(name) for name in _OBJECTS]
    terms = request.get("terms")
    inner += [term.get("matrix") for term in terms if isinstance(term, dict)] if isinstance(terms, list) else []
    return any(isinstance(x, dict) and isinstance(x.get("type", x.get("format")), list) for x in inner)


def rounding_notices(values: NDArray[np.float64]) -> tuple[Notice, ...]:
    """By default jsonlite also rounds every number to four decimals."""
    sample = values.ravel()[:1000]
    with np.errstate(over="ignore", invalid="ignore"):
        if (sample.round(4) != sample).any() or (sample.round(3) == sample).all():
            return ()
    message = (
        "The request looks like jsonlite's, and its data have four decimals, to which toJSON rounds every number "
        "by default, `shift` too. Unless the data really end there, use toJSON(x, digits = NA)."
    )
    return (Notice("numbers_rounded", message),)


def _object(given: dict[str, Any]) -> dict[str, Any]:
    dense = _scalar(given.get("format")) == "dense"
    found = {name: _field(name, value, dense) for name, value in given.items()}
    return _kernel(found) if isinstance(found.get("type"), str) else found


def _kernel(given: dict[str, Any]) -> dict[str, Any]:
    """Under the names that other libraries have for it."""
    kind, nu = re.sub("[ -]", "_", given["type"].lower().replace("é", "e")), given.get("nu")
    if kind == "exponential" and nu is None:
        return given | {"type": "matern", "nu": 0.5}
    if kind == "matern" and isinstance(nu, str) and nu.lower() in ("inf", "infinity"):
        return given | {"type": "rbf", "nu": None}
    kind = "rbf" if kind in ("gaussian", "squared_exponential") else kind
    return given | {"type": kind} if kind in get_args(KernelType) else given


def _field(name: str, value: Any, dense: bool) -> Any:
    if value == {}:
        return None
    if name == "points":
        return _records(value) if isinstance(value, list) else _listed(standardise(value))
    if name in ("columns", "fixed") and (value or value == 0):
        return value if isinstance(value, list) else [value]
    if name == "data" and dense:
        return (
            [_listed(row) for row in rows] if isinstance(rows := _listed(value), list) and len(rows) == 1 else rows
        )
    if name == "covariates" and value not in (None, []):
        return _records(value, name) if isinstance(value, list) else [value]
    if name == "noise" and value in (None, []):
        return None
    if name in ("y", "noise"):
        return _scalar(value) if type(value) is int or isinstance(_scalar(value), str) else _vector(value)
    if name in _VECTORS:
        return _vector(value)
    if name == "null_space" and (value == [] or isinstance(_scalar(value), str)):
        return _scalar(value)
    if name == "null_space":
        return value
    if name in ("kernels", "terms") and value:
        terms = value if isinstance(value, list) else [value]
        return [standardise(_scalar(term)) for term in terms]
    if name == "lengthscale" and isinstance(value, list) and value:
        return _vector(value)
    return standardise(_scalar(value)) if name in _OBJECTS else _scalar(value)


def _scalar(value: Any) -> Any:
    if isinstance(value, list) and len(value) < 2:
        return value[0] if value else None
    return value


def _listed(value: Any) -> Any:
    return [value] if type(value) in (int, float) else value


def _vector(value: Any) -> Any:
    """A matrix of one row or one column is a vector too."""
    if not (isinstance(value, list) and value and isinstance(value[0], list)):
        return _listed(value)
    if len(value) == 1:
        return value[0]
    return [row[0] for row in value] if all(isinstance(row, list) and len(row) == 1 for row in value) else value


def _records(rows: list[Any], field: str = "points") -> list[Any]:
    if not (rows and isinstance(rows[0], dict)):
        return rows
    names = dict.fromkeys(name for row in rows if isinstance(row, dict) for name in row if name != _ROW_NAMES)
    for k, row in enumerate(rows):
        if absent := [name for name in names if not isinstance(row, dict) or name not in row]:
            raise InputError(
                "invalid_request",
                f"`{field}[{k}]` has no {shown(absent[0])}, which is how jsonlite writes NA. Remove that point.",
            )
    return [[_scalar(row[name]) for name in names] for row in rows]
