"""A kernel as a postfix expression over its terms; its summands and derivatives are such expressions too."""

from collections.abc import Callable, Set
from dataclasses import dataclass, replace

from app.core._native import tiles
from app.core.arrays import Floats
from app.core.kernels.parameters import Parameter
from app.core.kernels.profiles import Table

# The coefficients a and b of `tiles.MATERN_SLOPE`.
_MATERN_SLOPES = {tiles.MATERN_12: (0.0, 0.0), tiles.MATERN_32: (1.0, 0.0), tiles.MATERN_52: (1 / 3, 1 / 3)}


@dataclass(frozen=True)
class Step:
    """An operation of `tiles` on a term's features, or on the two results before it; and then a factor."""

    operation: int
    variance: float = 1.0
    term: int | None = None
    #: The features that it reads, among those of all terms.
    columns: range = range(0)
    degree: int = 0
    numbers: tuple[float, float] = (0.0, 0.0)
    table: Callable[[bool], Table] | None = None
    widths: tuple[int, ...] = ()
    slope: bool = False


Expression = list[Step]


def fold(expression: Expression, value: Callable[[int], Floats]) -> Floats:
    """The kernel's value, from that of each term by its number."""
    stack: list[Floats] = []
    for step in expression:
        if step.term is not None:
            result = value(step.term)
        else:
            result = stack.pop() + stack.pop() if step.operation == tiles.ADD else stack.pop() * stack.pop()
        stack.append(step.variance * result)
    return stack.pop()


def terms_of(expression: Expression) -> frozenset[int]:
    return frozenset(step.term for step in expression if step.term is not None)


def additive_parts(expression: Expression) -> list[frozenset[int]]:
    """The terms in each part of the outermost sums."""
    stack: list[list[frozenset[int]]] = []
    for step in expression:
        parts = [frozenset([step.term])] if step.term is not None else stack.pop(-2) + stack.pop()
        stack.append([frozenset().union(*parts)] if step.operation == tiles.MULTIPLY else parts)
    return stack.pop()


def restricted(expression: Expression, terms: Set[int]) -> Expression:
    """Without whatever is added to these terms. It is empty if it has none of them."""
    stack: list[Expression] = []
    for step in expression:
        operands = [] if step.term is not None else [stack.pop(-2), stack.pop()]
        kept = [operand for operand in operands if terms & terms_of(operand)]
        if step.operation == tiles.ADD and len(kept) == 1:
            *others, last = kept[0]
            stack.append([*others, replace(last, variance=last.variance * step.variance)])
        else:
            stack.append([*(each for operand in operands for each in operand), step])
    return stack.pop() if terms & terms_of(expression) else []


def differentiated(expression: Expression, parameter: Parameter | None) -> Expression:
    """In the parameter's logarithm; or, for None, the expression itself."""
    if parameter is None:
        return expression
    kept = restricted(expression, parameter.terms)
    if parameter.name == "term_variance":
        return kept
    return [new for step in kept for new in (_slope(step, parameter) if step.term in parameter.terms else [step])]


def _slope(step: Step, lengthscale: Parameter) -> Expression:
    widths = step.widths or (len(step.columns),)
    own = step.columns[sum(widths[: lengthscale.place]) :][: widths[lengthscale.place]]
    if step.operation == tiles.POLYNOMIAL:
        inner = Step(tiles.POLYNOMIAL, -2 * step.degree * step.variance, step.term, own, 1)
        outer = replace(step, variance=1.0, degree=step.degree - 1)
        return [inner, outer, Step(tiles.MULTIPLY)] if outer.degree else [inner]
    if step.operation in _MATERN_SLOPES:
        whole = replace(step, operation=tiles.MATERN_SLOPE, numbers=_MATERN_SLOPES[step.operation])
    else:
        others = {tiles.GAUSSIAN: tiles.GAUSSIAN_SLOPE, tiles.PERIODIC: tiles.PERIODIC_SLOPE}
        whole = replace(step, operation=others.get(step.operation, step.operation), slope=True)
    # One of several lengthscales has its own columns' share of the squared distance.
    share = [Step(tiles.SQUARE, 1.0, step.term, columns) for columns in (own, step.columns)]
    return [whole] if own == step.columns else [*share, Step(tiles.DIVIDE), whole, Step(tiles.MULTIPLY)]
