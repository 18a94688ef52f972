"""What a reader is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from app.core.interface.result import Notice
from app.inputs.dates import DateOrder
from app.inputs.entries import Triangle
from app.inputs.source import Source

Kind = Literal["matrix", "points"]
Points = NDArray[np.float64]
Matrix: TypeAlias = sparse.csr_array | NDArray[np.float64]
Data = TypeVar("Data", covariant=True)
#: The fields that go with a list of a matrix's entries.
ENTRY_FIELDS = ("columns", "n", "index_base")


@dataclass(frozen=True)
class Also:
    """A column to read after those before it, unless it is one of them."""

    column: str | int


Wanted: TypeAlias = Sequence[str | int | Also]


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The fields of a form that say how to read its file."""

    triangle: Triangle | None = None
    columns: Wanted | None = None
    drop_incomplete: bool | None = None
    member: str | None = None
    variable: str | None = None
    sheet: str | None = None
    n: int | None = None
    index_base: int | None = None
    date_order: DateOrder | None = None
    binary: bool | None = None
    #: The columns that `y`, `noise` and `covariates` name, for files that would not otherwise give them.
    beside: Sequence[str | int] | None = None


@dataclass(frozen=True)
class Column:
    """A column that was used: its number from 0, and its name if it has one."""

    index: int
    name: str | None
    unit: str | None = None


@dataclass(frozen=True, kw_only=True)
class Input:
    """What was read. Fields that do not apply are null."""

    kind: Kind
    format: str
    dataset: str | None = None
    packing: tuple[str, ...] = ()
    member: str | None = None
    variable: str | None = None
    sheet: str | None = None
    n: int
    stored_entries: int | None = None
    nonzeros: int | None = None
    columns: tuple[Column, ...] | None = None
    rows_dropped: int | None = None


@dataclass(frozen=True)
class Loaded(Generic[Data]):
    """Checked points or a matrix, with a notice for each judgement that reading them took."""

    data: Data
    input: Input
    notices: tuple[Notice, ...] = ()


def loaded_matrix(
    matrix: Matrix, format: str, stored: int, notices: Sequence[Notice] = (), **more: Any
) -> Loaded[Matrix]:
    nonzeros = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    described = Input(
        kind="matrix", format=format, n=matrix.shape[0], stored_entries=int(stored), nonzeros=int(nonzeros), **more
    )
    return Loaded(matrix, described, tuple(notices))


@dataclass(frozen=True)
class Format:
    """A test of a file's content, and a reader for each kind of input that the format can hold."""

    #: As in "The file is ...".
    title: str
    recognise: Callable[[Source], bool]
    matrix: Callable[[Source, Choices], Loaded[Matrix]] | None = None
    points: Callable[[Source, Choices], Loaded[Points]] | None = None
    #: Those of `variable`, `sheet`, `n`, `index_base` and, for a matrix, `columns` that mean something in this
    #: format.
    takes: frozenset[str] = field(default_factory=frozenset)
    #: False if a table of the other kind of input could look the same, and should then be read as one.
    signed: bool = True
