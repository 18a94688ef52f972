"""The shape of a request, and its description in the schema. Ranges are the core's to check."""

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
from pydantic_core import PydanticCustomError

from app.core.kernel import KernelType
from app.core.options import Method, Options
from app.inputs.entries import Triangle


def _whole(value: object) -> object:
    """JSON has one kind of number, so 400.0 is the integer 400."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _depth(value: object) -> str:
    """Choose one branch of a union up front, so that a mistake gets one message and not one a branch."""
    if not isinstance(value, list):
        return "<number>"
    return "<rows>" if value and isinstance(value[0], list) else "<list>"


# Without fail_fast, a million bad entries would make a million errors.
_NOT_EMPTY = Field(fail_fast=True, min_length=1)
Whole = Annotated[int, BeforeValidator(_whole)]
IndexBase = Annotated[Whole, Field(ge=0, le=1), WithJsonSchema({"type": "integer", "enum": [0, 1]})]
Numbers = Annotated[list[float], Field(fail_fast=True)]
Row = Annotated[list[float], _NOT_EMPTY]
Rows = Annotated[list[Row], _NOT_EMPTY]
# Read as floats and checked for wholeness by NumPy, which saves a Python call for each index.
Indices = Annotated[Numbers, WithJsonSchema({"type": "array", "items": {"type": "integer"}})]
Lengthscale = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[Row, Tag("<list>")],
    Discriminator(lambda value: "<number>" if _depth(value) == "<number>" else "<list>"),
]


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
    """The factor in front of the formula, at least 0."""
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
    kernels: Annotated[list["KernelSpec"], _NOT_EMPTY] | None = None
    """For `sum` and `product`: the terms."""


class SparseMatrix(Model):
    """What the sparse layouts share."""

    n: Whole
    """The number of rows, and of columns."""
    data: Numbers
    """The stored values. Those at the same position are summed."""
    index_base: IndexBase = 0
    """What the first row and column are called: 0, or 1 as in R, Julia and MATLAB."""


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


def _shape_of_points(value: object) -> str:
    return "<dataset>" if isinstance(value, dict) else "<rows>" if _depth(value) == "<rows>" else "<list>"


Stored = Annotated[DatasetReference, Tag("<dataset>")]
JsonMatrix = Annotated[CooMatrix | CompressedMatrix | DenseMatrix, Field(discriminator="format")]
MatrixField = Annotated[
    Annotated[JsonMatrix, Tag("<inline>")] | Stored,
    Discriminator(lambda value: "<dataset>" if isinstance(value, dict) and "dataset" in value else "<inline>"),
]
PointsField = Annotated[
    Annotated[Rows, Tag("<rows>")] | Annotated[Row, Tag("<list>")] | Stored, Discriminator(_shape_of_points)
]


class CommonFields(Model):
    """What a JSON request and a form share: how to read the input, and the core's options."""

    kernel: KernelSpec | None = None
    """With `points`: the covariance function that makes H."""
    triangle: Triangle | None = None
    """With `matrix`: only this half is stored, so mirror it."""
    shift: float = Options.shift
    """Added to the diagonal, at least 0: the noise variance, nugget or regulariser."""
    method: Method | None = None
    """Default `log-det-ective`; but `auto` when a tolerance is given or `shift` is 0."""
    budget: Whole | None = None
    """The most matrix-vector products to use. Never exceeded."""
    lanczos_steps: Whole | None = None
    """Lanczos steps for each probe. Default 10; with no `budget`, more when truncation calls for them."""
    alpha: float | None = None
    """For `mixed`: the share of the budget spent on the sketch, 0 to 1."""
    beta: float | None = None
    """For `log-det-ective`: the share of the sketch made before choosing a strategy. Default 0.75."""
    rtol: float | None = None
    """Work until the whole interval lies within max(`atol`, `rtol`·abs(`logdet`)) of `logdet`."""
    atol: float | None = None
    """The absolute tolerance; see `rtol`."""
    time_limit: float | None = None
    """Seconds of computing. At the limit the best estimate so far comes back, with `converged` false."""
    seed: Whole | None = None
    """0 to 2^53 − 1. Drawn and reported when absent."""
    confidence: float = Options.confidence
    """The probability with which the interval should cover the true value, between 0 and 1."""


class LogdetRequest(CommonFields):
    """Either `points` with a `kernel`, or `matrix`."""

    points: PointsField | None = None
    """n rows of d numbers, a flat list for d = 1, or a dataset."""
    matrix: MatrixField | None = None
    """The symmetric matrix H."""


File = Annotated[object, WithJsonSchema({"type": "string", "format": "binary"})]
Columns = Annotated[list[str | int], _NOT_EMPTY, WithJsonSchema({"type": "string"})]


class FileFields(Model):
    """A file, and how to read it."""

    points: File = None
    """One point a row: CSV or another delimited table, .npy, .npz, .mat, a workbook or Parquet."""
    matrix: File = None
    """The symmetric matrix H: Matrix Market, .npz, .npy, .mat, Harwell-Boeing or triplet text."""
    columns: Columns | None = None
    """With `points`: the columns to use, by name or by number from 0, as `lon,lat` or a JSON list."""
    drop_incomplete: bool | None = None
    """With `points`: leave out the rows that lack a value in a used column. A warning counts them."""
    member: str | None = None
    """The file to take from a zip or tar archive that holds several."""
    variable: str | None = None
    """The array to take from a .mat or .npz file that holds several, such as `K` or `Problem.A`."""
    sheet: str | None = None
    """The sheet to take from a workbook that has numbers on several."""
    n: Whole | None = None
    """For triplet text: the size of the matrix. Default: from the largest index, with a warning."""
    index_base: IndexBase | None = None
    """For triplet text: what the first row is called. Default 1, unless an index is 0."""


class UploadForm(FileFields, CommonFields):
    """Either a `points` file with a `kernel`, or a `matrix` file. Objects and lists are JSON text."""


class DatasetForm(FileFields):
    """Either a `points` file or a `matrix` file."""

    triangle: Triangle | None = None
    """With `matrix`: only this half is stored, so mirror it."""
