"""Files as R, pandas, GeoDa, Stan and R-INLA write them give what a clean file gives."""

import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from tests.inputs.writers import saved
from tests.support import answer, as_file, codes, problem, store

WRITTEN = {path.name: path.read_bytes() for path in Path(__file__).with_name("written").glob("*.*")}
H = [[4, 1, 0, 0], [1, 5, 2, 0], [0, 2, 6, 0], [0, 0, 0, 7]]
PATH = [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]
RING = np.roll(np.eye(6), 1, axis=1) + np.roll(np.eye(6), -1, axis=1)
ENDS = np.argwhere(RING)
TABLES = {
    "csv": lambda frame: frame.to_csv(index=False),
    "csv with its index": lambda frame: frame.to_csv(),
    "parquet": lambda frame: frame.to_parquet(),
    "xlsx": lambda frame: saved(lambda file: frame.to_excel(file, index=False)),
}
each_table = pytest.mark.parametrize("write", TABLES.values(), ids=list(TABLES))


def spatial(client, content, **fields):
    return client.post(
        "/v1/spatial", files={"matrix": content}, data={"rho": 0.9, "row_standardize": True} | fields
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, H) for name in "dense named dsC lower dgC dgT dgR dsy dsp dge spam frame summary".split()),  # noqa: SIM905
        ("pattern", np.not_equal(H, 0).tolist()),
        ("identity", np.eye(4).tolist()),
        ("nb", PATH),
        ("listw", [[0, 1, 0, 0], [0.5, 0, 0.5, 0], [0, 1, 0, 0], [0, 0, 0, 0]]),
        ("links", [row[:3] for row in PATH[:3]]),
    ],
)
def test_matrices_from_r(matrix, name, expected):
    assert matrix.values(WRITTEN["matrices.rds"], variable=name) == expected


@pytest.mark.parametrize("name", ["sparse.rds", "workspace.RData", "square.csv", "square.txt"])
def test_the_one_matrix_in_a_file_from_r(matrix, name):
    assert matrix.values(WRITTEN[name]) == H


@pytest.mark.parametrize("name", ["sites.rds", "sites-ascii.rds"])
def test_a_data_frame_from_r(points, name):
    found = points(WRITTEN[name], columns=["lon", "count", "day", "time"])
    assert found.data.tolist() == [[1.5, 7, 1, 0.25], [2.5, 8, 10957, 1], [4, 9, -1, 1.75]]
    assert [bool(column.unit) for column in found.input.columns] == [False, False, True, True]
    assert "'soil'" in points.refusal(WRITTEN[name], "columns_required")
    assert points.values(WRITTEN[name], columns=["wet"], drop_incomplete=True) == [[1], [0]]


def test_damaged_files_from_r(matrix):
    whole = lzma.decompress(WRITTEN["sparse.rds"])
    matrix.refusal(whole[:-20], "corrupt_file")
    matrix.refusal(WRITTEN["sparse.rds"][:-20], "corrupt_file")
    matrix.refusal(WRITTEN["matrices.rds"], "variable_required")


@pytest.mark.parametrize("format", ["npz", "mat", "RData"])
def test_points_and_observations_apart(client, format):
    arrays = {"X": np.array([[1.5, 0], [2.5, 3], [4, 1]]), "y": np.array([5.0, 6, 8])}
    files = {"npz": saved(np.savez, **arrays), "mat": saved(scipy.io.savemat, arrays)}
    files = {"points": files.get(format, WRITTEN["workspace.RData"])}
    body = {"kernel": {"type": "rbf"}, "shift": 1, "points": arrays["X"].tolist(), "y": arrays["y"].tolist()}
    expected, form = client.post("/v1/gp/likelihood", json=body).json(), {"kernel": '{"type": "rbf"}', "shift": 1}
    found = client.post("/v1/gp/likelihood", files=files, data=form | {"y": "y"}).json()
    assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"])
    stored = store(client, "points", files["points"], columns="0,1,y")
    assert (
        client.post("/v1/gp/likelihood", json=body | {"points": stored, "y": "y"}).json()["logdet"]
        == found["logdet"]
    )


