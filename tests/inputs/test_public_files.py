"""Published files, which are kept beside the repository."""

import json

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmread

from app.errors import InputError
from app.inputs.files import read_matrix, read_points
from app.inputs.limits import Limits
from tests.oracles import PUBLIC_DATA as DATA

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data in ../shared/data is absent")

MATRICES = sorted([*DATA.glob("matrices/*"), *DATA.glob("formats/*")])
CAUSES = {
    "c.mtx": "complex",
    "coordinate_skew_symmetric_row.mtx": "skew-symmetric",
    "row_3by4.mtx": "3×4",
    "vector_coordinate.mtx": "vector",
    ".mat": "MATLAB",
    ".rb": "Rutherford-Boeing",
    ".rsa": "Harwell-Boeing",
    ".rua": "Harwell-Boeing",
}


@pytest.mark.parametrize("path", MATRICES, ids=lambda path: path.name)
def test_a_matrix_is_read_rightly_or_refused_with_its_cause(path):
    if cause := CAUSES.get(path.name) or CAUSES.get(path.suffix):
        with pytest.raises(InputError, match=cause):
            read_matrix(path, triangle=None, limits=Limits())
        return
    # SciPy cannot read the bare CR line ends of this identity matrix.
    expected = np.eye(3) if path.name == "windows_newlines.mtx" else mmread(path, spmatrix=False)
    matrix = read_matrix(path, triangle=None, limits=Limits())
    assert (sparse.csr_array(matrix) != sparse.csr_array(expected)).nnz == 0


@pytest.mark.parametrize("path", sorted(DATA.glob("points/*")), ids=lambda path: path.name)
def test_points_are_read_rightly(path):
    cases = json.loads((DATA / "cases.json").read_text())["kernels"]
    (case,) = (case for case in cases if case["file"].endswith(path.name))
    columns, skip = case["columns"], int(case["header"])
    expected = np.loadtxt(path, delimiter=",", skiprows=skip, usecols=columns, ndmin=2, encoding="utf-8")
    points, notices = read_points(path, columns=columns, limits=Limits())
    assert np.array_equal(points, expected)
    assert notices == []


@pytest.mark.parametrize(
    ("name", "columns", "cause"),
    [
        ("california_housing.csv.gz", None, "ocean_proximity"),
        ("california_housing.csv.gz", ["total_bedrooms"], "Line 292, column 4 .* is empty"),
        ("mauna_loa_co2.csv", ["Trend"], "6 names.*7 cells"),
    ],
)
def test_points_are_refused_with_their_cause(name, columns, cause):
    with pytest.raises(InputError, match=cause):
        read_points(DATA / "points" / name, columns=columns, limits=Limits())
