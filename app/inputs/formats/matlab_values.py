"""What the two readers of .mat files give back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from app.inputs.arrays import Variable

#: Structs within structs are searched this far.
DEEPEST = 4
NUMERIC_CLASSES = frozenset(
    ("double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))
)


@dataclass(frozen=True)
class Compressed:
    """A sparse matrix by columns, counted from 0 and not yet checked."""

    n: int
    starts: NDArray[Any]
    rows: NDArray[Any]
    data: NDArray[Any]


Value = NDArray[Any] | Compressed
#: Each numeric variable by its path, with a function that reads it.
Contents = dict[str, tuple[Variable, Callable[[], Value]]]
