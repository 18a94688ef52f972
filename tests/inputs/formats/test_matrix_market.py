import numpy as np
import pytest
from scipy import sparse

from app.errors import InputError, TooLargeError
from app.inputs.files import read_matrix
from app.inputs.formats import matrix_market, matrix_market_lines
from app.inputs.limits import Limits
from app.inputs.reading import Choices

H = [[2, 1], [1, 2]]
LOWER = "2 2 3\n1 1 2\n2 1 1\n2 2 2\n"
UPPER = "2 2 3\n1 1 2\n1 2 1\n2 2 2\n"
BOTH = "2 2 4\n1 1 2\n2 1 1\n1 2 1\n2 2 2\n"
SYMMETRIC, GENERAL = "coordinate real symmetric", "coordinate real general"


@pytest.fixture
def read(tmp_path):
    def read(kind, body, triangle=None, **limits):
        path = tmp_path / "upload"
        path.write_bytes(f"%%MatrixMarket matrix {kind}\n{body}".encode())
        matrix = read_matrix(path, Choices(triangle=triangle), Limits(**limits)).data
        assert isinstance(matrix, np.ndarray if "array" in kind else sparse.csr_array)
        assert matrix.dtype == np.float64
        return (matrix.toarray() if sparse.issparse(matrix) else matrix).tolist()

    return read


@pytest.mark.parametrize(
    ("kind", "body", "triangle", "expected"),
    [
        (SYMMETRIC, LOWER, None, H),
        (SYMMETRIC, UPPER, None, H),
        (SYMMETRIC, LOWER, "lower", H),
        (SYMMETRIC, BOTH, None, H),
        (SYMMETRIC, "3 3 2\n2 1 1\n1 3 5\n", None, [[0, 1, 5], [1, 0, 0], [5, 0, 0]]),
        (SYMMETRIC, "2 2 0\n", None, [[0, 0], [0, 0]]),
        (SYMMETRIC, "% a\n\n 2\t2  3 % size\n1 1 2 % b\n% c\n\n2 1 1\n  2 2 2", None, H),
        (SYMMETRIC, "2e+00 2.0 3\n1.0 1.0 2\n2.000e+00 1 1\n+2 2 +2\n", None, H),
        (GENERAL, LOWER, None, [[2, 0], [1, 2]]),
        (GENERAL, LOWER, "lower", H),
        (GENERAL, UPPER, "upper", H),
        (GENERAL, BOTH, "upper", H),
        (GENERAL, "1 1 2\n1 1 2\n1 1 3\n", None, [[5]]),
        ("coordinate pattern symmetric", "2 2 3\n1 1\n2 1\n1 1\n", None, [[2, 1], [1, 0]]),
        ("coordinate integer symmetric", LOWER, None, H),
        ("coordinate integer general", "1 1 1\n1 1 2.5e1\n", None, [[25]]),
        ("coordinate integer general", f"1 1 1\n1 1 {10**22}\n", None, [[1e22]]),
        ("coordinate complex hermitian", "2 2 3\n1 1 2 0\n2 1 1 -0.0\n2 2 2. 0.\n", None, H),
        ("array real general", "2 2\n1\n2\n3\n4\n", None, [[1, 3], [2, 4]]),
        ("array real general", "2 2\n2\n1\n0\n2\n", "lower", H),
        ("array integer symmetric", "3 3\n1\n2\n3\n4\n5\n6\n", None, [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("array real symmetric", "2 2\n2\n1\n1\n2\n", None, H),
        ("array real symmetric", "2 2\n2\n0\n1\n2\n", None, H),
        ("array complex hermitian", "2 2\n2 0\n1 0\n2 0\n", None, H),
    ],
)
def test_reads(read, kind, body, triangle, expected):
    assert read(kind, body, triangle) == expected


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("2.5D+02", 250),
        ("2.5d2", 250),
        ("2.5Q+02", 250),
        ("0.25-100", 0.25e-100),
        ("+.5", 0.5),
        ("-5.E-1", -0.5),
        ("−3", -3),
        ("0.1234567890123456789012", 0.1234567890123456789012),
        ("1e-400", 0),
        ("5e-324", 5e-324),
    ],
)
def test_number_spellings(read, word, value):
    assert read(GENERAL, f"1 1 1\n1 1 {word}\n") == [[value]]
    assert read("array real general", f"1 1\n{word}\n") == [[value]]


@pytest.mark.parametrize("word", ["2,5", "2.5x", "1.2.3", "1e", "1e+", "0x10", "1_0", "1/2", "-", ".", "2-1"])
def test_a_number_is_never_read_in_part(read, word):
    with pytest.raises(InputError, match="Line 3") as caught:
        read(GENERAL, f"1 1 1\n1 1 {word}\n")
    assert caught.value.code == "not_a_number"


