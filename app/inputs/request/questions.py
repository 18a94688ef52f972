"""From a request's body to the arguments of the core."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from app.core import Kernel, KernelMatrix, Options
from app.errors import InputError
from app.inputs.limits import Limits
from app.inputs.reading import Loaded, Matrix
from app.inputs.request.bodies import Body, JsonBody, validate
from app.inputs.request.dialects import is_from_jsonlite, rounding_notices
from app.inputs.request.models import KernelSpec, LogdetRequest, UploadForm
from app.inputs.request.sources import Data

Kind = Literal["logdet"]


@dataclass(frozen=True)
class Question:
    """A request whose fields are all checked."""

    kind: Kind
    data: Data
    kernel: Kernel | None
    options: Options
    from_jsonlite: bool

    def load(self, limits: Limits, shelf: Path) -> Loaded[Matrix | KernelMatrix]:
        loaded = self.data.load(limits, shelf)
        notices = loaded.notices
        if self.from_jsonlite and loaded.input.format == "json":
            notices += rounding_notices(loaded.data if isinstance(loaded.data, np.ndarray) else loaded.data.data)
        matrix = loaded.data if self.kernel is None else KernelMatrix(self.kernel, loaded.data)
        return Loaded(matrix, loaded.input, notices)


def ask(body: Body, limits: Limits, seed: int) -> Question:
    """`seed` serves where the request has none."""
    parsed = body.parse()
    request: Any = validate(LogdetRequest if isinstance(body, JsonBody) else UploadForm, parsed)
    data = Data(request)
    given = {field.name: getattr(request, field.name) for field in fields(Options)}
    given["seed"] = seed if request.seed is None else request.seed
    options = Options(**given)
    kernel = _kernel(request.kernel, limits) if data.kind == "points" else None
    return Question("logdet", data, kernel, options, is_from_jsonlite(parsed))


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
