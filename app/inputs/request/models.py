"""The fields of each route's JSON request and form, and their description in the schema."""

from typing import Annotated

from pydantic import Field, WithJsonSchema

from app.core.interface.options import Method, Options
from app.core.problems.observations import Mean
from app.inputs.dates import DateOrder
from app.inputs.entries import Triangle
from app.inputs.request.parts import (
    NOT_EMPTY,
    SOME,
    Columns,
    CovariatesField,
    File,
    IndexBase,
    KernelSpec,
    MatrixField,
    Model,
    NullSpaceField,
    Observations,
    PlanSpec,
    PointsField,
    Terms,
    Whole,
)


class MethodFields(Model):
    """How to compute, and how well."""

    method: Method | None = None
    """Default `log-det-ective`; but `auto` when a tolerance or a `plan` is given, or `shift` is 0."""
    budget: Whole | None = None
    """The most matrix-vector products to use. Never exceeded."""
    lanczos_steps: Whole | None = None
    """Lanczos steps for each probe. Default 10; with no `budget`, more when truncation calls for them."""
    alpha: float | None = None
    """For `mixed`: the share of the budget spent on the sketch, 0 to 1. Default 0.5."""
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
    """The probability with which the interval should cover the true value, between 0 and 1. Default 0.95."""
    trace: bool | None = None
    """Also give `diagnostics.history` and `diagnostics.spectrum`, for plots."""


class WithKernel(Model):
    kernel: KernelSpec | None = None
    """With `points`: the covariance function that makes H."""


class WithTriangle(Model):
    triangle: Triangle | None = None
    """With `matrix` or `terms`: only this half is stored, so mirror it."""


class AtOneShift(Model):
    shift: float = Options.shift
    """Added to the diagonal, at least 0: the noise variance, nugget or regulariser. Default 0."""
    gradient: bool | None = None
    """Also give the derivatives in `shift`, `variance` and each `lengthscale`, or in the weights of `terms`."""
    plan: PlanSpec | None = None
    """With `points`: hold the choices of an earlier result, so that results are smooth in the parameters."""


class WithNoise(Model):
    noise: Observations | None = None
    """A variance of at least 0 for each point or row, added to the diagonal; or the column that holds them."""


class LogdetFields(MethodFields, WithNoise, AtOneShift, WithTriangle, WithKernel):
    inverse_diagonal: bool | None = None
    """Also give the diagonal of (H + shift·I)⁻¹, a field's marginal variances. The method is then exact."""
    null_space: NullSpaceField | None = None
    """For a singular H at shift 0: `constant`, on each connected component, or a list of vectors. The result is
    then for the other eigenvalues."""


class SweepFields(MethodFields, WithNoise, WithTriangle, WithKernel):
    shifts: Annotated[list[Annotated[float, Field(ge=0)]], SOME]
    """Each at least 0, in any order."""


class LikelihoodFields(MethodFields, WithNoise, AtOneShift, WithKernel):
    y: Observations
    """One observation for each point; or, with a file or dataset, the column that holds them."""
    mean: Mean | None = None
    """Default `zero`; but `constant` when there are `covariates`."""
    covariates: CovariatesField | None = None
    """n rows of p numbers; or, with a file or dataset, the columns that hold them."""
    reml: bool | None = None
    """Take the restricted likelihood."""


class FitFields(LikelihoodFields):
    fit: bool | None = None
    """True asks a job for a fit, and not for one likelihood."""
    fixed: Annotated[list[str], SOME] | None = None
    """Parameters to hold at their given values, such as `shift`, `lengthscale[1]` or `kernels[0].variance`."""


class SpatialFields(MethodFields, WithTriangle):
    rho: Annotated[list[float], SOME]
    """In any order. Each must lie between the inverses of W's least and greatest eigenvalue."""
    gradient: bool | None = None
    """Also give the derivative in each `rho`."""
    row_standardize: bool | None = None
    """Divide each row of the weights by its sum."""
    drop_diagonal: bool | None = None
    """Before that, leave out the weights of units on themselves."""
    binary: bool | None = None
    """Before that, take every weight other than 0 as 1."""