def test_links_that_are_listed_once(client, matrix):
    assert matrix.values(WRITTEN["summary.csv"], triangle="upper") == H
    edges = pd.DataFrame(ENDS[ENDS[:, 0] < ENDS[:, 1]] + 1, columns=["node1", "node2"]).to_csv(index=False)
    assert "`triangle`" in problem(spatial(client, edges), 422, "triangular_weights")
    (result,) = spatial(client, edges, triangle="upper").json()["results"]
    assert result["logdet"] == pytest.approx(np.linalg.slogdet(np.eye(6) - 0.45 * RING)[1])
    (result,) = spatial(client, as_file(np.roll(np.eye(6), 1, axis=1))).json()["results"]
    assert codes(result) == ["links_one_way"]


@each_table
@pytest.mark.parametrize("ids", [np.arange(1001, 1007), 36061000100 + 7 * np.arange(6), list("abcdef")])
def test_ids_are_labels(matrix, write, ids):
    frame = pd.DataFrame({"id": range(1, 13), "from": np.take(ids, ENDS[:, 0]), "to": np.take(ids, ENDS[:, 1])})
    for weight, table in ((1, frame), (0.5, frame.assign(length=0.5))):
        found = matrix(write(table))
        assert np.linalg.eigvalsh(found.data.toarray()) == pytest.approx(weight * np.linalg.eigvalsh(RING))
        assert "ids_as_labels" in [notice.code for notice in found.notices]


@each_table
def test_columns_picks_the_entries(matrix, write):
    table = write(pd.DataFrame({"w": 2.5, "b": ENDS[:, 1], "length": 7, "a": ENDS[:, 0]}))
    assert matrix.values(table, columns=["a", "b", "w"]) == (2.5 * RING).tolist()
    matrix.refusal(table, "columns_required", columns=["a"])


def test_n_makes_ids_indices(matrix):
    assert matrix("1001 1002 1\n1002 1001 1\n", n=1100).input.n == 1100


def test_a_row_counter_without_a_name(matrix):
    text = "".join(f"{k} {a + 1} {b + 1}\n" for k, (a, b) in enumerate(ENDS, 1))
    assert "`columns`" in matrix.refusal(text, "ambiguous_table")
    assert matrix.values(text, columns=[1, 2]) == matrix.values("edge a b\n" + text) == RING.tolist()


@pytest.mark.parametrize("corner", [None, "id", "0"])
@pytest.mark.parametrize("ids", [[101, 205, 207, 300], [1, 2, 3, 4]])
def test_a_square_table_with_numeric_ids(matrix, corner, ids):
    frame = pd.DataFrame(np.divide(H, 4), pd.Index(ids, name=corner), ids)
    assert matrix.values(frame.to_csv()) == matrix.values(saved(frame.to_excel)) == frame.to_numpy().tolist()


def test_distances_are_not_taken_for_ids(matrix):
    distances = np.abs(np.subtract.outer(range(6), range(6)))
    assert matrix.values(saved(np.savetxt, distances, "%d")) == distances.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1 4 layer key\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n",
        "0 4 layer\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n",
        "4e+00\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n",
        "4\n1 1 2\n2 2 1 3\n3 1 2\n4 0\n",
        "# A graph\n4\n1 1 2\n2 2 1 3\n3 1 2\n4 0\n",
        "0 4\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n",
        "4\n3 0\n0 1 1\n1 2 0 2\n2 1 1\n",
        "% CHOLMOD\n4 4 2 -1\n2 1 1\n3 2 1\n",
        "4 4 2 1\r1 2 1\r2 3 1\r",
        "4 4 4 0\n1 0\n0 1\n2 1\n1 2\n",
    ],
)
def test_more_ways_to_write_a_path_and_an_island(matrix, text):
    assert matrix.values(text) == PATH


def test_links_at_distance_0(client):
    text, expected = "0 3 layer key\n1 2 0\n2 1 0\n2 3 1.5\n3 2 1.5\n", pytest.approx(np.log(1 - 0.81))
    assert spatial(client, text, binary=True).json()["results"][0]["logdet"] == expected
    body = {"matrix": store(client, "matrix", text, binary=True), "rho": [0.9], "row_standardize": True}
    assert client.post("/v1/spatial", json=body).json()["results"][0]["logdet"] == expected


@pytest.mark.parametrize("name", ["__null_dask_index__", "station", None])
def test_an_index_in_parquet(points, name):
    data = pd.DataFrame({"x": [0.5, 1.5]}, pd.Index([9, 4], name=name)).to_parquet(index=True)
    assert (points.values(data), points.notices(data)) == ([[0.5], [1.5]], ["column_dropped"])


