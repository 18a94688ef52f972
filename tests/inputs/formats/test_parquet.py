import datetime
import decimal

import pyarrow as pa
import pyarrow.parquet as pq

from tests.inputs.writers import parquet, saved


def test_columns_of_every_type(points):
    data = parquet(
        Lon=pa.array([0.5, 1.5], pa.float32()),
        count=[2**60, 3],
        price=[decimal.Decimal("1.25"), decimal.Decimal("2.50")],
        site=["1", "2"],
        day=[datetime.date(2024, 1, 2)] * 2,
    )
    assert points.values(data, columns=["lon", 1, "PRICE"]) == [[0.5, 2**60, 1.25], [1.5, 3, 2.5]]
    assert "'site'" in points.refusal(data, "columns_required")
    assert "string" in points.refusal(data, "not_a_number", columns=["site"])
    assert points.values(data, columns=["day"]) == [[19724]] * 2


def test_the_index_of_pandas_is_left_out_aloud(points):
    data = parquet(x=[0.5, 1.5], __index_level_0__=[4, 9])
    assert (points.values(data), points.notices(data)) == ([[0.5], [1.5]], ["column_dropped"])


def test_nulls(points):
    data = parquet(x=[5, None, 7], y=[0.5, 1.5, 2.5])
    assert "Row 2 (counting from 1), column 0 ('x')" in points.refusal(data, "missing_value")
    assert points.values(data, drop_incomplete=True) == [[5, 0.5], [7, 2.5]]
    assert len(points.values(data, columns=["y"])) == 3


def test_columns_that_share_a_name(points):
    data = saved(lambda file: pq.write_table(pa.table([[5], [6], [7]], names=["x", "x", "x.y"]), file))
    assert points.values(data, columns=[2, 1, 0]) == [[7, 6, 5]]
    points.refusal(data, "ambiguous_column", columns=["x"])


def test_refusals(points, matrix):
    data = parquet(x=[0.5] * 9)
    points.refusal(data, "too_large", max_n=8)
    points.refusal(data[:-9], "corrupt_file")
    points.refusal(parquet(x=pa.array([], pa.float64())), "no_points")
    assert "`points`" in matrix.refusal(data, "unsupported_format")
