"""Range checks shared by the settings objects."""

import math
from numbers import Integral, Real

import numpy as np

from app.errors import InputError


def use_python_numbers(settings: object) -> None:
    """Replace NumPy's scalars among a frozen dataclass's fields, since a float32 would spread its precision."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        return tuple(map(plain, value)) if isinstance(value, list | tuple) else value

    for name, value in list(vars(settings).items()):
        object.__setattr__(settings, name, plain(value))


def check_kind(name: str, value: object, *kinds: type) -> None:
    """The service has checked its requests' types already, so this is for the library's callers."""
    if not isinstance(value, kinds):
        wanted = "number" if kinds[0] is Real else kinds[0].__name__
        raise InputError("invalid_request", f"`{name}` is {value!r:.40}. Pass a value of the type {wanted}.")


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