def test_a_sparse_logical_matrix(matrix, points):
    data = saved(scipy.io.savemat, {"W": sparse.eye_array(30_000, dtype=bool, format="csc")})
    assert matrix(data).input.nonzeros == 30_000
    points.refusal(data, "invalid_points")


@each_table
def test_dates_and_times(points, write):
    times = pd.to_datetime(["1970-01-02 06:00", "2000-01-01 00:00", "1969-12-31 12:00"])
    found = points(write(pd.DataFrame({"time": times, "x": [0.5, 3, 1], "day": times.date})))
    assert found.data.tolist() == [[1.25, 0.5, 1], [10957, 3, 10957], [-0.5, 1, -1]]
    assert [column.unit for column in found.input.columns][:2] == ["days since 1970-01-01 UTC", None]
    assert points.values(write(pd.DataFrame({"time": times}))) == [[1.25], [10957], [-0.5]]


@pytest.mark.parametrize(
    ("cells", "fields"),
    [
        (["1970-02-01T07:00:00+01:00", "1970-01-13T00:00Z"], {}),
        (["01/02/1970 06:00", "13/01/1970"], {}),
        (["2/1/1970 6:00 AM", "1/13/1970 12:00 AM"], {}),
        (["01.02.1970 06:00:00", "13.01.1970"], {}),
        (["01/02/1970 06:00", "1970/01/13"], {"date_order": "dmy"}),
    ],
)
def test_ways_to_write_dates(points, cells, fields):
    assert points.values(f"t;x\n{cells[0]};0,5\n{cells[1]};1,5\n", **fields) == [[31.25, 0.5], [12, 1.5]]


def test_the_whole_column_settles_the_order_of_a_date(points):
    text = "t,x\n" + "03/04/1970,0.5\n" * 30_000
    assert "`date_order`" in points.refusal(text, "ambiguous_date")
    assert points.values(text + "13/04/1970,1\n")[0] == [92, 0.5]
    points.refusal(text + "13/04/1970,1\n04/13/1970,1\n", "not_a_number")
    points.refusal(text + "1970-02-30,1\n", "not_a_number")


def test_geojson(points):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [k, 50.5]},
            "properties": {"z": 2 * k, "a": "b"},
        }
        for k in (3, 1)
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    assert points.values(text) == [[3, 50.5], [1, 50.5]]
    assert (
        points.values(text, beside=["z"])
        == points.values(text, columns=[0, "lat", "z"])
        == [[3, 50.5, 6], [1, 50.5, 2]]
    )
    assert "centroids" in points.refusal(text.replace('"Point"', '"Polygon"'), "invalid_points")


@pytest.mark.parametrize(
    "text",
    ["x   y\n--- ---\n1.5 2\n3.5 4\n", "| x | y |\n|---|--:|\n| 1.5 | 2 |\n| 3.5 | 4 |\n".replace("|--:", "|---:")],
)
def test_dashes_under_the_header(points, text):
    assert points.values(text, columns=["x", "y"]) == [[1.5, 2], [3.5, 4]]


