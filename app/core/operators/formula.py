"""A kernel and its points, flattened to the postfix form that tiles evaluate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from app.core.arrays import EPS, Floats
from app.core.kernel import Kernel
from app.core.loops import tiles
from app.core.loops.functions import TABLE_BITS, TABLE_TERMS
from app.core.operators.terms import Term, term
from app.core.resources import require_memory
from app.errors import InputError

# Squared distances at which profiles are sampled for `envelope`.
_GRID = np.concatenate([[0], 2.0 ** np.arange(-4, 40, 1 / 16)])
_WORK = {tiles.GAUSSIAN: 0.85, tiles.TABLE: 4.0, tiles.PERIODIC: 3.0, tiles.POLYNOMIAL: 0.4}


@dataclass(frozen=True)
class _Step:
    operation: int
    variance: float
    term: Term | None = None
    #: The term's place among the features.
    columns: slice = field(default_factory=lambda: slice(0, 0))


class Formula:
    def __init__(self, kernel: Kernel, points: Floats) -> None:
        self._steps: list[_Step] = []
        self._terms: list[Term] = []
        self._add(kernel, points)
        #: n×D: every term's features, side by side.
        self.features = np.hstack([term.features for term in self._terms])
        if not np.abs(self.features).max() < 1e150:
            raise InputError(
                "out_of_range",
                "The points, divided by the lengthscale, pass 1e150, and their squares would overflow. "
                "Remove stray values, or raise `kernel.lengthscale`.",
            )
        #: The features by which points count as near: those of stationary terms, where there are any.
        self.spatial = np.concatenate(
            [np.full(t.features.shape[1], t.operation != tiles.POLYNOMIAL) for t in self._terms]
        )
        self.spatial |= not self.spatial.any()
        #: The cost of an entry, with a two-dimensional RBF kernel's as 1.
        self.work = sum(_WORK.get(t.operation, 1.6) + 0.08 * t.features.shape[1] for t in self._terms)
        # Periodic in the Euclidean distance is no covariance function in two or more dimensions.
        self.semidefinite = None if any(t.operation == tiles.PERIODIC for t in self._terms) else True
        self.cusped = any(t.cusped for t in self._terms)
        self.diagonal = np.broadcast_to(self._fold(lambda step, term: _diagonal(term)), len(points)).copy()

    def program(self, dtype: DTypeLike) -> tiles.Program:
        steps, numbers, tables = [], [], [np.zeros(0)]
        height = depth = 0
        for step in self._steps:
            height += 1 if step.term else -1
            depth = max(depth, height)
            extra, a, b = (step.term.degree, step.term.number, 0.0) if step.term else (0, 0.0, 0.0)
            if step.term and (table := step.term.table):
                # Leave out the octaves that this float type cannot hold.
                a, b = max(table.low, float(np.finfo(dtype).tiny)), min(table.high, float(np.finfo(dtype).max) / 2)
                skipped = round(np.log2(a / table.low)) * 2**TABLE_BITS * TABLE_TERMS
                extra = sum(map(len, tables))
                tables += [table.coefficients[:TABLE_TERMS], table.coefficients[skipped + TABLE_TERMS :]]
            steps.append((step.operation, step.columns.start, step.columns.stop, extra))
            numbers.append((step.variance, a, b))
        return tiles.Program(
            np.array(steps, np.int64),
            np.array(numbers, np.float64),
            np.concatenate(tables).astype(dtype),
            depth,
        )

    def entry_error(self, eps: float) -> float:
        """Relative error of an entry: a few roundings for each term, and those of the features themselves.

        A feature x moves by eps·|x|. Those moves are independent, so they add in quadrature over the points.
        """
        error = 0.0
        for t in self._terms:
            # Tables inherit the error of SciPy's Bessel function.
            error += 2 * eps * (2 + t.degree) + (32 * EPS if t.table else 0)
            if t.operation != tiles.POLYNOMIAL:
                slope = 1 + 3 * np.sqrt(t.number)
                error += slope * min(1.0, 2 * eps * float(np.linalg.norm(t.features))) / len(t.features)
        return error

    def envelope(self, gaps: Floats) -> Floats:
        """An upper bound on |k| between points at least gaps[f] apart in each feature f."""

        def bound(step: _Step, term: Term) -> Floats:
            if term.profile is None:
                return np.full(gaps.shape[1:], _diagonal(term).max())
            s = np.square(gaps[step.columns]).sum(axis=0)
            values: Floats = self._sampled[id(term)][np.searchsorted(_GRID, s, side="right") - 1]
            return values

        return self._fold(bound)

    @cached_property
    def _sampled(self) -> dict[int, Floats]:
        return {id(term): term.profile(_GRID) for term in self._terms if term.profile}

    def _add(self, kernel: Kernel, points: Floats, scale: float = 1.0) -> None:
        variance = scale * kernel.variance
        if kernel.kernels is None:
            start = sum(term.features.shape[1] for term in self._terms)
            # Each term has its own features, and they are copied for each order and precision.
            needed = 48.0 * len(points) * (start + points.shape[1])
            require_memory(
                needed, "Scaling the points for each kernel term", "Send fewer points, columns or terms."
            )
            self._terms.append(new := term(kernel, points))
            self._steps.append(_Step(new.operation, variance, new, slice(start, start + new.features.shape[1])))
            return
        first, *others = kernel.kernels
        self._add(first, points, 1.0 if others else variance)
        for count, other in enumerate(others, 1):
            self._add(other, points)
            operation = tiles.ADD if kernel.type == "sum" else tiles.MULTIPLY
            self._steps.append(_Step(operation, variance if count == len(others) else 1.0))

    def _fold(self, value: Callable[[_Step, Term], Floats]) -> Floats:
        stack: list[Floats] = []
        for step in self._steps:
            if step.term:
                result = value(step, step.term)
            else:
                result = stack.pop() + stack.pop() if step.operation == tiles.ADD else stack.pop() * stack.pop()
            stack.append(step.variance * result)
        return stack.pop()


def _diagonal(term: Term) -> Floats:
    if term.operation != tiles.POLYNOMIAL:
        return np.ones(1)
    values: Floats = (np.square(term.features).sum(axis=1) + term.number) ** term.degree
    return values