class JsonPoints(Model):
    points: PointsField | None = None
    """n rows of d numbers, a flat list for d = 1, or a dataset."""
    columns: Annotated[list[str | int], NOT_EMPTY] | None = None
    """With a dataset of points: those of its columns to use, by name or by their number in its file, from 0."""


class JsonMatrixField(Model):
    matrix: MatrixField | None = None
    """The symmetric matrix H, or the spatial weights W; or a dataset."""


class JsonTerms(Model):
    terms: Terms | None = None
    """In place of `matrix`: H is their weighted sum."""


class TermFiles(Model):
    terms: Annotated[Terms, WithJsonSchema({"type": "string"})] | None = None
    """In place of `matrix`: the weights, as `2,0.5`, of the files in `terms[0]`, `terms[1]` and so on;
    or a JSON list of terms."""


class AnyFile(Model):
    member: str | None = None
    """The file to take from a zip or tar archive that holds several."""
    variable: str | None = None
    """The array to take from a .mat, .npz or R file that holds several, such as `K` or `Problem.A`."""
    sheet: str | None = None
    """The sheet to take from a workbook that has numbers on several."""
    columns: Columns | None = None
    """The columns to use, by name or by number from 0, as `lon,lat` or a JSON list. For a `matrix`: a
    table's row, column and any value."""


class PointsFile(AnyFile):
    points: File = None
    """One point a row: a table such as CSV, .npy, .npz, .mat, an R file, a workbook, Parquet or GeoJSON."""
    date_order: DateOrder | None = None
    """With `points`: whether dates like 03/04/2021 begin with the day or the month, where that is open."""
    drop_incomplete: bool | None = None
    """With `points`: leave out the rows that lack a value in a used column. A warning counts them."""


class MatrixFile(AnyFile):
    matrix: File = None
    """Matrix Market, .npz, .npy, .mat, an R file, Harwell-Boeing, GAL, GWT, an INLA graph, or triplets."""
    n: Whole | None = None
    """For triplets: the size of the matrix. Default: from the largest index, with a warning."""
    index_base: IndexBase | None = None
    """For triplets: what the first row is called. Default 1, unless an index is 0."""


class LogdetRequest(JsonTerms, JsonMatrixField, JsonPoints, LogdetFields):
    """Either `points` with a `kernel`, or `matrix`, or `terms`."""


class UploadForm(TermFiles, MatrixFile, PointsFile, LogdetFields):
    """Either a `points` file with a `kernel`, or a `matrix` file, or `terms`. Objects and lists are JSON text."""


class SweepRequest(JsonTerms, JsonMatrixField, JsonPoints, SweepFields):
    """Either `points` with a `kernel`, or `matrix`, or `terms`; and `shifts`."""


class SweepForm(TermFiles, MatrixFile, PointsFile, SweepFields):
    """Either a `points` file with a `kernel`, or a `matrix` file, or `terms`; and `shifts`."""


class LikelihoodRequest(JsonPoints, LikelihoodFields):
    """`points`, a `kernel` and `y`."""


class LikelihoodForm(PointsFile, LikelihoodFields):
    """A `points` file, a `kernel` and `y`."""


class FitRequest(JsonPoints, FitFields):
    """`points`, a `kernel` and `y`. The parameters are only starts, and `atol` is 0.5 by default."""


class FitForm(PointsFile, FitFields):
    """A `points` file, a `kernel` and `y`."""


class SpatialRequest(JsonMatrixField, SpatialFields):
    """The weights in `matrix`, and `rho`."""


class SpatialForm(MatrixFile, SpatialFields):
    """A file of weights in `matrix`, and `rho`."""


class DatasetForm(MatrixFile, PointsFile, WithTriangle):
    """Either a `points` file or a `matrix` file."""

    binary: bool | None = None
    """With `matrix`: store every weight other than 0, and every link of a GWT file, as 1."""