def zipped(*names):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "1")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (saved(pd.DataFrame({"x": [1.0]}).to_stata), "Stata"),
        (saved(lambda file: pd.DataFrame({"x": [1.0]}).to_stata(file, version=118)), "Stata"),
        ("5\n1 2 4 5\n2 1\n3 4\n4 1 3\n5 1\n", "Stata"),
        ("list(num = c(1, 2, 1),\nadj = c(2, 1, 3, 2),\nsumNumNeigh = 4)", "GeoBUGS"),
        (b"myID;Unknown\n\x58\0\0\0\0\0\0\0\x01\0\0\0", "ArcGIS"),
        (b"\0\0\x27\x0a" + bytes(96), "shapefile"),
        (zipped("a.shp", "a.dbf", "a.shx"), "shapefile"),
        (b"SQLite format 3\0" + bytes(84), "GeoPackage"),
        (b"CDF\x01" + bytes(28), "NetCDF"),
        (np.float32([1.01, 0.02, 0.98, -0.01, 0, 1]).tobytes(), "GCTA"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_formats_that_are_refused_by_name(matrix, content, name):
    assert name in matrix.refusal(content, "unsupported_format")


def test_blank_lines_without_end(matrix, points):
    for reader, start in (
        (points, b"x\n1.5\n"),
        (points, b""),
        (matrix, b"%%MatrixMarket matrix array real general\n"),
    ):
        assert "blank lines" in reader.refusal(
            gzip.compress(start) + gzip.compress(b"\n" * 2**24) * 1000, "too_large"
        )


def test_the_float32_inverse_of_a_symmetric_matrix(client):
    root = np.random.default_rng(0).standard_normal((200, 210))
    inverse = scipy.linalg.lu_solve(
        scipy.linalg.lu_factor(np.float32(root @ root.T)), np.eye(200, dtype=np.float32)
    )
    result = client.post("/v1/logdet/upload", files={"matrix": as_file(inverse)}).json()
    assert result["interval"][0] < -np.linalg.slogdet(root @ root.T)[1] < result["interval"][1]
    problem(
        client.post("/v1/logdet/upload", files={"matrix": as_file(inverse + np.tri(200) / 3e5)}),
        422,
        "not_symmetric",
    )


@pytest.mark.parametrize("n", [12, 300])
def test_an_indefinite_graph_is_not_called_singular(client, n):
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    response = client.post(
        "/v1/logdet/upload", files={"matrix": as_file(path)}, data={"shift": 1, "method": "exact"}
    )
    assert "is not positive definite" in problem(response, 422, "not_positive_definite")


@pytest.mark.parametrize(
    ("kernel", "correlation"),
    [
        ({"type": "RBF"}, np.exp(-2)),
        ({"type": "gaussian"}, np.exp(-2)),
        ({"type": "squared_exponential"}, np.exp(-2)),
        ({"type": "Matern", "nu": "inf"}, np.exp(-2)),
        ({"type": "exponential", "lengthscale": 2}, np.exp(-1)),
    ],
)
def test_other_names_of_kernels(client, kernel, correlation):
    assert answer(client, {"points": [0, 2], "kernel": kernel})["logdet"] == pytest.approx(
        np.log(1 - correlation**2)
    )


def test_points_in_metres_with_the_default_lengthscale(client):
    body = {"points": (500 * np.indices((20, 20)).reshape(2, -1).T).tolist(), "shift": 0.1}
    (warning,) = answer(client, body, kernel={"type": "matern"})["warnings"]
    assert (warning["code"], "about 500 " in warning["message"]) == ("points_far_apart", True)
    assert not codes(answer(client, body, kernel={"type": "matern", "lengthscale": 100}))


def test_titles_totals_and_faulty_rows_beside_labels(matrix, points):
    assert matrix.values("Weights\n\n" + WRITTEN["square.csv"].decode()) == H
    assert matrix.values(WRITTEN["square.csv"].replace(b"\n", b",\n")) == H
    links = "id,from,to,weight\n1,1001,1002,1\n2,1002,1001,1\n3,1001,1001,1\nTotal,3004,3004,3\n"
    assert matrix.values(links) == [[1, 1], [1, 0]]
    points.refusal("day,x\n2021-03-04,about 0.5\n2021-03-14,1.25\n2021-04-20,3.5\n", "not_a_number")


@each_table
@pytest.mark.parametrize("name", ["X", "...1", "gid", "V1", "row", "Unnamed: 0.1"])
def test_row_numbers_of_any_name_and_with_gaps(matrix, write, name):
    frame = pd.DataFrame({name: 100 + 3 * np.arange(12), "from": ENDS[:, 0], "to": ENDS[:, 1]})
    assert matrix.values(write(frame)) == RING.tolist()


def test_further_columns_are_never_taken_or_dropped_in_silence(matrix):
    links = pd.DataFrame({"source": ENDS[:, 0], "target": ENDS[:, 1]})
    for name, value in (("year", 2020), ("index", 0.35)):
        text = links.assign(**{name: value}).to_csv(index=False)
        assert (matrix.values(text), matrix.notices(text)[0]) == ((value * RING).tolist(), "weights_assumed")
    matrix.refusal(links.assign(x=0.5, y=1.5).to_csv(index=False), "unsupported_format")
    matrix.refusal(links.assign(day=pd.Timestamp("2020-01-01")).to_parquet(), "not_a_number")
    assert matrix.values("id,neighbor,weight\n1,2,1\n2,1,1\n3,4,1\n4,3,1\n")[2] == [0, 0, 0, 1]
    assert matrix.values("5 6\n1 2\n2 3\n3 4\n4 5\n1 5\n2 4\n", triangle="upper")[0] == [0, 1, 0, 0, 1]
    assert matrix.values(",from,to\n0,AL,GA\n1,GA,AL\n") == matrix.values("a,b\nAL,GA\nGA,AL\n", columns=["a", "b"])


@pytest.mark.parametrize("names", ["ijk", "ABCDEFGHIJKLMNOPQRSTUV"])
def test_units_that_are_called_i_and_j(matrix, names):
    frame = pd.DataFrame(np.eye(len(names)) + 1, list(names), list(names))
    assert matrix.values(frame.to_csv()) == matrix.values(saved(frame.to_excel)) == frame.to_numpy().tolist()


def test_a_tables_own_columns_go_before_loose_vectors(points):
    workspace = WRITTEN["shadowed.RData"]
    assert points.values(workspace, variable="sites", columns=["lon", "y"]) == [[1.5, 5], [2.5, 6], [4, 8]]
    assert points(workspace, variable="unnamed").data.shape == (3, 2)
    point = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}, "properties": {"lon": 7}}
    assert points.values(json.dumps(point), columns=["lon", "geometry.lon"]) == [[7, 1]]


