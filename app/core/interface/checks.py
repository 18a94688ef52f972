"""Range checks shared by the settings objects."""

import math
from numbers import Integral, Real

from app.errors import InputError


def check_number(
    name: str,
    value: object,
    low: float,
    high: float = math.inf,
    *,
    closed: bool = False,
    whole: bool = False,
) -> None:
    """Refuse a value outside (low, high), or [low, high] when closed. None means not given, and passes."""
    if value is None:
        return
    if isinstance(value, Integral if whole else Real) and not isinstance(value, bool):
        number = float(max(-1e308, min(1e308, value)) if isinstance(value, int) else value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return
    wanted = f"at least {low:.16g}" if closed else f"above {low:.16g}"
    if high < math.inf:
        wanted += f" and at most {high:.16g}" if closed else f" and below {high:.16g}"
    kind = "a whole number" if whole else "a finite number"
    raise InputError("invalid_request", f"`{name}` is {str(value)[:40]}. Send {kind} {wanted}.")
