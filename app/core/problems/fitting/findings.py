"""A fit's estimates with their two kinds of error, and warnings about those that the data do not settle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.core.arrays import Floats
from app.core.interface.result import Notice
from app.core.krylov.sampling_error import STANDARD_ERRORS
from app.core.problems.fitting.ascent import Point
from app.core.problems.fitting.space import Space
from app.core.problems.fitting.steps import CURVATURE_MARGIN, Steps
from app.core.problems.observations import Observations

# A lengthscale of this many times the points' extent has run away.
_LONG = 20.0
# The share of a standard error under which no search is trusted.
_LEAST = 0.01


@dataclass(frozen=True)
class Estimated:
    """A free parameter. Its errors are null where the data say nothing of it, or time ran out before they could."""

    name: str
    value: float
    std_error: float | None
    numerical_error: float | None


def estimates(space: Space, values: Floats, best: Point | None, covariance: Floats | None) -> tuple[Estimated, ...]:
    """`covariance` is that of the logarithms. Without it, the average information serves."""
    statistical = numerical = np.full(len(values), np.nan)
    if best:
        statistical, model, prospect = best.model.std_errors(covariance), best.model, best.prospect
        # The curvature is only an estimate, so the step that is left may also point a little differently.
        numerical = CURVATURE_MARGIN * np.abs(prospect.step) + (math.sqrt(prospect.gain / 2) + _LEAST) * statistical
        numerical += STANDARD_ERRORS * model.numerical_errors
    return tuple(
        Estimated(each.name, value, *(value * error if math.isfinite(value * error) else None for error in errors))
        for each, value, *errors in zip(
            space.free, values.tolist(), statistical.tolist(), numerical.tolist(), strict=True
        )
    )


def findings(
    space: Space, data: Observations, steps: Steps, best: Point, found: Sequence[Estimated]
) -> list[Notice]:
    notices, loose = [], []
    at_low, at_high = best.values < 1.01 * steps.low, best.values > steps.high / 1.01
    for k, (each, estimate) in enumerate(zip(space.free, found, strict=True)):
        ending, falling = best.prospect.vanishing[k] or at_low[k] or at_high[k], best.prospect.step[k] < 0
        if each.kind == "lengthscale" and (estimate.value > _LONG * each.extent or (ending and not falling)):
            advice = (
                "has run away, past the points' extent. Its columns do not matter, or act as a trend: leave them "
                "out, or make them `covariates`"
            )
        elif ending and each.kind == "lengthscale":
            advice = "has fallen under the points' spacing, so its term acts as noise"
        elif ending and falling:
            what = "noise beyond any that was given" if each.kind == "shift" else "such term"
            advice = (
                f"goes to 0: the data show no {what}. Hold it at a small value by `fixed`, or try another kernel"
            )
        else:
            loose += [f"`{each.name}`"] * (estimate.std_error is None or estimate.std_error > estimate.value)
            continue
        notices.append(Notice("parameter_at_bound", f"`{each.name}` {advice}."))
    if loose:
        message = f"The data do not determine {', '.join(loose)}, to within a factor of several."
        notices.append(Notice("parameter_undetermined", f"{message} Hold some by `fixed`, or send more points."))
    y = data.block[:, 0]
    if not data.p and abs(y.mean()) > 3 * y.std():
        notices.append(
            Notice("mean_not_zero", "`y` lies far from 0, which was taken as its mean. Send `mean` constant.")
        )
    return notices
