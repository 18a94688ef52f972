import datetime

from tests.inputs.writers import xlsx

POINTS = [[0.5, 10], [-1.125, 2.5], [3, 0.75]]


def test_a_sheet_as_people_lay_it_out(points):
    notes = ['a "quoted"\tword', "two\nlines", "1,5"]
    body = [[None, note, *point] for note, point in zip(notes, POINTS, strict=True)]
    data = xlsx(Sites=[["Survey 2024"], [], [None, "Note", "Lon", "Lat"], *body, [None, "Total", 2.375, 13.25]])
    loaded = points(data, columns=["lon", "LAT"])
    assert loaded.data.tolist() == POINTS
    assert [notice.code for notice in loaded.notices] == ["lines_skipped", "totals_dropped"]
    assert [(column.index, column.name) for column in loaded.input.columns] == [(2, "Lon"), (3, "Lat")]
    assert "'Note'" in points.refusal(data, "not_a_number")


def test_numbers_beside_text_with_decimal_commas(points):
    assert points.values(xlsx(S=[["x", "note"], [1.125, "2,5"], [2.375, "3,5"]]), columns=["x"]) == [
        [1.125],
        [2.375],
    ]


def test_sheets(points):
    data = xlsx(A=POINTS, B=[[7.5]], Old=[[8.5]], hidden=["Old"])
    assert "'A', 'B'." in points.refusal(data, "sheet_required")
    assert points.values(data, sheet="a") == POINTS
    assert points.values(data, sheet="Old") == [[8.5]]
    assert "'Old'" in points.refusal(data, "unknown_sheet", sheet="C")
    assert points(xlsx(Empty=[], Old=[[8.5]], A=POINTS, hidden=["Old"])).input.sheet == "A"
    points.refusal(xlsx(Empty=[]), "no_points")


def test_gaps_are_named_by_their_row(points):
    for gap in (None, "#DIV/0!", "=A2*2"):
        data = xlsx(S=[[], ["x", "y"], POINTS[0], [1, gap], *POINTS[1:]])
        assert "Row 4, column 1 ('y')" in points.refusal(data, "missing_value")
        assert points.values(data, drop_incomplete=True) == POINTS


def test_times_of_day_and_truth_values_are_not_coordinates(points):
    for value in (datetime.time(12), True):
        data = xlsx(S=[["when", "x"], [value, 0.5], [value, 1.5]])
        points.refusal(data, "columns_required")
        points.refusal(data, "not_a_number", columns=["when"])


def test_a_stray_cell_far_away_is_refused_in_bounded_memory(points):
    points.refusal(xlsx(S=[*POINTS, *[[]] * 2000, {2000: 1}]), "too_large", max_entries=10**6)
