"""The description of a kernel. Formulas are in docs/kernels.md."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

from app.core.interface.checks import check_kind, check_number, use_python_numbers
from app.errors import InputError

KernelType = Literal["rbf", "matern", "rational_quadratic", "periodic", "linear", "polynomial", "sum", "product"]
Distance = Literal["euclidean", "chordal"]

# The fields each type takes beside `variance`, with their defaults.
_DEFAULTS: dict[KernelType, dict[str, object]] = {
    "rbf": {"lengthscale": 1.0},
    "matern": {"lengthscale": 1.0, "nu": 1.5},
    "rational_quadratic": {"lengthscale": 1.0, "alpha": 1.0},
    "periodic": {"lengthscale": 1.0, "period": 1.0},
    "linear": {"lengthscale": 1.0, "offset": 0.0},
    "polynomial": {"lengthscale": 1.0, "offset": 1.0, "degree": 3},
    "sum": {"kernels": ()},
    "product": {"kernels": ()},
}


@dataclass(frozen=True)
class Kernel:
    """A covariance function. Fields left as None take their type's default; others' fields are refused."""

    type: KernelType
    lengthscale: float | tuple[float, ...] | None = None
    variance: float = 1.0
    nu: float | None = None
    alpha: float | None = None
    period: float | None = None
    offset: float | None = None
    degree: int | None = None
    kernels: "tuple[Kernel, ...] | None" = None
    #: The points' columns that it sees, by position or name; and how it measures. Terms inherit both.
    columns: tuple[int | str, ...] | None = None
    distance: Distance | None = None

    def __post_init__(self) -> None:
        if self.type not in _DEFAULTS:
            raise InputError("invalid_request", f"`kernel.type` must be one of {', '.join(get_args(KernelType))}.")
        defaults = _DEFAULTS[self.type]
        for name in ("lengthscale", "nu", "alpha", "period", "offset", "degree", "kernels"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, defaults.get(name))
            elif name not in defaults:
                raise InputError(
                    "invalid_request",
                    f"`kernel.{name}` has no meaning for the type {self.type}, which takes "
                    f"{', '.join(defaults)} and variance. Leave it out.",
                )
        use_python_numbers(self)
        for scale in self.lengthscale if isinstance(self.lengthscale, tuple) else (self.lengthscale,):
            check_number("kernel.lengthscale", scale, 0)
        for name in ("nu", "alpha", "period"):
            check_number(f"kernel.{name}", getattr(self, name), 0)
        check_number("kernel.variance", self.variance, 0, closed=True)
        check_kind("kernel.variance", self.variance, Real)
        check_kind("kernel.kernels", self.kernels or (), tuple)
        for place, part in enumerate(self.kernels or ()):
            check_kind(f"kernel.kernels[{place}]", part, Kernel)
        check_number("kernel.offset", self.offset, 0, closed=True)
        check_number("kernel.degree", self.degree, 1, 100, closed=True, whole=True)
        if self.distance not in (None, *get_args(Distance)):
            raise InputError("invalid_request", "`kernel.distance` must be euclidean or chordal.")
        listed = isinstance(self.columns, tuple) and all(type(column) in (int, str) for column in self.columns)
        if self.columns is not None and not (listed and self.columns):
            raise InputError("invalid_request", "`kernel.columns` must be a list of positions from 0, or of names.")
        if self.kernels == ():
            raise InputError("invalid_request", f"A {self.type} kernel needs `kernels`: send a list of them.")
