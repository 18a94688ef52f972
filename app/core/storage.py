"""The precision that a matrix was stored in, told from its entries.

The entries tell more than a file's type does. Whole numbers in a float32 file have lost nothing. And a float32
matrix has lost its digits whether it comes as such, widened to float64, or printed as text.
"""

from typing import NamedTuple

import numpy as np

from app.core.arrays import Floats, eps_of

_SAMPLE, _WITNESSES = 1024, 128


class Storage(NamedTuple):
    #: The entries' relative error: the eps of float16 or float32, or 0 where they show no sign of either.
    error: float = 0.0
    #: False where they might as well be exact multiples of some power of 2, as a float32 difference also is.
    certain: bool = False


def storage_of(entries: Floats) -> Storage:
    values = _sample(entries.reshape(-1))
    if _is_float16(values):
        return Storage(eps_of(np.float16), True)
    # Only numbers that fill most of a float32 bear witness, and no round ones.
    long = values[~_fits(values, 20) & ((values != values.round()) | (values > 2**24))]
    long = long[:: 1 + len(long) // _WITNESSES]
    digits = np.array([len(np.format_float_scientific(value).partition("e")[0]) - 1 for value in long], int)
    long, digits = long[digits > 7], digits[digits > 7]
    fitting = _fits(long, 24)
    # Not all of them need fit: a diagonal may have been added in float64, and its entries are the largest.
    widened = np.count_nonzero(fitting & (long != long.round())) >= max(3, len(long) / 4)
    if widened or (len(long) >= 16 and fitting.all()):
        # Multiples of one unit fill all 24 bits only where they are large.
        least = long[: max(3, len(long) // 4)]
        certain = bool(_fits(least, 24).all() and np.mean(~_fits(least, 23)) > 1 / 8)
        return Storage(eps_of(np.float32), certain) if certain or fitting.mean() > 0.9 else Storage()
    with np.errstate(over="ignore"):
        nearest = zip(long.astype(np.float32).tolist(), digits, long, strict=True)
    printed = len(long) >= 16 and all(float(f"{near:.{count - 1}e}") == value for near, count, value in nearest)
    return Storage(eps_of(np.float32), True) if printed else Storage()


def _sample(entries: Floats) -> Floats:
    """Distinct sizes, in rising order, of some entries that are not 0."""
    rng = np.random.default_rng(0)
    if len(entries) > _SAMPLE:
        drawn = entries[rng.integers(len(entries), size=_SAMPLE)]
        entries = drawn if np.count_nonzero(drawn) > _SAMPLE // 4 else entries[entries != 0]
    if len(entries) > _SAMPLE:
        entries = entries[rng.integers(len(entries), size=_SAMPLE)]
    return np.unique(np.abs(entries[np.isfinite(entries)]).astype(np.float64))


def _is_float16(values: Floats) -> bool:
    """Numbers on a grid, such as multiples of 1/64, fill 11 bits only near their largest."""
    full = values[~_fits(values, 10) & (values != values.round())]
    return bool(len(full) >= 16 and full[-1] > 4 * full[0] and _fits(values, 11).all())


def _fits(values: Floats, bits: int) -> Floats:
    """Whether each has at most this many significant bits."""
    fitting: Floats = values.view(np.int64) & (2 ** (53 - bits) - 1) == 0
    return fitting
