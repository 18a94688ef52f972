"""Published files, which are kept beside the repository."""

import json
import re

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmread

from tests.oracles import PUBLIC_DATA as DATA
from tests.support import problem

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data in ../shared/data is absent")

MATRICES = sorted([*DATA.glob("matrices/*"), *DATA.glob("formats/*")])
CAUSES = {
    "c.mtx": "complex_matrix",
    "row_3by4.mtx": "not_square",
    "vector_coordinate.mtx": "not_a_matrix",
    "sparse_v7.3.mat": "variable_required",
}


def listed(path):
    """The cells of this file's row in the data's own table, by the names of their columns."""
    rows = [[cell.strip() for cell in line.split("|")] for line in (DATA / "README.md").read_text().splitlines()]
    at = next(k for k, row in enumerate(rows) if row[1:2] == [path.name])
    return dict(zip(next(row for row in rows[at::-1] if row[1:2] == ["file"]), rows[at], strict=True))


@pytest.mark.parametrize("path", MATRICES, ids=lambda path: path.name)
def test_a_matrix_gives_its_listed_value_or_its_cause(client, path):
    response = client.post("/v1/logdet/upload", files={"matrix": path.read_bytes()}, data={"method": "exact"})
    facts = listed(path)
    if path.name in CAUSES:
        problem(response, 422, CAUSES[path.name])
    elif re.fullmatch(r"[\d.]+", facts["log det"]):
        # The table gives six decimals, or four; ex15 has a condition number of 1e13.
        slack = response.json()["diagnostics"]["rounding_bound"] + 10.0 ** -len(facts["log det"].split(".")[1])
        assert response.json()["logdet"] == pytest.approx(float(facts["log det"]), abs=slack)
    else:
        problem(response, 422, "not_symmetric" if facts["symmetric"] == "no" else "not_positive_definite")


@pytest.mark.parametrize(
    "path",
    [path for path in MATRICES if ".mtx" in path.name and path.name not in CAUSES],
    ids=lambda path: path.name,
)
def test_matrix_market_is_read_as_scipy_reads_it(matrix, path):
    if "skew" in path.name:
        assert "skew-symmetric" in matrix.refusal(path.read_bytes(), "not_symmetric")
        return
    # SciPy cannot read the bare CR line ends of this identity matrix.
    expected = np.eye(3) if path.name == "windows_newlines.mtx" else mmread(path, spmatrix=False)
    assert (sparse.csr_array(matrix(path.read_bytes()).data) != sparse.csr_array(expected)).nnz == 0


def test_the_variables_of_a_file_that_matlab_wrote(matrix):
    data = (DATA / "formats" / "sparse_v7.3.mat").read_bytes()
    for name, expected in (("eye", np.eye(20)), ("logical", np.eye(5)), ("zeros", np.zeros((20, 20)))):
        assert matrix.values(data, variable=f"sparse_{name}") == expected.tolist()
    matrix.refusal(data, "complex_matrix", variable="sparse_complex")
    matrix.refusal(data, "empty_matrix", variable="sparse_empty")


@pytest.mark.parametrize("path", sorted(DATA.glob("points/*")), ids=lambda path: path.name)
def test_points_are_read_rightly(points, path):
    cases = json.loads((DATA / "cases.json").read_text())["kernels"]
    (case,) = (case for case in cases if case["file"].endswith(path.name))
    columns, skip = case["columns"], int(case["header"])
    expected = np.loadtxt(path, delimiter=",", skiprows=skip, usecols=columns, ndmin=2, encoding="utf-8")
    loaded = points(path.read_bytes(), columns=columns)
    assert np.array_equal(loaded.data, expected)
    assert loaded.notices == ()


@pytest.mark.parametrize(
    ("name", "columns", "code", "cause"),
    [
        ("california_housing.csv.gz", None, "columns_required", "ocean_proximity"),
        ("california_housing.csv.gz", ["total_bedrooms"], "missing_value", "Line 292, column 4 .* is empty"),
        ("mauna_loa_co2.csv", ["Trend"], "ambiguous_column", "6 names.*7 cells"),
    ],
)
def test_points_are_refused_with_their_cause(points, name, columns, code, cause):
    assert re.search(cause, points.refusal((DATA / "points" / name).read_bytes(), code, columns=columns))


def test_the_blanked_rows_of_housing_are_counted(points):
    data = (DATA / "points" / "california_housing.csv.gz").read_bytes()
    read = points(data, columns=["LATITUDE", "total_bedrooms"], drop_incomplete=True).input
    assert (read.n, read.rows_dropped) == (20_640 - 207, 207)
