"""The objects and lists within a request, and their description in the schema. Ranges are the core's to check."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema
from pydantic_core import PydanticCustomError

from app.core.interface.kernel import Distance, KernelType


def _whole(value: object) -> object:
    """JSON has one kind of number, so 400.0 is the integer 400."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _depth(value: object) -> str:
    """Choose one branch of a union up front, so that a mistake gets one message and not one a branch."""
    if not isinstance(value, list):
        return "<number>"
    return "<rows>" if value and isinstance(value[0], list) else "<list>"


# Without fail_fast, a million bad entries would make a million errors.
NOT_EMPTY = Field(fail_fast=True, min_length=1)
SOME = Field(fail_fast=True, min_length=1, max_length=10_000)
Whole = Annotated[int, BeforeValidator(_whole)]
IndexBase = Annotated[Whole, Field(ge=0, le=1), WithJsonSchema({"type": "integer", "enum": [0, 1]})]
Numbers = Annotated[list[float], Field(fail_fast=True)]
Row = Annotated[list[float], NOT_EMPTY]
Rows = Annotated[list[Row], NOT_EMPTY]
# Read as floats and checked for wholeness by NumPy, which saves a Python call for each index.
Indices = Annotated[Numbers, WithJsonSchema({"type": "array", "items": {"type": "integer"}})]
Lengthscale = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[Row, Tag("<list>")],
    Discriminator(lambda value: "<number>" if _depth(value) == "<number>" else "<list>"),
]
ColumnList = Annotated[list[str | int], NOT_EMPTY]


def _shape_of_covariates(value: object) -> str:
    """A flat list names columns if it has a name, or is a few distinct whole numbers. Otherwise it holds values."""
    if not isinstance(value, list) or _depth(value) == "<rows>":
        return "<rows>"
    whole = (
        len(value) <= 100
        and all(type(item) is int and item >= 0 for item in value)
        and len(set(value)) == len(value)
    )
    return "<columns>" if whole or any(isinstance(item, str) for item in value[:100]) else "<list>"


CovariatesField = Annotated[
    Annotated[Rows, Tag("<rows>")] | Annotated[Row, Tag("<list>")] | Annotated[ColumnList, Tag("<columns>")],
    Discriminator(_shape_of_covariates),
]
Observations = Annotated[
    Annotated[Row, Tag("<list>")] | Annotated[str | int, Tag("<column>")],
    Discriminator(lambda value: "<column>" if type(value) in (str, int) else "<list>"),
]
File = Annotated[object, WithJsonSchema({"type": "string", "format": "binary"})]
Columns = Annotated[list[str | int], NOT_EMPTY, WithJsonSchema({"type": "string"})]


class Model(BaseModel):
    """Nothing is coerced and nothing is ignored."""

    model_config = ConfigDict(
        strict=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, frozen=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, given: Any) -> Any:
        """Pydantic's own refusal does not say which fields are valid."""
        for name in given if isinstance(given, dict) else ():
            if name not in cls.model_fields:
                context = {"name": name, "valid": list(cls.model_fields)}
                raise PydanticCustomError("unknown_field", "Unknown field", context)
        return given


class KernelSpec(Model):
    """A covariance function. A field that its type does not take is refused."""

    type: KernelType
    """The formula. `rbf` is variance·exp(−r²/2), with r the distance after dividing by the lengthscale."""
    lengthscale: Lengthscale | None = None
    """Above 0: one number, or one for each column of the points. Default 1. Not for `sum` or `product`."""
    variance: float = 1.0
    """The factor in front of the formula, at least 0. Default 1."""
    nu: float | None = None
    """For `matern`: the smoothness, above 0. Default 1.5."""
    alpha: float | None = None
    """For `rational_quadratic`: the shape, above 0. Default 1."""
    period: float | None = None
    """For `periodic`: the period, above 0. Default 1."""
    offset: float | None = None
    """For `linear` (default 0) and `polynomial` (default 1): added to the inner product, at least 0."""
    degree: Whole | None = None
    """For `polynomial`: the power, 1 to 100. Default 3."""
    kernels: Annotated[list["KernelSpec"], NOT_EMPTY] | None = None
    """For `sum` and `product`: the terms."""
    columns: ColumnList | None = None
    """The coordinates that it sees, by position from 0 or by name. Default all, or those of its sum or product."""
    distance: Distance | None = None
    """Default `euclidean`. With `chordal` its first two columns are longitude and latitude in degrees, at the
    distance in km through the Earth, and share one lengthscale."""


