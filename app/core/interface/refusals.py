"""Refusals that several solvers arrive at."""

from app.errors import InputError


class SingularError(InputError):
    """At shift 0 its code is the same as for a negative eigenvalue."""


class UnsuitedError(Exception):
    """This solver cannot go on, though another might. If none can, the caller gets the `refusal`."""

    def __init__(self, refusal: InputError) -> None:
        self.refusal = refusal


class ZeroPivotError(UnsuitedError):
    """The matrix is singular, unless it is indefinite. Only a whole factorisation can tell."""


def not_positive_definite(evidence: str) -> InputError:
    return InputError(
        "not_positive_definite",
        f"H + shift·I is not positive definite: {evidence}. Check the input, or raise `shift` above the "
        "size of H's most negative eigenvalue.",
    )


def singular(shift: float, evidence: str) -> InputError:
    """Rounding hides the smallest eigenvalue: the matrix is singular, or the shift is too small to tell."""
    if shift == 0:
        return SingularError(
            "not_positive_definite",
            f"The matrix is singular to within rounding, so not positive definite: {evidence}. Repeated points, "
            "very smooth kernels and graph Laplacians are such. Send a `shift` above 0; or, for the product of the "
            'other eigenvalues of a Laplacian, `null_space` "constant".',
        )
    return InputError(
        "rounding_limit",
        f"Rounding is the limit: with shift {shift:.3g}, H + shift·I is singular to float64 precision "
        f"({evidence}). Raise `shift`.",
    )


def too_coarse(shift: float, error: float) -> InputError:
    """Singular to the precision that the entries were stored in, which is less than float64's."""
    return SingularError(
        "rounding_limit" if shift else "not_positive_definite",
        f"H + shift·I is singular to the precision of its entries, which were rounded to {stored_type(error)}. "
        f"Compute and save it in float64, or send a `shift` above {16 * error:.0e} times its largest entry.",
    )


def stored_type(error: float) -> str:
    return "float16" if error > 1e-5 else "float32"


def out_of_range(what: str) -> InputError:
    return InputError(
        "out_of_range",
        f"{what}, too near the limits of float64 to compute with. Divide H and `shift` by a constant c, "
        "and add n·log(c) to the result.",
    )
