"""The precision that a matrix was stored in, told from its entries.

The entries tell more than a file's type does. Whole numbers in a float32 file have lost nothing. And a float32
matrix has lost its digits whether it comes as such, widened to float64, or printed as text.
"""

import numpy as np

from app.core.arrays import Floats, eps_of

_SAMPLE, _PRINTED = 1024, 64


def storage_error(entries: Floats) -> float:
    """The relative error that the entries show signs of: the eps of float16 or float32, or else 0."""
    flat = entries.reshape(-1)
    if len(flat) > _SAMPLE:
        flat = flat[np.random.default_rng(0).integers(len(flat), size=_SAMPLE)]
    values = np.unique(np.abs(flat[np.isfinite(flat)]).astype(np.float64))
    if _is_float16(values):
        return eps_of(np.float16)
    # Only numbers that fill most of a float32 bear witness, and no round ones.
    long = values[~_fits(values, 20) & ((values != values.round()) | (values > 2**24))]
    long = long[:: 1 + len(long) // _PRINTED]
    digits = np.array([len(np.format_float_scientific(value).partition("e")[0]) - 1 for value in long], int)
    long, digits = long[digits > 7], digits[digits > 7]
    # Not all of them need fit: a diagonal may have been added, or repeated entries summed.
    widened = np.count_nonzero(_fits(long, 24) & (long != long.round())) >= max(3, len(long) / 4)
    with np.errstate(over="ignore"):
        nearest = zip(long.astype(np.float32).tolist(), digits, long, strict=True)
    printed = len(long) >= 16 and all(float(f"{near:.{count - 1}e}") == value for near, count, value in nearest)
    return eps_of(np.float32) if widened or printed else 0.0


def _is_float16(values: Floats) -> bool:
    """Numbers on a grid, such as multiples of 1/64, fill 11 bits only near their largest."""
    full = values[~_fits(values, 10) & (values != values.round())]
    return bool(len(full) >= 16 and full[-1] > 4 * full[0] and _fits(values, 11).all())


def _fits(values: Floats, bits: int) -> Floats:
    """Whether each has at most this many significant bits."""
    fitting: Floats = values.view(np.int64) & (2 ** (53 - bits) - 1) == 0
    return fitting
