"""The parameters of a kernel that a gradient is taken in."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from app.core.interface.kernel import Kernel
from app.errors import InputError

#: A derivative in a parameter's logarithm is taken to be at most this many times the one before. The eigenvalues of
#: a smooth kernel go as the lengthscale to a power, which stays under this while they stand clear of rounding.
GROWTH = 20.0


@dataclass(frozen=True)
class Parameter:
    name: Literal["lengthscale", "term_variance"]
    value: float
    #: The whole kernel, with this parameter multiplied by e to the given power.
    moved: Callable[[float], Kernel]


def parameters(kernel: Kernel, *, alone: bool = False) -> list[Parameter]:
    """Depth first. The outermost variance is not among them.

    With `alone`, a moved kernel lacks the terms of sums that do not depend on the parameter. Its derivative is the
    same, and a difference of it is free of their rounding.
    """
    found = list(_within(kernel, lambda changed: changed, alone))
    if not kernel.variance or not all(parameter.value for parameter in found):
        raise InputError(
            "invalid_request", "`gradient` needs every `variance` above 0. Raise it, or drop that term."
        )
    return found


def _within(kernel: Kernel, whole: Callable[[Kernel], Kernel], alone: bool) -> Iterator[Parameter]:
    """`whole` puts a changed copy of this term back in its place."""
    if kernel.kernels is None:
        scales = tuple(map(float, np.ravel(kernel.lengthscale or ())))
        yield from (_lengthscale(kernel, scales, k, whole) for k in range(len(scales)))
    for k in range(len(kernel.kernels or ())):
        yield from _of_term(kernel, k, whole, alone)


def _lengthscale(kernel: Kernel, scales: tuple[float, ...], k: int, whole: Callable[[Kernel], Kernel]) -> Parameter:
    def moved(step: float) -> Kernel:
        return whole(replace(kernel, lengthscale=(*scales[:k], scales[k] * math.exp(step), *scales[k + 1 :])))

    return Parameter("lengthscale", scales[k], moved)


def _of_term(kernel: Kernel, k: int, whole: Callable[[Kernel], Kernel], alone: bool) -> Iterator[Parameter]:
    terms = kernel.kernels or ()
    before, after = ((), ()) if alone and kernel.type == "sum" else (terms[:k], terms[k + 1 :])

    def around(term: Kernel) -> Kernel:
        return whole(replace(kernel, kernels=(*before, term, *after)))

    variance = terms[k].variance
    yield Parameter(
        "term_variance", variance, lambda step: around(replace(terms[k], variance=variance * math.exp(step)))
    )
    yield from _within(terms[k], around, alone)


def steepness(kernel: Kernel) -> int:
    """How many times faster than usual the entries change with the logarithm of a parameter."""
    return max([kernel.degree or 1, *map(steepness, kernel.kernels or ())])
