"""The schema's descriptions for the fields of plain dataclasses, by the name of each."""

_RESULT = {
    "logdet": "The natural logarithm of det(H + shift·I).",
    "std_error": "The standard error of the sampling.",
    "interval": "Lower and upper end. Covers sampling error, Lanczos truncation and rounding.",
    "confidence": "The probability with which the interval should cover the true value.",
    "converged": "False when a tolerance was missed or truncation outweighs sampling error; see `warnings`.",
    "n": "The size of H.",
    "shift": "The shift that was used.",
    "seed": "Send this as `seed` to repeat the computation.",
    "diagnostics": "How the number was reached, and the work it took.",
    "warnings": "What happened, and what to send instead.",
    "input": "What was read from the request or its file.",
    "gradient": "With `gradient`: the derivatives of this result.",
    "plan": "With `gradient`, `plan` or a likelihood: the choices that were made, to send back as `plan`.",
}
_LOGDET = _RESULT | {
    "inverse_diagonal": "If asked for: the diagonal of (H + shift·I)⁻¹; with `null_space`, of the pseudo-inverse.",
    "nullity": "With `null_space`: its dimension. `logdet` is then for the other eigenvalues.",
}

_LIKELIHOOD = _RESULT | {
    "log_likelihood": "−(`quadratic_form` + `logdet` + n·log 2π) / 2, or with `reml` the restricted likelihood. "
    "`interval` and `gradient` are of this.",
    "quadratic_form": "rᵀ·K⁻¹·r, for r the observations less their mean.",
    "coefficients": "Those of the mean, the constant first.",
}

FIELDS = {
    "Result": _LOGDET,
    "SpatialResult": _LOGDET
    | {
        "logdet": "The natural logarithm of det(I − rho·W).",
        "shift": "Always 0.",
        "rho": "The rho of this result.",
    },
    "Likelihood": _LIKELIHOOD,
    "Fit": _LIKELIHOOD
    | {
        "kernel": "The optimum, which can be sent back as it is.",
        "shift": "The optimum.",
        "parameters": "The free ones, with their errors.",
        "converged": "Whether the exact likelihood here is within `atol`, by default 0.5, of its maximum.",
    },
    "Estimated": {
        "name": "As `fixed` calls it.",
        "value": "The estimate.",
        "std_error": "The statistical one, from Fisher's information.",
        "numerical_error": "How far probes, approximations and the unfinished search may have moved it.",
    },
    "Coefficient": {
        "name": "`constant`, a column's name, or `covariates[k]`.",
        "value": "By generalised least squares.",
        "std_error": "The statistical one, for the covariance as it is.",
    },
    "Iteration": {
        "n": "The number of points that it was made on.",
        "log_likelihood": "Of those points.",
        "parameters": "The free ones, by name.",
    },
    "SweepResults": {"results": "One for each of `shifts`, in their order."},
    "SpatialResults": {"results": "One for each `rho`, in their order."},
    "Step": {"matvecs": "The products made by then.", "logdet": "The estimate then.", "interval": "Its interval."},
    "Derivative": {"value": "The estimate.", "std_error": "Its standard error."},
    "Gradient": {
        "shift": "In `shift`. For a log-determinant, the trace of the inverse.",
        "variance": "In the outermost `variance`; null for a `matrix`.",
        "lengthscale": "In each `lengthscale` as it was sent; through the terms in order, for a sum or product.",
        "term_variance": "In the `variance` of each term of a sum or product, in the same order.",
        "weights": "In the `weight` of each of `terms`: the trace of (H + shift·I)⁻¹ times its matrix.",
        "rho": "For spatial weights: in `rho`.",
    },
    "Input": {
        "kind": "The field that held the data.",
        "format": "Such as `json`, `matrix-market`, `mat`, `table` or `parquet`. For `terms`, counts are summed.",
        "dataset": "The id of the dataset, if the data were stored. The other fields then describe its upload.",
        "packing": "The layers taken off, outermost first: `gzip`, `bzip2`, `xz`, `zip` or `tar`.",
        "member": "The file taken from an archive.",
        "variable": "The array taken from a .mat, .npz or R file.",
        "sheet": "The sheet taken from a workbook.",
        "n": "The number of points, or the size of the matrix.",
        "stored_entries": "For a matrix: the values that were stored, before any is mirrored or summed.",
        "nonzeros": "For a matrix: its entries other than 0, in both halves.",
        "columns": "For points: the columns used, in order.",
        "rows_dropped": "For points: the rows that `drop_incomplete` left out.",
    },
    "Column": {
        "index": "Its number, from 0.",
        "name": "Its name in the file, if it has one.",
        "unit": "For dates and times: `days since 1970-01-01 UTC`.",
    },
    "Dataset": {
        "id": "The hash of its numbers and column names.",
        "kind": "The field to send it in.",
        "n": "The number of points, or the size of the matrix.",
        "bytes": "What it takes of the disk quota.",
        "expires_at": "When it will be removed, unless it is used before then.",
        "input": "What was read from its file.",
        "warnings": "What was assumed in reading it. Results repeat them.",
    },
    "DatasetList": {"datasets": "The most recently used first."},
    "Progress": {
        "phase": "What is being done. More phases may be added.",
        "matvecs": "The matrix-vector products made so far.",
        "estimate": "The best estimate so far, once there is one. Null for a list of results.",
        "interval": "Its interval.",
        "iterations": "For a fit: the points that it has reached.",
        "fraction": "The share of its time that seems to have passed. It can fall. Null until there is a forecast.",
        "seconds_remaining": "From the cost model, corrected by the pace so far. Null until there is a forecast.",
    },
}
