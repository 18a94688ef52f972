"""The parameters that a fit moves, with their natural sizes. Those that others make redundant are held."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from app.core._native.ordering import spatial_order
from app.core.arrays import Floats, Integers
from app.core.interface.kernel import Kernel
from app.core.kernels.columns import View, views
from app.core.kernels.expression import restricted
from app.core.kernels.formula import Formula
from app.core.kernels.parameters import Parameter, parameters
from app.core.operators.kernel import KernelMatrix, checked_points
from app.errors import InputError


@dataclass(frozen=True)
class Free:
    name: str
    kind: Literal["shift", "variance", "lengthscale"]
    #: Its place in `Traces.along`; and the kernel's parameter, which the outermost variance and the shift are not.
    index: int
    parameter: Parameter | None
    given: float
    #: For a lengthscale: the distance between neighbouring points, and across all of them.
    spacing: float = 0.0
    extent: float = 0.0
    #: Whether it is among those that scale K when they all move together.
    overall: bool = False

    @property
    def term(self) -> int | None:
        """That of a lengthscale."""
        return min(self.parameter.terms) if self.parameter and self.kind == "lengthscale" else None


class Space:
    """`order` is that of a k-d tree on the standardised points."""

    def __init__(self, matrix: KernelMatrix, shift: float, fixed: Sequence[str]) -> None:
        self.points, self.names, self.shift = checked_points(matrix.points), matrix.names, shift
        self.kernel = _with_own_lengthscales(matrix.kernel, iter(self._views(matrix.kernel)))
        self.views = self._views(self.kernel)
        seen = self.points[:, sorted({column for view in self.views for column in view.columns})]
        self.order = spatial_order(np.ascontiguousarray(seen / (np.ptp(seen, axis=0) + 1e-300)), 16)
        self.parameters = parameters(self.kernel)
        every = [
            Free("shift", "shift", 0, None, shift),
            Free("variance", "variance", 1, None, self.kernel.variance),
        ]
        every += [self._free(index, each) for index, each in enumerate(self.parameters, 2)]
        held, scaling = _held(every, fixed), dict(_variances(self.kernel, (), needed=True))
        self.free = [
            replace(each, overall=each.kind == "shift" or (each.kind == "variance" and scaling[_path(each)]))
            for each in [*every[1:], every[0]]
            if each.name not in held and not self._redundant(each, scaling)
        ]
        #: Whether the free parameters can scale K as a whole, apart from any known noise.
        self.scalable = sum(each.overall for each in self.free) == 1 + sum(scaling.values())

    def model(self, values: Floats) -> tuple[Kernel, float]:
        """The kernel and the shift, with the free parameters at these values."""
        kernel, shift = self.kernel, self.shift
        for each, value in zip(self.free, values.tolist(), strict=True):
            if each.kind == "shift":
                shift = value
            else:
                kernel = _changed(kernel, _path(each), each, value)
        return kernel, shift

    def matrix(self, kernel: Kernel, rows: Integers | None) -> KernelMatrix:
        return KernelMatrix(kernel, self.points if rows is None else self.points[rows], self.names)

    def size(self, values: Floats, k: int) -> float:
        """At a typical point, the variance of the part of the kernel that the free variance k scales."""
        formula = Formula(self.model(values)[0], self.points[:: 1 + len(self.points) // 256], self.names)
        own = self.free[k].parameter
        part = restricted(formula.expression, own.terms) if own else formula.expression
        return float(formula.diagonal_of(part).mean()) or float(values[k])

    def with_variances(self, values: Floats, variance: float) -> Floats:
        """With the free variances set so that each summand has its share of this one."""
        values, count = values.copy(), sum(each.kind == "variance" and each.overall for each in self.free)
        for k in (k for k, each in enumerate(self.free) if each.kind == "variance"):
            values[k] = 1.0
            values[k] = variance / max(count, 1) / self.size(values, k)
        return values

    def variance_of(self, term: int) -> int | None:
        """The place of the innermost free variance that scales this term."""
        variances = [(k, each.parameter) for k, each in enumerate(self.free) if each.kind == "variance"]
        return next((k for k, own in reversed(variances) if not own or term in own.terms), None)

    def _views(self, kernel: Kernel) -> list[View]:
        return views(kernel, self.points.shape[1], self.names)

    def _free(self, index: int, parameter: Parameter) -> Free:
        prefix = "".join(f"kernels[{k}]." for k in parameter.path)
        if parameter.name == "term_variance":
            return Free(f"{prefix}variance", "variance", index, parameter, parameter.value)
        view = self.views[min(parameter.terms)]
        several, places = view.scales().size > 1, view.coordinates(self.points)[self.order]
        if several:
            places = places[:, sum(view.widths[: parameter.place]) :][:, : view.widths[parameter.place]]
        low, high = np.percentile(places[:: 1 + len(places) // 4096], [2, 98], axis=0)
        extent = math.hypot(*(high - low)) or math.hypot(*np.ptp(places, axis=0)) or parameter.value
        gaps = np.abs(np.diff(places, axis=0)).max(axis=1)
        spacing = min(float(np.median(gaps[gaps > 0])), extent / 4) if gaps.any() else extent / 4
        if view.kernel.type == "periodic":
            spacing, extent = 0.1, 4.0  # It divides a sine.
        elif view.kernel.type in ("linear", "polynomial"):
            extent = float(np.abs(places).max()) or parameter.value
            spacing = extent / 8
        name = f"{prefix}lengthscale" + f"[{parameter.place}]" * several
        return Free(name, "lengthscale", index, parameter, parameter.value, spacing, extent)

    def _redundant(self, each: Free, scaling: dict[tuple[int, ...], bool]) -> bool:
        if each.kind != "lengthscale" or not each.parameter:
            return each.kind == "variance" and _path(each) not in scaling
        # Without an offset, an inner product's first lengthscale does what a variance does.
        return self.views[min(each.parameter.terms)].kernel.offset == 0 and not each.parameter.place


def _path(each: Free) -> tuple[int, ...]:
    return each.parameter.path if each.parameter else ()


def _variances(
    kernel: Kernel, path: tuple[int, ...], *, needed: bool, overall: bool = True
) -> Iterator[tuple[tuple[int, ...], bool]]:
    """The terms whose variances are not redundant, and whether each scales a summand of the whole kernel.

    A sum is scaled through its terms, and a product by its own variance.
    """
    if needed and kernel.type != "sum":
        yield path, overall
    for k, part in enumerate(kernel.kernels or ()):
        summand = kernel.type == "sum"
        yield from _variances(part, (*path, k), needed=summand and (needed or k > 0), overall=overall and summand)


def _held(every: list[Free], fixed: Sequence[str]) -> set[str]:
    """A name without a place, or without a term, holds all that it fits."""
    held: set[str] = set()
    for name in fixed:
        wanted = str(name).removeprefix("kernel.")
        found = {
            each.name
            for each in every
            if wanted in (each.name, each.name.rpartition("[")[0] * (each.name[-1] == "]"), each.kind)
        }
        if not (found and wanted):
            known = ", ".join(each.name for each in every[:20])
            raise InputError("invalid_request", f"`fixed` has {name!r:.40}. Send some of this model's: {known}.")
        held |= found
    return held


def _changed(kernel: Kernel, path: tuple[int, ...], each: Free, value: float) -> Kernel:
    if path:
        parts = list(kernel.kernels or ())
        parts[path[0]] = _changed(parts[path[0]], path[1:], each, value)
        return replace(kernel, kernels=tuple(parts))
    if each.kind == "variance" or not each.parameter:
        return replace(kernel, variance=value)
    old, k = kernel.lengthscale, each.parameter.place
    return replace(kernel, lengthscale=(*old[:k], value, *old[k + 1 :]) if isinstance(old, tuple) else value)


def _with_own_lengthscales(kernel: Kernel, found: Iterator[View]) -> Kernel:
    """Kilometres and a further column, such as days, cannot share one."""
    if kernel.kernels:
        return replace(kernel, kernels=tuple(_with_own_lengthscales(part, found) for part in kernel.kernels))
    view = next(found)
    if view.chordal and len(view.widths) > 1 and view.scales().size == 1:
        return replace(kernel, lengthscale=(float(view.scales().item()),) * len(view.widths))
    return kernel