class SparseMatrix(Model):
    """What the sparse layouts share."""

    n: Whole
    """The number of rows, and of columns."""
    data: Numbers
    """The stored values. Those at the same position are summed."""
    index_base: IndexBase = 0
    """What the first row and column are called: 0 (the default), or 1 as in R, Julia and MATLAB."""


class CooMatrix(SparseMatrix):
    """A sparse matrix as triplets."""

    format: Literal["coo"]
    """The layout."""
    row: Indices
    """The row of each value."""
    col: Indices
    """The column of each value."""


class CompressedMatrix(SparseMatrix):
    """A sparse matrix stored by rows (`csr`) or by columns (`csc`)."""

    format: Literal["csr", "csc"]
    """The layout."""
    indptr: Indices
    """n + 1 offsets into `data`, counted from `index_base`: where each row or column starts, then the end."""
    indices: Indices
    """The column (`csr`) or row (`csc`) of each value."""


class DenseMatrix(Model):
    """A matrix with every entry written out."""

    format: Literal["dense"]
    """The layout."""
    data: Rows
    """n rows of n numbers."""


class DatasetReference(Model):
    """Points or a matrix that were stored."""

    dataset: str
    """The `id` that POST /v1/datasets gave."""


def _source_of_matrix(value: object) -> str:
    return "<dataset>" if isinstance(value, dict) and "dataset" in value else "<inline>"


def _shape_of_points(value: object) -> str:
    return "<dataset>" if isinstance(value, dict) else "<rows>" if _depth(value) == "<rows>" else "<list>"


Stored = Annotated[DatasetReference, Tag("<dataset>")]
JsonMatrix = Annotated[CooMatrix | CompressedMatrix | DenseMatrix, Field(discriminator="format")]
Inline = Annotated[JsonMatrix, Tag("<inline>")]
MatrixField = Annotated[Inline | Stored, Discriminator(_source_of_matrix)]
PointsField = Annotated[
    Annotated[Rows, Tag("<rows>")] | Annotated[Row, Tag("<list>")] | Stored, Discriminator(_shape_of_points)
]


def _source_of_term(value: object) -> str:
    return "<file>" if isinstance(value, Path) else _source_of_matrix(value)


class TermSpec(Model):
    """A summand of H. It must be symmetric, but need not be definite."""

    matrix: Annotated[
        Inline | Stored | Annotated[SkipJsonSchema[Path], Tag("<file>")], Discriminator(_source_of_term)
    ]
    """Inline, or a dataset."""
    weight: float = 1.0
    """Its factor, of any sign. Default 1."""


Terms = Annotated[list[TermSpec], Field(fail_fast=True, min_length=1, max_length=256)]
NullSpaceField = Annotated[
    Annotated[Literal["constant"], Tag("<number>")]
    | Annotated[Rows, Tag("<rows>")]
    | Annotated[Row, Tag("<list>")],
    Discriminator(_depth),
]


class PlanSpec(Model):
    """The `plan` of an earlier result. Fields that are left out are chosen, and returned."""

    strategy: Literal["exact", "vecchia"]
    """A dense factorisation, or preconditioned quadrature."""
    rank: Whole | None = None
    """Of the low-rank factor. Rounded up to a multiple of 16."""
    neighbours: Whole | None = None
    """For each point. Rounded up to one less than a multiple of 16."""
    probes: Whole | None = None
    """At least 4."""
    seed: Whole | None = None
    """Serves where the request has no `seed`."""
    kernel: KernelSpec | None = None
    """The kernel whose distances order the points, and choose the pivots and neighbours."""
