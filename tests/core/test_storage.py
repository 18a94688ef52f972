"""The precision that a matrix's entries show."""

import numpy as np
import pytest
import scipy.linalg

from app.core.storage import storage_of

RNG = np.random.default_rng(0)
WIDE, NEAR_ONE = RNG.standard_normal((60, 60)), 1 - RNG.random((60, 60)) / 100
SINGLE, HALF = float(np.finfo(np.float32).eps), float(np.finfo(np.float16).eps)


def storage_error(entries):
    return storage_of(entries).error


def printed(array, style):
    return np.array([float(style(value)) for value in array.ravel()])


@pytest.mark.parametrize("size", [3e-20, 1.5, 2e12])
@pytest.mark.parametrize("entries", [WIDE, NEAR_ONE], ids=["wide", "near one"])
def test_float32_shows_however_it_is_written(entries, size):
    single = (size * entries).astype(np.float32)
    styles = (str, "{:.9g}".format, "{:.15g}".format, "{:.8e}".format)
    for form in (single, single.astype(float), *(printed(single, style) for style in styles)):
        assert storage_error(form) == SINGLE
    assert storage_error(size * entries) == 0


def test_float32_with_a_diagonal_added_or_few_values():
    assert storage_error(WIDE.astype(np.float32) + 1e-6 * np.eye(60)) == SINGLE
    assert storage_error(np.float32(0.1) * np.array([-1, 2, 3, 4], np.float32)) == SINGLE
    assert storage_error(WIDE.astype(np.float16)) == HALF


@pytest.mark.parametrize(
    "entries",
    [
        RNG.integers(-(2**24), 2**24, 500),
        RNG.integers(2**40, size=500),
        RNG.integers(2048, size=500) / 64,
        RNG.integers(2**25, size=500) / 1024,
        WIDE.round(4),
        printed(WIDE, "{:.7e}".format),
        scipy.linalg.pascal(16),
        scipy.linalg.invhilbert(8, exact=True),
        0.5 ** np.arange(200),
        [1e8, 2e9, 1e10, 3e10, 100000.5, 0.25],
        [1, 1 + 2.0**-22],
        [],
        [np.nan, np.inf, 1e300, 5e-324],
    ],
    ids=lambda _: "",
)
def test_exact_numbers_are_not_taken_for_rounded_ones(entries):
    assert storage_error(np.array(entries, float)) == 0


def test_a_matrix_that_is_mostly_zeros():
    assert storage_of(np.pad(WIDE[:20, :20].astype(np.float32), (0, 2000))) == (SINGLE, True)


def test_multiples_of_one_unit_leave_it_open():
    assert storage_of(RNG.integers(2**24, size=500) / 1024) == (SINGLE, False)
    assert storage_of(WIDE.astype(np.float32)) == (SINGLE, True)