def test_dates_written_as_text_in_parquet(points):
    data = pd.DataFrame({"day": ["01.02.1970", "03.01.1970"]}).to_parquet()
    assert (points.values(data), points.values(data, date_order="mdy")) == ([[31], [2]], [[1], [59]])


@pytest.mark.parametrize(
    "name",
    [
        *(f"pysal.{it}" for it in ("gal", "gwt", "mtx", "dat", "csv", "parquet")),
        *(it for it in WRITTEN if "spdep" in it),
    ],
)
def test_a_lattice_from_libpysal_and_spdep(matrix, name):
    spectrum = sorted(a + b for a in (-1, 1) for b in (-(2**0.5), 0, 2**0.5))
    assert np.sort(np.linalg.eigvals(matrix.values(WRITTEN[name]))) == pytest.approx(spectrum)


def test_other_weights_from_libpysal_are_refused_by_name(matrix):
    assert "Stata" in matrix.refusal(WRITTEN["pysal.txt"], "unsupported_format")
    assert "ArcGIS" in matrix.refusal(WRITTEN["pysal.swm"], "unsupported_format")


def test_entries_in_vectors_from_r(matrix):
    assert matrix.values(WRITTEN["triplet.rds"]) == H
    assert matrix.values(WRITTEN["stan.rds"], triangle="upper", n=4) == PATH
    assert "`n`" in matrix.refusal(WRITTEN["stan.rds"], "ambiguous_table")
    assert matrix.values(WRITTEN["awkward.rds"], variable="twice") == [[0, 1], [1, 0]]
    assert matrix.values(WRITTEN["awkward.rds"], variable="named") == [[0, 1], [1, 0]]
    assert matrix.values(WRITTEN["ends.rds"], n=4) == PATH


@pytest.mark.parametrize("save", [lambda **it: saved(np.savez, **it), lambda **it: saved(scipy.io.savemat, it)])
def test_entries_in_vectors_and_arrays(matrix, save):
    entries = sparse.coo_array(np.array(PATH) / 2)
    i, j, v = entries.row, entries.col, entries.data
    for content, fields in (
        (save(row=i, col=j, data=v, shape=entries.shape), {}),
        (save(v=v, j=j + 1.0, i=i + 1.0, n=4), {"n": 4}),
        (save(row=i, col=j, val=v, i=3, j=3, dims=(4, 4)), {}),
        (save(a=i, b=j, w=v, other=2 * v), {"columns": ["a", "b", "w"], "n": 4}),
        (save(T=np.column_stack([v, i, j])), {"columns": [1, 2, 0], "n": 4}),
        (saved(np.save, np.column_stack([i, j, v])), {"columns": [0, 1, 2], "n": 4}),
    ):
        assert matrix.values(content, **fields) == entries.toarray().tolist()
    assert matrix.values(save(H=H, i=i, j=j)) == H
    matrix.refusal(save(H=H), "invalid_request", n=4)
    matrix.refusal(save(row=i, col=j, data=v, shape=(4, 5)), "not_square")
    matrix.refusal(save(i=i, j=j, x=0.5), "length_mismatch")
    assert "`columns`" in matrix.refusal(save(a=i, b=j), "variable_required")


