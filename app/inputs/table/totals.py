"""A spreadsheet's closing row of totals, which looks like one more point."""

import re

import numpy as np
from numpy.typing import NDArray

from app.core.interface.result import Notice
from app.inputs.text import quote

_LABEL = re.compile(
    r"\b((grand |sub)?total[es]?|sum(me|ma|a)?|somme|gesamt|totaal|mean|average|mittelwert|moyenne"
    r"|итого|合计|合計)\b",
    re.IGNORECASE,
)
# Totals are often saved with fewer digits than they were computed with.
_RTOL = 1e-4


def drop_totals(points: NDArray[np.float64], last_line: str) -> tuple[NDArray[np.float64], list[Notice]]:
    """Leave out a last row that both its label and its values show to be a summary; on less, only warn."""
    rest, last = points[:-1], points[-1]
    if len(rest) < 2 or np.isnan(last).any():
        return points, []
    with np.errstate(all="ignore"):
        total = np.nansum(rest, axis=0)
        is_sum = np.isclose(last, total, rtol=_RTOL, atol=0).all()
        is_mean = np.isclose(last, total / np.isfinite(rest).sum(axis=0), rtol=_RTOL, atol=0).all()
    labelled = _LABEL.search(last_line)
    row = f"The last row, {quote(last_line)},"
    if labelled and (is_sum or is_mean):
        message = f"{row} sums up the others and was left out. If it is a point, change its label."
        return rest, [Notice("totals_dropped", message)]
    if labelled or (is_sum and len(rest) > 3 and last.any()):
        message = f"{row} may be a row of totals, but was read as a point. If it is not one, remove it."
        return points, [Notice("totals_doubtful", message)]
    return points, []
