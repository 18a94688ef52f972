"""From a request as it arrived to the arguments of the core."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from app.core import Kernel, KernelMatrix, Options
from app.core.resources import require_memory
from app.core.result import Notice
from app.errors import InputError
from app.inputs.files import read_matrix, read_points
from app.inputs.limits import Limits
from app.inputs.reading import Choices, Input, Loaded, Matrix
from app.inputs.request.dialects import rounding_notices, standardise
from app.inputs.request.errors import refusal
from app.inputs.request.form import form_value
from app.inputs.request.json_arrays import matrix_from_json, points_from_json
from app.inputs.request.json_text import parse_json
from app.inputs.request.models import KernelSpec, LogdetRequest, UploadForm

_Request = TypeVar("_Request", LogdetRequest, UploadForm)
_BELONGS_WITH = {
    **dict.fromkeys(("kernel", "columns", "drop_incomplete"), "points"),
    **dict.fromkeys(("triangle", "n", "index_base"), "matrix"),
}
# What Python's objects take for each item and each list of a JSON text, while it is parsed and validated.
_BYTES_AN_ITEM, _BYTES_A_LIST = 64.0, 160.0


@dataclass(frozen=True)
class Computation:
    """What to compute, and what the user should know about how it was read."""

    matrix: Matrix | KernelMatrix
    options: Options
    input: Input
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class JsonBody:
    """An unparsed JSON request: the bytes themselves, or a file of them."""

    content: bytes | Path

    def read(self, limits: Limits) -> Computation:
        text = self.content.read_bytes() if isinstance(self.content, Path) else self.content
        needed = _BYTES_AN_ITEM * text.count(b",") + _BYTES_A_LIST * (text.count(b"[") + text.count(b"{"))
        require_memory(needed, "Parsing this JSON", "Send the data as a file, to /v1/logdet/upload.")
        parsed = parse_json(text, "The body")
        request = _validate(LogdetRequest, standardise(parsed))
        options = _options(request)
        if request.matrix is not None:
            kernel, loaded = None, matrix_from_json(request.matrix, request.triangle, limits)
        else:
            assert request.points is not None
            kernel, loaded = _kernel(request.kernel, limits), points_from_json(request.points, limits)
        values = loaded.data if isinstance(loaded.data, np.ndarray) else loaded.data.data
        return _computation(replace(loaded, notices=rounding_notices(parsed, values)), kernel, options)


@dataclass(frozen=True)
class FormBody:
    """An unparsed form: its text fields, and where its files were put."""

    texts: dict[str, bytes]
    files: dict[str, Path]

    def read(self, limits: Limits) -> Computation:
        values = {name: form_value(name, text) for name, text in self.texts.items()}
        request = _validate(UploadForm, values | self.files)
        options = _options(request)
        choices = Choices(**{field.name: getattr(request, field.name) for field in fields(Choices)})
        if "matrix" in self.files:
            return _computation(read_matrix(self.files["matrix"], choices, limits), None, options)
        kernel = _kernel(request.kernel, limits)
        return _computation(read_points(self.files["points"], choices, limits), kernel, options)


def _computation(loaded: Loaded[Matrix], kernel: Kernel | None, options: Options) -> Computation:
    matrix = loaded.data if kernel is None else KernelMatrix(kernel, loaded.data)
    return Computation(matrix, options, loaded.input, loaded.notices)


Body = JsonBody | FormBody


def _validate(model: type[_Request], values: object) -> _Request:
    """The request, with exactly one input and only the fields that go with it."""
    try:
        request = model.model_validate(values)
    except ValidationError as error:
        raise refusal(error) from None
    if (request.matrix is None) == (request.points is None):
        found = "neither `matrix` nor" if request.matrix is None else "both `matrix` and"
        raise InputError(
            "invalid_request",
            f"The request has {found} `points`. Send either `matrix`, or `points` with a `kernel`.",
        )
    given = "points" if request.matrix is None else "matrix"
    for name, owner in _BELONGS_WITH.items():
        if owner != given and getattr(request, name, None) is not None:
            raise InputError(
                "invalid_request",
                f"`{name}` goes with `{owner}`, but the request has `{given}`. Leave it out.",
            )
    return request


def _options(request: LogdetRequest | UploadForm) -> Options:
    return Options(**{field.name: getattr(request, field.name) for field in fields(Options)})


def _kernel(spec: KernelSpec | None, limits: Limits) -> Kernel:
    if spec is None:
        raise InputError(
            "invalid_request",
            '`points` needs a `kernel`. Add one, such as {"type": "rbf", "lengthscale": 1}.',
        )
    limits.check("max_kernel_terms", _count_terms(spec), "The number of terms in `kernel`")
    return _build_kernel(spec, "kernel")


def _count_terms(spec: KernelSpec) -> int:
    """Sums and products count too, which bounds the depth as well."""
    return 1 + sum(map(_count_terms, spec.kernels or ()))


def _build_kernel(spec: KernelSpec, place: str) -> Kernel:
    values = dict(spec)
    if spec.kernels is not None:
        values["kernels"] = [_build_kernel(term, f"{place}.kernels[{k}]") for k, term in enumerate(spec.kernels)]
    try:
        return Kernel(**values)
    except InputError as error:
        # A kernel does not know where in the request it stands.
        raise InputError(error.code, error.detail.replace("`kernel.", f"`{place}.")) from None
