"""An outcome judged against what was asked: `converged`, and warnings that name the remedy."""

import math
from collections.abc import Mapping
from dataclasses import replace

from app.core.interface.estimate import Estimate
from app.core.interface.options import Options
from app.core.interface.refusals import out_of_range, stored_type
from app.core.interface.result import Notice, Result, Step
from app.core.operators import backend
from app.core.operators.base import Operator
from app.core.operators.kernel import KernelOperator
from app.core.operators.shifted import Shifted
from app.core.request import Outcome, Request, under

_MOST_STEPS = 200
_UNPROVEN = Notice(
    "definiteness_unproven",
    "Lanczos stopped before it could rule out an eigenvalue at or below 0, so the result holds only if "
    "H + shift·I is positive definite. Raise `budget`, `time_limit` or `shift`.",
)


def report(
    K: Shifted,
    request: Request,
    outcome: Outcome,
    history: Mapping[int, Estimate] | None = None,
    *,
    interrupted: bool = False,
) -> Result:
    H, estimate, options, diagnostics = K.operator, outcome.estimate, request.options, outcome.diagnostics
    if not all(map(math.isfinite, (*estimate.interval, estimate.std_error))):
        raise out_of_range("The computation overflowed")
    hurried = interrupted or (request.clock.late and options.has_tolerance)
    shortfall = _shortfall(H, request, outcome, timed_out=hurried and diagnostics.strategy != "exact")
    notices = [*outcome.notices, *([shortfall] if shortfall else [])]
    # float32 and a far field are taken only where they meet the tolerance, so their errors are no news.
    chosen = (diagnostics.precision == "float32" or diagnostics.product == "hierarchical") and not H.storage.error
    if estimate.rounding > max(1e-6 * abs(estimate.value), 1e-3, estimate.margin / 2) and not chosen:
        notices.append(_rounding_notice(H, outcome))
    if isinstance(H, KernelOperator):
        notices += [_coarse_notice(*H.formula.coarseness)] if H.formula.coarseness[0] else H.far_apart
        notices += H.flat_earth
    workers, matvecs = (
        cluster.workers if (cluster := backend.current.get()) else 0,
        request.matvecs + diagnostics.matvecs,
    )
    return Result(
        logdet=float(estimate.value),
        std_error=float(estimate.std_error),
        interval=estimate.interval,
        confidence=options.confidence,
        converged=shortfall is None,
        n=K.n,
        shift=K.shift if K.given_shift is None else K.given_shift,
        seed=request.seed,
        diagnostics=replace(
            diagnostics,
            matvecs=matvecs,
            entries=request.work.entries - request.before.entries,
            truncation_bound=float(sum(estimate.truncation)),
            rounding_bound=float(estimate.rounding),
            backend="dask" if workers else "local",
            workers=workers,
            history=_steps({**(history or {}), matvecs: estimate}) if options.trace else (),
            seconds=request.clock.elapsed,
        ),
        warnings=tuple(notices),
    )


def with_own_margin(result: Result, margin: float, *, solved: bool) -> Result:
    """For an interrupted likelihood, whose interval is not that of its log-determinant."""
    notice = _timed_out(margin, "" if solved else "`quadratic_form` is unfinished. ")
    return replace(result, warnings=tuple(notice if it.code == notice.code else it for it in result.warnings))


def _timed_out(margin: float, remark: str = "") -> Notice:
    return Notice(
        "time_limit",
        f"The time limit came first; this is the best estimate so far, good to {margin:.3g}. {remark}"
        "Raise `time_limit`, or ask for less accuracy.",
    )


def _coarse_notice(spacing: float, kind: str) -> Notice:
    remedy = "send them in float64" if kind == "float32" else "subtract a nearby origin from them first"
    return Notice(
        "coarse_points",
        f"The points look rounded to {kind}, whose numbers are about {spacing:.2g} lengthscales apart there. "
        f"The result is for the rounded points. If they had more digits, {remedy}.",
    )


def _rounding_notice(H: Operator, outcome: Outcome) -> Notice:
    size = f"may move the result by {outcome.estimate.rounding:.2g}"
    if error := H.storage.error:
        message = (
            f"the entries look rounded to {stored_type(error)}, which {size}. Save them in float64. "
            "If they are exact, that part of the interval can be ignored."
        )
    else:
        message = f"the matrix is so near singular that float64 {size}. A larger `shift` would cure it."
    return Notice("rounding", f"Rounding is the limit: {message}")


def _steps(history: Mapping[int, Estimate]) -> tuple[Step, ...]:
    steps = history.items()
    finite = [Step(count, float(e.value), e.interval) for count, e in steps if all(map(math.isfinite, e.interval))]
    return tuple(finite[:: -(1 + len(finite) // _MOST_STEPS)][::-1])


def _shortfall(H: Operator, request: Request, outcome: Outcome, *, timed_out: bool) -> Notice | None:
    estimate, allowed = outcome.estimate, under(outcome.diagnostics.method, request.tolerance)
    if outcome.meets(allowed):
        return None if outcome.proven else _UNPROVEN
    if timed_out:
        return _timed_out(estimate.margin)
    if (tolerance := allowed(estimate.value)) is not None:
        return Notice(
            "tolerance_missed",
            f"The interval reaches {estimate.margin:.3g} from `logdet`, and the tolerance is {tolerance:.3g}. "
            + _remedy(H, request.options, estimate, tolerance),
        )
    truncation = sum(estimate.truncation)
    if truncation <= estimate.std_error + estimate.rounding:
        return None
    if not outcome.diagnostics.probes:
        return Notice("truncation", f"`logdet` may be up to {truncation:.3g} too low. Raise `budget`.")
    return Notice(
        "truncation",
        f"Lanczos stopped after {outcome.diagnostics.lanczos_steps} steps, so `logdet` may be up to "
        f"{truncation:.3g} too high, which outweighs its standard error of {estimate.std_error:.3g}. Trust "
        "`interval`, not `logdet`. Raise `lanczos_steps` and `budget`, or send `rtol` in their place.",
    )


def _remedy(H: Operator, options: Options, estimate: Estimate, tolerance: float) -> str:
    if estimate.rounding > tolerance / 2 and H.storage.error:
        return "The precision of the entries is the limit: loosen it, or send them in float64."
    if estimate.rounding > tolerance / 2:
        return "Rounding is the limit: loosen it (with `atol`, if `logdet` is near 0), or raise `shift`."
    if options.lanczos_steps and sum(estimate.truncation) > tolerance / 2:
        return "Raise `lanczos_steps`, or leave it out."
    if options.plan:
        return "Raise `plan.probes` or `plan.neighbours`, or leave them out for a plan that suits these parameters."
    if options.budget:
        return "Raise `budget`, or leave it out."
    if options.time_limit:
        return "Raise `time_limit`, or loosen the tolerance."
    return "Loosen the tolerance, or allow the service more memory."