@pytest.mark.parametrize(
    ("kind", "body", "code", "words"),
    [
        (SYMMETRIC, BOTH.replace("1 2 1", "1 2 3"), "not_symmetric", "(1, 2) is 3.0"),
        (SYMMETRIC, "3 3 3\n2 1 1\n1 2 1\n3 1 5\n", "not_symmetric", "(1, 3) is 0.0"),
        (SYMMETRIC, "3 3 3\n2 1 1\n1 2 0\n1 3 5\n", "not_symmetric", "(1, 2) is 0.0"),
        ("array real symmetric", "2 2\n2\n1\n3\n2\n", "not_symmetric", "(1, 2) is 3.0"),
        (GENERAL, "% only a comment\n", "truncated_file", "size line"),
        (GENERAL, LOWER[:-6], "wrong_entry_count", "holds 2"),
        (GENERAL, LOWER[:-3], "invalid_line", "Line 5"),
        (GENERAL, LOWER + "1 2 1\n", "wrong_entry_count", "at least 4"),
        (GENERAL, "2 2 9999999\n1 1 1\n", "wrong_entry_count", "9,999,999"),
        ("array real general", "2 2\n2\n1\n2\n", "wrong_entry_count", "holds 3"),
        (GENERAL, "2 2 1\n3 1 1\n", "index_out_of_range", "Line 3"),
        (GENERAL, "2 2 1\n4294967297 1 1\n", "index_out_of_range", "4294967297"),
        (GENERAL, "2 2 1\n1 0 1\n", "index_out_of_range", "counts from 1"),
        (GENERAL, "2 2 1\n1 1.5 1\n", "invalid_index", "'1.5'"),
        (GENERAL, "2 2 1\n1 1 1 7\n", "invalid_line", "row, column, value"),
        ("coordinate pattern general", "2 2 1\n1 1 7\n", "invalid_line", "'1 1 7'"),
        ("array real general", "2 2\n1 2\n3 4\n", "invalid_line", "Line 3"),
        (GENERAL, "1 1 1\n1 1 NaN\n", "not_finite", "Line 3"),
        (GENERAL, "1 1 1\n1 1 1e999\n", "not_finite", "Line 3"),
        ("array real general", "1 1\n-1e999\n", "not_finite", "Line 3"),
        ("coordinate complex hermitian", "2 2 1\n2 1 1 2\n", "complex_matrix", "imaginary part 2.0"),
        ("coordinate real skew-symmetric", "2 2 1\n2 1 1\n", "not_symmetric", "skew-symmetric"),
        (GENERAL, "2 3 0\n", "not_square", "2×3"),
        (GENERAL, "0 0 0\n", "empty_matrix", "no rows"),
        (GENERAL, "2 2\n", "invalid_header", "Line 2"),
        (GENERAL, "2 2 -1\n", "invalid_header", "Line 2"),
        ("coordinate real", LOWER, "invalid_header", "four words"),
        ("coordinate real symetric", LOWER, "invalid_header", "'symetric'"),
        ("array pattern general", "1 1\n", "invalid_header", "array pattern"),
    ],
)
def test_refusals(read, kind, body, code, words):
    with pytest.raises(InputError) as caught:
        read(kind, body)
    assert caught.value.code == code
    assert words in caught.value.detail


@pytest.mark.parametrize(
    ("kind", "body", "setting"),
    [
        (GENERAL, f"{10**12} {10**12} 1\n1 1 1\n", "LOGDET_MAX_N"),
        (GENERAL, f"2 2 {10**12}\n1 1 1\n", "LOGDET_MAX_ENTRIES"),
        ("array real general", "1000000 1000000\n1\n", "LOGDET_MAX_ENTRIES"),
    ],
)
def test_a_huge_declared_size_is_refused_before_any_allocation(read, kind, body, setting):
    with pytest.raises(TooLargeError, match=setting):
        read(kind, body)


def test_line_numbers_run_on_across_blocks(read, monkeypatch):
    monkeypatch.setattr(matrix_market, "_BLOCK_BYTES", 7)
    with pytest.raises(InputError, match="Line 24 "):
        read(GENERAL, "%\r\n2 2 21\r\n" + "1 1 1\r\n" * 20 + "1 1 x\r\n")


def test_ordinary_files_stay_on_the_fast_path(read, monkeypatch):
    monkeypatch.delattr(matrix_market_lines, "_rewritten")
    assert read(SYMMETRIC, "2 2 3\r\n 1\t1 .2D+01\r\n\r\n2 1 1. \r\n2 2 20E-1\r\n") == H
