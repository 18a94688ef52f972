import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from tests.inputs.writers import mat, mat73, saved

LOWER = np.array([[2.0, 0], [1, 3]])
versions = pytest.mark.parametrize("write", [mat, mat73])


@versions
@pytest.mark.parametrize("store", [np.array, sparse.csc_array])
def test_rows_and_columns_are_not_confused(matrix, write, store):
    assert matrix.values(write(K=store(LOWER))) == LOWER.tolist()
    assert matrix.values(write(K=store(LOWER)), triangle="lower") == [[2, 1], [1, 3]]


@versions
def test_several_candidates_need_a_choice(matrix, write):
    data = write(K=LOWER, model={"inner": {"M": sparse.eye_array(3)}}, b=np.ones((2, 1)), tol=1.0)
    assert "'K' (2×2), 'model.inner.M' (3×3, sparse)." in matrix.refusal(data, "variable_required")
    assert matrix(data, variable="model.inner.m").input.variable == "model.inner.M"
    assert matrix.values(data, variable="tol") == [[1]]
    assert "2×1" in matrix.refusal(data, "not_square", variable="b")
    assert "'K'" in matrix.refusal(data, "unknown_variable", variable="H")


@versions
def test_problem_a_wins_only_within_its_struct(matrix, write):
    problem = {"Zeros": sparse.eye_array(2), "A": sparse.csc_array(LOWER)}
    assert matrix(write(Problem=problem)).input.variable == "Problem.A"
    matrix.refusal(write(Problem=problem, K=LOWER), "variable_required")


@versions
def test_values_that_cannot_be_answered(matrix, write):
    matrix.refusal(write(K=sparse.csc_array(LOWER * 1j)), "complex_matrix")
    assert "(2, 1), counting from 1" in matrix.refusal(write(K=np.array([[1, 0], [np.nan, 1]])), "not_finite")
    assert matrix.values(write(K=sparse.csc_array((2, 2)))) == [[0, 0], [0, 0]]


@versions
def test_a_row_vector_is_points_on_a_line(points, write):
    assert points.values(write(t=np.array([[3.0, 4, 5]])), max_dimension=1) == [[3], [4], [5]]


@versions
def test_limits(matrix, write):
    data = write(K=np.zeros((300, 300)))
    for limit in ("max_n", "max_entries", "max_unpacked_bytes"):
        assert limit.upper() in matrix.refusal(data, "too_large", **{limit: 299})


def test_logical_sparse_and_text(matrix):
    assert matrix.values(mat(W=sparse.csc_array(LOWER > 0))) == [[1, 0], [1, 1]]
    assert "cell2mat" in matrix.refusal(mat(note="text", cells=np.array([1, "a"], object)), "no_variable")


def test_a_file_that_is_cut_short(matrix):
    matrix.refusal(mat(K=LOWER)[:-5], "truncated_file")
    matrix.refusal(mat73(K=LOWER)[:-5], "corrupt_file")


def test_broken_indices_never_reach_a_product(matrix):
    data = saved(savemat, {"K": sparse.csc_array(LOWER)})
    rows, starts = np.int32([0, 1, 1]).tobytes(), np.int32([0, 2, 3]).tobytes()
    matrix.refusal(data.replace(rows, np.int32([0, 10**9, 1]).tobytes()), "index_out_of_range")
    matrix.refusal(data.replace(starts, np.int32([0, 10**9, 3]).tobytes()), "invalid_indptr")


def test_a_type_tag_that_crashes_scipy(matrix):
    data = saved(savemat, {"K": LOWER})
    matrix.refusal(data.replace(np.int32([9, 32]).tobytes(), np.int32([0, 32]).tobytes()), "corrupt_file")


def test_other_files_are_not_reached(points, tmp_path):
    (tmp_path / "private.mat").write_bytes(mat73(X=LOWER))

    def link(root):
        root["X"] = h5py.ExternalLink(str(tmp_path / "private.mat"), "X")

    def store_outside(root):
        outside = root.create_dataset("X", (2, 2), "u1", external=[(str(tmp_path / "private.mat"), 0, 4)])
        outside.attrs["MATLAB_class"] = np.bytes_("uint8")

    points.refusal(mat73(link), "no_variable")
    assert "another file" in points.refusal(mat73(store_outside), "unsupported_format")