def test_other_variables_beside_a_list_of_links(matrix):
    i, j = ENDS.T
    for variables in ({"N": 6, "x": np.arange(12.0)}, {"n": 57, "n_nodes": 6}):
        content = saved(np.savez, node1=i, node2=j, **variables)
        assert (matrix.values(content), matrix.notices(content)) == (RING.tolist(), [])
    matrix.refusal(saved(np.savez, i=i, j=j, n=12), "ambiguous_table")
    matrix.refusal(saved(np.savez, i=i, j=j, cov=np.eye(2)), "variable_required")
    for values in (i.astype("M8[D]"), i.astype(str), np.zeros(12, "V3")):
        matrix.refusal(saved(np.savez, i=i, j=j, x=values), "not_a_number")
    matrix.refusal(saved(np.save, 3), "invalid_request", columns=[0, 1])
    assert matrix.values(saved(np.savez, i=i.astype("S"), j=j)) == RING.tolist()
    assert matrix.values(saved(np.save, ENDS.T), columns=[0, 1]) == RING.tolist()
    records = pd.DataFrame({"a": i, "b": j}).to_records()
    assert matrix.values(saved(np.save, records), columns=["a", "b"]) == RING.tolist()


def test_the_column_numbers_of_pandas_above_links(matrix):
    once = ENDS[ENDS[:, 0] < ENDS[:, 1]]
    assert matrix.values(pd.DataFrame(once).to_csv(index=False), triangle="upper") == RING.tolist()
    assert "header_doubtful" in matrix.notices(pd.DataFrame(ENDS + 1).to_csv(index=False))
    assert matrix.notices(pd.DataFrame(ENDS).to_csv(index=False, header=False), n=6) == []


@each_table
def test_a_square_table_beside_its_row_ids(matrix, write):
    frame = pd.DataFrame(RING / 2, columns=[f"X{k}" for k in range(6)])
    frame.insert(0, "fips", 37001 + 2 * np.arange(6))
    assert matrix.values(write(frame)) == (RING / 2).tolist()


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_rows_in_another_order_than_the_columns(matrix, write):
    frame = pd.DataFrame(RING, list("bacdfe"), list("bacdfe"))
    assert "order" in matrix.refusal(write(frame.sort_index()), "ambiguous_table")


def test_periods_are_no_coordinates(points):
    points.refusal(pd.DataFrame({"t": pd.period_range("2020-01", periods=3)}).to_parquet(), "columns_required")


def test_compressed_rows_saved_by_hand(matrix):
    rows = sparse.csr_array(np.triu(H))
    content = saved(np.savez, data=rows.data, indices=rows.indices, indptr=rows.indptr, shape=rows.shape)
    assert (matrix.values(content), matrix.notices(content)) == (np.triu(H).tolist(), ["layout_assumed"])


@pytest.mark.parametrize(
    "content",
    [
        WRITTEN["exponents.rds"],
        "0 3 layer key\n1e+05 200000 1\n2e+05 100000 1\n200000 7.0 1\n7 200000 1\n",
        pd.DataFrame({"from": ["01", "02", "02", "10"], "to": [2, 1, 10, 2]}).to_parquet(),
        "id,1e+05,2e+05,300001\n100000,0,1,0\n200000,1,0,1\n300001,0,1,0\n",
    ],
    ids=["rds", "gwt", "parquet", "square"],
)
def test_one_id_in_two_spellings(matrix, content):
    assert np.sort(np.linalg.eigvals(matrix.values(content))) == pytest.approx([-(2**0.5), 0, 2**0.5])


def test_a_count_that_may_not_be_of_units(matrix):
    assert "size_assumed" in matrix.notices("5\n1 1 2\n2 2 2\n3 3 2\n1 2 1\n2 1 1\n")


def test_points_of_sf_and_sp_and_broken_down_times(points):
    expected = [[1.5, 0, 5], [2.5, 3, 6], [4, 1, 8]]
    assert points.values(WRITTEN["places.rds"], variable="sf", columns=["X", "Y", "z"]) == expected
    assert points.values(WRITTEN["places.rds"], variable="sp", columns=["lon", "lat", "z"]) == expected
    assert points.values(WRITTEN["places.rds"], variable="sp") == [row[:2] for row in expected]
    assert points.values(WRITTEN["awkward.rds"], variable="kept", columns=["X", "Y"]) == [
        [1.5, 0],
        [2.5, 3],
        [4, 1],
    ]
    times = points.values(WRITTEN["places.rds"], variable="times", columns=["time"], drop_incomplete=True)
    assert times == [[1.25], [11139]]
