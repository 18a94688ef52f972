import numpy as np
import pytest

from tests.inputs.writers import harwell_boeing

WHOLE = [[250, -1], [-1, 2]]


def file(
    values="  0.25D+03 -0.10D+01  0.20D+01", layout="(3D10.2)", kind="RSA", sizes="2 2 3", starts="134", rows="122"
):
    return f"Title\n 3 1 1 1\n{kind} {sizes} 0\n(3I1) (3I1) {layout}\n{starts}\n{rows}\n{values}\n"


@pytest.mark.parametrize(
    "text",
    [
        file(),
        file().replace("Title", ""),
        file().lower().replace("\n", "\r\n\r\n"),
        file().encode("utf-16"),
        file(".250E+03-.10E+01.200E+01", "(3E8.3)"),
        file("0.25E 03-0.1E 010.20E 01", "(3E8.2)"),
        file("  0.25+003 -0.10+001  0.20+001"),
        file("  2.50D+02 -1.00D+00  2.00D+00", "(1P3D10.2)"),
        file("  2500.0   -10.0    20.0", "(1P,3F8.1)"),
        file(" 250  -1   2", "(3I4)", "isa"),
        file(" 250 0 -1 0\n 2 0", "(4E9.1)", "CHA"),
        file(" 250 -1 -1 2", "(4E9.1)", "RSA", "2 2 4", "135", "121\n2"),
        file(rows="122".ljust(72) + "KEY00002"),
    ],
    ids=range(13),
)
def test_ways_to_write_one_matrix(matrix, text):
    assert matrix.values(text) == WHOLE


def test_a_pattern_is_ones(matrix):
    assert matrix.values(harwell_boeing(np.array(WHOLE), "PSA")) == [[1, 1], [1, 1]]


def test_an_unsymmetric_file_is_not_mirrored(matrix):
    assert matrix.values(file(kind="RUA")) == [[250, 0], [-1, 2]]
    assert matrix.values(file(kind="RUA"), triangle="lower") == WHOLE


@pytest.mark.parametrize(
    ("text", "code", "expected"),
    [
        (file(kind="RSE"), "unsupported_format", "elemental"),
        (file(kind="RZA"), "not_symmetric", "skew"),
        (file(" 250 0 -1 1\n 2 0", "(4E9.1)", "CHA"), "complex_matrix", "imaginary part 1"),
        (file(sizes="2 3 3"), "not_square", "2×3"),
        (file(sizes=f"{10**12} {10**12} 3"), "too_large", "MAX_N"),
        (file(layout="(A10)"), "invalid_header", "(A10)"),
        (file(starts="143"), "invalid_indptr", "from 4 to 3"),
        (file(rows="132"), "index_out_of_range", "3"),
        (file(rows="12"), "invalid_line", "Line 6"),
        (file(""), "truncated_file", "values"),
        (file()[:-2], "truncated_file", "values"),
        (file() + " 1.0\n", "wrong_entry_count", "line 8"),
        (file(" 250 NaN 2"), "not_finite", "Line 7"),
        (file(" 250 -1 1_0"), "not_a_number", "1_0"),
        (file("   2500    -10     20", "(3F7.1)"), "ambiguous_number", "decimal point"),
    ],
)
def test_refusals(matrix, text, code, expected):
    assert expected in matrix.refusal(text, code)
