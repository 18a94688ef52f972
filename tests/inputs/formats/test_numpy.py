import io
import zipfile

import numpy as np
import pytest
from scipy import sparse

from tests.inputs.writers import saved

LOWER = np.array([[4.0, 0, 0, 0], [1, 5, 0, 0], [0, 0, 6, 0], [2, 0, 3, 7]])
WHOLE = LOWER + np.tril(LOWER, -1).T
CSR = {"format": b"csr", "shape": [2, 2], "indptr": [0, 1, 2], "indices": [0, 1], "data": [2.0, 3]}


def npy(array):
    return saved(np.save, array, allow_pickle=True)


def declaring(shape):
    return saved(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape})


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_rows_and_columns_are_not_confused(matrix, layout):
    data = saved(sparse.save_npz, sparse.coo_array(LOWER).asformat(layout))
    assert matrix.values(data) == LOWER.tolist()
    assert matrix.values(data, triangle="lower") == WHOLE.tolist()


def test_coordinates_in_one_array_and_padded_diagonals(matrix):
    coords = saved(np.savez, format="coo", shape=[2, 2], coords=[[1, 0], [0, 0]], data=[True, True])
    assert matrix.values(coords) == [[1, 0], [1, 0]]
    padded = saved(np.savez, format="dia", shape=[2, 2], offsets=[1, 2**62], data=[[np.nan, 5, 9], [1, 1, 1]])
    assert matrix.values(padded) == [[0, 5], [0, 0]]


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float16, np.float32, np.longdouble])
def test_every_type_of_number(matrix, points, dtype):
    assert (
        matrix.values(npy(np.eye(2, dtype=dtype))) == points.values(npy(np.eye(2, dtype=dtype))) == [[1, 0], [0, 1]]
    )


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"indptr": [0, 10**9, 2]}, "invalid_indptr"),
        ({"indptr": [0, 2]}, "invalid_indptr"),
        ({"indices": [0, -1]}, "index_out_of_range"),
        ({"indices": [0.5, 1]}, "corrupt_file"),
        ({"data": [1.0]}, "length_mismatch"),
        ({"data": [1, 1j]}, "complex_matrix"),
        ({"data": [1, np.nan]}, "not_finite"),
        ({"data": np.array([1, {}])}, "unsupported_format"),
        ({"shape": [10**12, 10**12]}, "too_large"),
        ({"shape": [2, 3]}, "not_square"),
        ({"shape": [-2, -2]}, "empty_matrix"),
        ({"format": "lil"}, "corrupt_file"),
        ({"format": "coo"}, "corrupt_file"),
        ({"format": "bsr", "data": np.ones((2, 3, 1))}, "corrupt_file"),
        ({"format": "bsr", "data": np.ones((2, 1, 1)), "indices": [0, 2**62]}, "corrupt_file"),
        ({"format": "dia", "data": np.ones((2, 2)), "offsets": [0]}, "corrupt_file"),
    ],
)
def test_malformed_sparse_matrices(matrix, change, code):
    matrix.refusal(saved(np.savez, **CSR | change), code)


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (declaring((10**12, 10**12)), "too_large"),
        (declaring((2000, 2000)), "truncated_file"),
        (npy(np.eye(2)) * 2, "corrupt_file"),
        (npy(np.eye(2)).replace(b"descr", b"des'r"), "corrupt_file"),
        (npy(np.array([["a", "b"]] * 2)), "not_a_number"),
        (npy(np.zeros((2, 2), "timedelta64[s]")), "not_a_number"),
        (npy(np.array([[1, np.inf]] * 2)), "not_finite"),
    ],
    ids=range(7),
)
def test_refused_arrays(matrix, points, data, code):
    assert matrix.refusal(data, code)
    assert points.refusal(data, code)


def test_shapes_of_points(points):
    assert points.values(npy(np.array([3.0, 4]))) == [[3], [4]]
    assert points.notices(npy(np.ones((2, 9)))) == ["wide_array"]
    assert points.notices(npy(np.arange(18).reshape(2, 9).T)) == ["row_numbers_used"]
    assert "2×2×2" in points.refusal(npy(np.ones((2, 2, 2))), "invalid_points")
    assert "`matrix`" in points.refusal(saved(np.savez, **CSR), "invalid_points")
    assert "no header" in points.refusal(npy(np.ones((3, 2))), "unknown_column", columns=["x"])


def test_missing_values(points):
    data = npy(np.array([[5, 6], [7, np.nan], [8, 9]]))
    assert "Row 2 (counting from 1), column 1," in points.refusal(data, "missing_value")
    assert points.values(data, columns=[0]) == [[5], [7], [8]]
    assert points.values(data, drop_incomplete=True) == [[5, 6], [8, 9]]


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_records_by_name(points):
    data = npy(np.array([("a", 1.5, 2), ("b", 2.5, 3)], [("site", "U1"), ("経度", "f4"), ("Lat", "i2")]))
    assert points.values(data, columns=["lat", "経度"]) == [[2, 1.5], [3, 2.5]]
    assert "'site'" in points.refusal(data, "columns_required")
    assert "'site'" in points.refusal(data, "not_a_number", columns=[0])


def test_several_arrays(points):
    data = saved(np.savez, X=np.full((3, 2), 7), y=np.ones(3))
    assert "'X' (3×2), 'y' (3)" in points.refusal(data, "variable_required")
    assert points.values(data, variable="x") == [[7, 7]] * 3


def test_a_damaged_member(matrix):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("K.npy", b"not an array")
    matrix.refusal(file.getvalue(), "corrupt_file")
