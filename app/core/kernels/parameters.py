"""The parameters of a kernel that a gradient is taken in."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from app.core.interface.kernel import Kernel
from app.errors import InputError

#: Rounding is taken to move a derivative in a parameter's logarithm by at most this many times what it does to the
#: value. A smooth kernel's eigenvalues go as the lengthscale to a power, which stays under this above rounding.
GROWTH = 20.0


@dataclass(frozen=True)
class Parameter:
    name: Literal["lengthscale", "term_variance"]
    value: float
    #: The terms that it acts on. Those that are no sum or product are numbered depth first.
    terms: frozenset[int]
    #: The way to its own term through the lists of `kernels`; and for a lengthscale, its place in that term's list.
    path: tuple[int, ...]
    place: int = 0


def parameters(kernel: Kernel) -> list[Parameter]:
    """Depth first. The outermost variance is not among them."""
    found = list(_within(kernel, 0, ()))
    if not kernel.variance or not all(parameter.value for parameter in found):
        raise InputError(
            "invalid_request", "A `gradient` or a fit needs every `variance` above 0. Raise it, or drop that term."
        )
    return found


def _within(kernel: Kernel, first: int, path: tuple[int, ...]) -> Iterator[Parameter]:
    if kernel.kernels is None:
        scales = np.ravel(kernel.lengthscale or ()).tolist()
        for place, scale in enumerate(scales):
            yield Parameter("lengthscale", float(scale), frozenset([first]), path, place)
    for k, part in enumerate(kernel.kernels or ()):
        yield Parameter("term_variance", part.variance, frozenset(range(first, first + _terms(part))), (*path, k))
        yield from _within(part, first, (*path, k))
        first += _terms(part)


def _terms(kernel: Kernel) -> int:
    return 1 if kernel.kernels is None else sum(map(_terms, kernel.kernels))
