"""From a request's body to a call of the core."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from app.core import KernelMatrix, Options, fit, likelihood, logdet, spatial, sweep
from app.errors import InputError
from app.inputs.limits import Limits
from app.inputs.reading import Loaded
from app.inputs.request import models
from app.inputs.request.bodies import Body, FormBody, validate
from app.inputs.request.dialects import is_from_jsonlite, rounding_notices
from app.inputs.request.kernels import kernel_of, plan_of
from app.inputs.request.parts import Model
from app.inputs.request.sources import Data
from app.inputs.request.values import load_with_values

Kind = Literal["logdet", "sweep", "likelihood", "spatial", "fit"]

#: For each kind, the model of its JSON request and of its form.
MODELS: dict[Kind, tuple[type[Model], type[Model]]] = {
    "logdet": (models.LogdetRequest, models.UploadForm),
    "sweep": (models.SweepRequest, models.SweepForm),
    "likelihood": (models.LikelihoodRequest, models.LikelihoodForm),
    "spatial": (models.SpatialRequest, models.SpatialForm),
    "fit": (models.FitRequest, models.FitForm),
}
_TOLD_BY: dict[str, Kind] = {"fit": "fit", "fixed": "fit", "shifts": "sweep", "y": "likelihood", "rho": "spatial"}


class Question:
    """A request whose fields are all checked. Without a `kind` they tell it; `seed` serves if it has none."""

    def __init__(self, body: Body, kind: Kind | None, limits: Limits, seed: int) -> None:
        parsed = body.parse()
        told = (
            kind for name, kind in _TOLD_BY.items() if isinstance(parsed, dict) and parsed.get(name) is not None
        )
        self.kind: Kind = kind or next(told, "logdet")
        request: Any = validate(MODELS[self.kind][isinstance(body, FormBody)], parsed)
        self._request, self._limits, self._from_jsonlite = request, limits, is_from_jsonlite(parsed)
        if getattr(request, "fit", None) is False:
            raise InputError("invalid_request", "`fit` is false. Leave it out, or send true for a fit.")
        self.data = Data(request)
        self._kernel = kernel_of(request.kernel, limits) if self.data.kind == "points" else None

        given = {
            field.name: getattr(request, field.name) for field in fields(Options) if hasattr(request, field.name)
        }
        plan = given["plan"] = plan_of(given.get("plan"), limits)
        given["seed"] = next(value for value in (request.seed, plan and plan.seed, seed) if value is not None)
        given |= {name: bool(given.get(name)) for name in ("gradient", "trace")}
        if self.kind == "sweep":
            given["shift"] = min(request.shifts)
        self.options = Options(**given)

    def prepare(self, datasets: Path) -> Loaded[Callable[[], Any]]:
        """Read the data. The call that is returned holds on to nothing else of the request."""
        request, options = self._request, self.options
        loaded, beside = load_with_values(self.data, request, self._limits, datasets)
        notices = loaded.notices
        if self._from_jsonlite and loaded.input.format in ("json", "terms"):
            read = [term.matrix for term in loaded.data] if isinstance(loaded.data, list) else [loaded.data]
            notices += max(
                (rounding_notices(each if isinstance(each, np.ndarray) else each.data) for each in read), key=len
            )
        names = [column.name for column in loaded.input.columns or ()]
        matrix: Any = loaded.data if self._kernel is None else KernelMatrix(self._kernel, loaded.data, names)
        call: Callable[..., Any]
        if self.kind == "sweep":
            call = partial(sweep, matrix, request.shifts, options, **beside)
        elif self.kind in ("likelihood", "fit"):
            call = partial(fit, fixed=request.fixed or ()) if self.kind == "fit" else likelihood
            call = partial(call, matrix, options=options, mean=request.mean, reml=bool(request.reml), **beside)
        elif self.kind == "spatial":
            flags = {name: bool(getattr(request, name)) for name in ("drop_diagonal", "binary", "row_standardize")}
            call = partial(spatial, matrix, request.rho, options, **flags)
        else:
            beside |= {"inverse_diagonal": bool(request.inverse_diagonal), "null_space": request.null_space}
            call = partial(logdet, matrix, options, **beside)
        return Loaded(call, loaded.input, notices)
