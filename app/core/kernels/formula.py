"""A kernel and its points, flattened to the postfix form that tiles evaluate."""

from collections.abc import Sequence, Set
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from app.core._native import tiles
from app.core._native.functions import TABLE_BITS, TABLE_TERMS
from app.core.arrays import EPS, Floats, Integers, eps_of
from app.core.interface.kernel import Kernel
from app.core.kernels.columns import Names, views
from app.core.kernels.expression import Expression, Step, fold
from app.core.kernels.terms import Term, term
from app.core.runtime.resources import require_memory
from app.errors import InputError

# Squared distances at which profiles are sampled for `envelope`.
_GRID = np.concatenate([[0], 2.0 ** np.arange(-4, 40, 1 / 16)])
_WORK = {tiles.GAUSSIAN: 0.85, tiles.TABLE: 4.0, tiles.PERIODIC: 3.0, tiles.POLYNOMIAL: 0.4}
# A term's features are split from their remainders once storing them whole could cost an entry this many roundings.
# The effect is measured in float32, and in float64 it is the bound that goes into the interval.
_MOST_ROUNDINGS = {"float32": 64, "float64": 16}
_MOST_SUMMANDS = 16


class Formula:
    def __init__(self, kernel: Kernel, points: Floats, names: Names = ()) -> None:
        self.views = views(kernel, points.shape[1], names)
        self.expression: Expression = []
        self._terms: list[Term] = []
        # Each term's place among the features.
        self._columns: list[range] = []
        self._add(kernel, points)
        #: n×D: every term's features, side by side.
        self.features = np.hstack([term.features.values for term in self._terms])
        if not np.abs(self.features).max() < 1e150:
            raise InputError(
                "out_of_range",
                "The points, divided by the lengthscale, pass 1e150, and their squares would overflow. "
                "Remove stray values, or raise `kernel.lengthscale`.",
            )
        #: The features by which points count as near: those of stationary terms, where there are any.
        self.spatial = np.concatenate([np.full(_width(t), t.operation != tiles.POLYNOMIAL) for t in self._terms])
        self.spatial |= not self.spatial.any()
        #: The cost of an entry, with a two-dimensional RBF kernel's as 1.
        self.work = sum(_WORK.get(t.operation, 1.6) + 0.08 * _width(t) for t in self._terms)
        # Periodic in the Euclidean distance is no covariance function in two or more dimensions.
        self.semidefinite = None if any(t.operation == tiles.PERIODIC for t in self._terms) else True
        self.diagonal = self.diagonal_of(self.expression)

    def diagonal_of(self, expression: Expression) -> Floats:
        """For the kernel or a part of it, but no derivative."""
        return np.broadcast_to(fold(expression, lambda k: _diagonal(self._terms[k])), len(self.features)).copy()

    def program(self, dtype: DTypeLike, expression: Expression | None = None) -> tiles.Program:
        """For the kernel, or for another expression in its terms."""
        steps, numbers, tables = [], [], [np.zeros(0)]
        height, depth, spare, apart = 0, 0, self.features.shape[1], {}
        for k in (k for k, each in enumerate(self._terms) if _is_split(each, dtype)):
            apart[k], spare = spare - self._columns[k].start, spare + len(self._columns[k])
        for step in self.expression if expression is None else expression:
            height += -1 if step.term is None else 1
            depth, extra, (a, b) = max(depth, height), step.degree, step.numbers
            if table := step.table and step.table(step.slope):
                # Leave out the octaves that this float type cannot hold.
                a, b = max(table.low, float(np.finfo(dtype).tiny)), min(table.high, float(np.finfo(dtype).max) / 2)
                skipped = round(np.log2(a / table.low)) * 2**TABLE_BITS * TABLE_TERMS
                extra = sum(map(len, tables))
                tables += [table.coefficients[:TABLE_TERMS], table.coefficients[skipped + TABLE_TERMS :]]
            remainders = step.columns.start + apart[step.term] if step.term in apart else 0
            steps.append((step.operation, step.columns.start, step.columns.stop, extra, remainders))
            numbers.append((step.variance, a, b))
        return tiles.Program(
            np.array(steps, np.int64),
            np.array(numbers, np.float64),
            np.concatenate(tables).astype(dtype),
            depth,
        )

    def programs(self, dtype: DTypeLike, expressions: Sequence[Expression]) -> tuple[tiles.Program, Integers]:
        """End to end, as `tiles.part_of` takes them."""
        joined = self.program(dtype, [step for expression in expressions for step in expression])
        depth = max(self.program(dtype, expression).depth for expression in expressions if expression)
        return joined._replace(depth=depth), np.cumsum([0, *map(len, expressions)])

    def metrics(self, terms: Set[int]) -> list[tuple[range, bool]]:
        """For each of these terms that depends on distance: its features, and whether it is analytic at 0."""
        entire = tiles.GAUSSIAN, tiles.PERIODIC
        return [
            (self._columns[k], self._terms[k].operation in entire) for k in sorted(terms) if self._terms[k].slope
        ]

    def with_remainders(self, dtype: DTypeLike) -> Floats:
        """What `program` reads of each point: the features, and then some terms' remainders."""
        remainders = [term.features.remainders(dtype) for term in self._terms if _is_split(term, dtype)]
        return np.hstack([self.features, *remainders]) if remainders else self.features

    def arithmetic_error(self, dtype: DTypeLike) -> float:
        """Relative error of an entry from a few roundings a term. Tables add that of SciPy's Bessel function."""
        eps = eps_of(dtype)
        return sum(2 * eps * (2 + t.degree) + (32 * EPS if t.table else 0) for t in self._terms)

    def displacement_error(self, dtype: DTypeLike) -> float:
        """A bound on the relative error of an entry from the rounding of its two points."""
        return min(1.0, sum(_displacement_error(t, dtype, split=_is_split(t, dtype)) for t in self._terms))

    @cached_property
    def coarseness(self) -> tuple[float, str]:
        return max(term.features.coarseness() for term in self._terms)

    def summands(self) -> list[Integers]:
        """With the kernel multiplied out into a sum of products, the spatial features of each, largest first."""
        stack: list[list[tuple[float, frozenset[int]]]] = []
        for step in self.expression:
            if step.term is not None:
                columns = step.columns if self._terms[step.term].slope else ()
                parts = [(float(_diagonal(self._terms[step.term]).mean()), frozenset(columns))]
            elif step.operation == tiles.ADD:
                parts = stack.pop() + stack.pop()
            else:
                parts = [(a * b, left | right) for (a, left), (b, right) in product(stack.pop(), stack.pop())]
            parts.sort(key=lambda part: -part[0])
            stack.append([(step.variance * size, columns) for size, columns in parts[:_MOST_SUMMANDS]])
        return [np.array(sorted(columns)) for size, columns in stack.pop() if size and columns]

    def envelope(self, gaps: Floats) -> Floats:
        """An upper bound on |k| between points at least gaps[f] apart in each feature f."""

        def bound(k: int) -> Floats:
            if k not in self._sampled:
                return np.full(gaps.shape[1:], _diagonal(self._terms[k]).max())
            s = np.square(gaps[self._columns[k].start : self._columns[k].stop]).sum(axis=0)
            values: Floats = self._sampled[k][np.searchsorted(_GRID, s, side="right") - 1]
            return values

        return fold(self.expression, bound)

    @cached_property
    def _sampled(self) -> dict[int, Floats]:
        return {k: term.profile(_GRID) for k, term in enumerate(self._terms) if term.profile}

    def _add(self, kernel: Kernel, points: Floats, scale: float = 1.0) -> None:
        variance = scale * kernel.variance
        if kernel.kernels is None:
            start = sum(map(_width, self._terms))
            # Each term has its own features, and they are copied for each order and precision.
            needed = 48.0 * len(points) * (start + points.shape[1])
            require_memory(
                needed, "Scaling the points for each kernel term", "Send fewer points, columns or terms."
            )
            self._terms.append(new := term(self.views[len(self._terms)], points))
            self._columns.append(columns := range(start, start + _width(new)))
            number, numbers = len(self._terms) - 1, (new.number, 0.0)
            self.expression.append(
                Step(new.operation, variance, number, columns, new.degree, numbers, new.table, new.widths)
            )
            return
        first, *others = kernel.kernels
        self._add(first, points, 1.0 if others else variance)
        for count, other in enumerate(others, 1):
            self._add(other, points)
            operation = tiles.ADD if kernel.type == "sum" else tiles.MULTIPLY
            self.expression.append(Step(operation, variance if count == len(others) else 1.0))


def _width(term: Term) -> int:
    return int(term.features.values.shape[1])


def _is_split(term: Term, dtype: DTypeLike) -> bool:
    whole, split = (_displacement_error(term, dtype, split=split) for split in (False, True))
    return whole > max(_MOST_ROUNDINGS[np.dtype(dtype).name] * eps_of(dtype), split)


def _displacement_error(term: Term, dtype: DTypeLike, *, split: bool) -> float:
    """Both points of a pair are moved; and a distance whose square underflows is lost."""
    lost = float(np.finfo(np.dtype(dtype).name).tiny) ** 0.5
    return term.slope and 2 * term.slope * (term.features.displacement(dtype, split=split) + lost)


def _diagonal(term: Term) -> Floats:
    if term.operation != tiles.POLYNOMIAL:
        return np.ones(1)
    values: Floats = (np.square(term.features.values).sum(axis=1) + term.number) ** term.degree
    return values
