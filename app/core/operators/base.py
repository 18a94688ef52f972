"""What every solver may ask of a matrix."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from app.core import cost_model
from app.core.arrays import EPS, Floats
from app.core.interface.result import ProductName
from app.core.storage import Storage


@dataclass
class Work:
    matvecs: int = 0
    #: Entries read outside products.
    entries: int = 0


class Term(NamedTuple):
    """A summand weight·matrix of H. The matrix is a symmetric array or sparse matrix, and need not be definite."""

    matrix: Any
    weight: float = 1.0


class Operator:
    """An n×n matrix H, without the shift, that counts the work done on it. Some lack products or entries."""

    #: Whether H is known to be positive semidefinite; None where nothing cheap can tell.
    semidefinite: bool | None = None
    #: The error of entry (i, j) as products and factorisations see it, relative to √(H_ii·H_jj).
    arithmetic_error: float = 4 * EPS
    #: The same for what the entries lost before any arithmetic: to the rounding of points, and to a float32 file.
    displacement_error: float = 0.0
    storage: Storage = Storage()
    #: For a weighted sum, its terms; and how many times larger than H they can be, which magnifies their errors.
    terms: tuple[Term, ...] = ()
    cancellation: float = 1.0
    #: For a kernel, how `multiply` works; and what a far field does to it, as a measured Frobenius norm.
    product_name: ProductName | None = None
    product_error: float = 0.0

    def __init__(self, diagonal: Floats) -> None:
        self.diagonal = diagonal
        self.n = len(diagonal)
        self.work = Work()

    @property
    def entry_error(self) -> float:
        return self.cancellation * (self.arithmetic_error + self.storage.error) + self.displacement_error

    @property
    def product_seconds(self) -> float:
        """The forecast for a block of BATCH columns in float64."""
        return cost_model.dense_product(self.n)

    def like(self, other: "Operator") -> None:
        """Take over what is known of an operator that this one stands in for, and its count of work."""
        self.work, self.semidefinite, self.storage = other.work, other.semidefinite, other.storage
        self.arithmetic_error, self.displacement_error = other.arithmetic_error, other.displacement_error
        self.cancellation = other.cancellation

    def in_order(self, values: Floats) -> Floats:
        """One for each row as the caller gave them, in the order of this operator's own."""
        return values

    def multiply(self, block: Floats) -> Floats:
        """H·block as a new array, for a C-contiguous n×k block."""
        self.work.matvecs += block.shape[1]
        return self._multiply(block)

    def read(self, row: int, column: int, out: Floats) -> None:
        """Fill `out` with the entries from (row, column) on."""
        self.work.entries += out.size
        self._read(row, column, out)

    def _multiply(self, block: Floats) -> Floats:
        raise NotImplementedError

    def _read(self, row: int, column: int, out: Floats) -> None:
        raise NotImplementedError
