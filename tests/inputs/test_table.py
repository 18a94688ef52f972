import pytest

from app.errors import InputError, TooLargeError
from app.inputs.files import read_points
from app.inputs.limits import Limits
from app.inputs.reading import Choices
from app.inputs.table import reader as table

POINTS = [[0.5, 10], [-1.25, 2.5], [3, 0.75]]
BODY = "0.5,10\n-1.25,2.5\n3,0.75\n"
CLEAN = "x,y\n" + BODY
FLOATS = "0.5,10.0\n-1.25,2.5\n3.0,0.75\n"
SHORT_HEADER = "Date,Time,Mean\n1958-03,0.5,10,7\n1958-04,-1.25,2.5,7\n1958-05,3,0.75,7\n"


def european(text, delimiter=";"):
    return text.replace(",", delimiter).replace(".", ",")


def rows(template, header=""):
    """The points, each put into the template with its number from 0 and from 1."""
    return header + "".join(template.format(x=x, y=y, i=i, j=i + 1) + "\n" for i, (x, y) in enumerate(POINTS))


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None, drop=None, **limits):
        path = tmp_path / "upload"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        loaded = read_points(path, Choices(columns=columns, drop_incomplete=drop), Limits(**limits))
        return loaded.data.tolist(), [notice.code for notice in loaded.notices]

    return read


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (CLEAN, None),
        (BODY, None),
        (BODY, ["0", "1"]),
        (CLEAN, [" X", "Y"]),
        (european(CLEAN), None),
        (european(BODY), None),
        (european(BODY, "\t"), None),
        (european(CLEAN, " "), None),
        (european(BODY, " "), None),
        (european(rows('"{x}"|"{y}"')).replace("|", ","), None),
        (CLEAN.replace(",", ";"), None),
        (CLEAN.replace(",", "\t"), None),
        (CLEAN.replace(",", "|"), None),
        (CLEAN.replace(",", "   "), ["x", "y"]),
        (CLEAN.replace(",", " , "), None),
        (BODY.replace(",", ", "), None),
        (rows("\t{x}  {y} "), None),
        ("sep=;\n" + european(CLEAN), None),
        ("\n,\nx,y\n\n0.5,10\n,\n-1.25,2.5\n  \n3,0.75\n,\n", None),
        (rows("{x},{y},", "x,y,\n"), None),
        (rows("{x},{y},", "x,y\n"), ["x", "y"]),
        (rows(",{x},{y}", ",x,y\n"), None),
        (rows('"{x}", "{y}"', '"x", "y"\n'), None),
        ("# made today\n" * 2000 + "# x y\n" + rows("{x} {y}\n# note"), ["x", "y"]),
        ("#x,y\n" + BODY + "#end\n", ["x", "y"]),
        (CLEAN.replace("-", "−").replace("2.5", "0.25D+01"), None),
        (("Höhe,Größe\n" + BODY).encode("cp1252"), ["HÖHE", "größe"]),
        (("широта,долгота\n" + BODY).encode("cp1251"), None),
        (rows("{y},NA,{x},", "y,a,x,b\n"), ["x", "y"]),
        (rows('"a, ""b""\nc",{x},{y}', "note,x,y\n"), ["x", "y"]),
        (rows('{x},{y},5" nail', "x,y,note\n"), ["x", "y"]),
        (rows("#{j},{x},{y}", "#,x,y\n"), ["x", "y"]),
        (rows("#N/A,{x},{y}", "a,x,y\n"), ["x", "y"]),
        (rows("Site 1234{j}\t{x}\t{y}"), [1, 2]),
        (rows("{x},{y},at 123456 Main St"), [0, 1]),
        (european(rows("{x},a,b,c,{y}")), [0, 4]),
        (rows('"{j}" {x} {y}', '"x" "y"\n'), ["x", "y"]),
        (rows("7,{x},{y}", "id,2019,2020\n").replace("id,2019", "id,x"), ["x", "2020"]),
        (SHORT_HEADER, [1, "2"]),
    ],
)
def test_the_same_as_the_clean_file(read, text, columns):
    assert read(text, columns) == (POINTS, [])


@pytest.mark.parametrize(
    ("text", "columns", "notice"),
    [
        ("Survey of sites\n\n" + CLEAN, ["x", "y"], "lines_skipped"),
        ("Survey of sites\n" + BODY, None, "lines_skipped"),
        ("Survey 2024,\n" + CLEAN, None, "lines_skipped"),
        ("Sites, north, 2024\n" + european(CLEAN), None, "lines_skipped"),
        ("Survey of 2024\n" + CLEAN.replace(",", " "), None, "lines_skipped"),
        ("x,y\nkm,km\n" + BODY, ["x", "y"], "lines_skipped"),
        (rows("{i},{x},{y}", ",x,y\n"), None, "column_dropped"),
        (rows("{i}7,{x},{y}", "Unnamed: 0,x,y\n"), None, "column_dropped"),
        (rows("{i},{x},{y}", ",0,1\n"), None, "column_dropped"),
        (rows("{i},{x},{y}", ",0,1\n"), [1, 2], None),
        (rows('"{j}",{x},{y}', '"","x","y"\n'), None, "column_dropped"),
        (rows('"{j}" {x} {y}', '"x" "y"\n'), None, "column_dropped"),
        (rows('"a {j}" {x} {y}', '"x" "y"\n'), None, "column_dropped"),
        (rows("{j}\t{x}\t{y}", "x\ty\n"), None, "column_dropped"),
        (rows("a,{x},{y}", "s,x,y\n") + "Total,2.25,13.25\n\n", ["x", "y"], "totals_dropped"),
        ("0,1\n" + FLOATS, None, "header_assumed"),
    ],
)
def test_what_is_left_out_is_reported(read, text, columns, notice):
    assert read(text, columns) == (POINTS, [notice] if notice else [])


@pytest.mark.parametrize(
    ("text", "columns", "points", "notices"),
    [
        ("7", None, [[7]], []),
        ("Decimal Date\n1.5\n2\n", ["decimal date"], [[1.5], [2]], []),
        ('"x"\n"1" 1.5\n"2" 7\n', None, [[1.5], [7]], ["column_dropped"]),
        (",0\n0,1.5\n1,7.0\n", None, [[1.5], [7]], ["column_dropped"]),
        ("Zeit\n1,5\n2\n3\n", None, [[1.5], [2], [3]], ["decimal_mark_assumed"]),
        ("1,5\n4,25\n", None, [[1, 5], [4, 25]], ["delimiter_assumed"]),
        ("1,5\n4,25\n", [1, 0], [[5, 1], [25, 4]], []),
        ("x,y\n1,5\n4,25\n", None, [[1, 5], [4, 25]], []),
        ("1,234;5\n2,5;6\n", None, [[1.234, 5], [2.5, 6]], []),
        ("1,234;5\n", None, [[1.234, 5]], ["decimal_mark_assumed"]),
        ("1.234,5;1\n2.000;1 000,5\n", None, [[1234.5, 1], [2000, 1000.5]], []),
        ('"1,234.5",1\n"2,000",2\n', None, [[1234.5, 1], [2000, 2]], []),
        ("t,y\n1,5\n2,5\n3,5\n", None, [[1, 5], [2, 5], [3, 5]], ["row_numbers_used"]),
        (",x\n0,5\n1,6\n", ["0", "1"], [[0, 5], [1, 6]], ["row_numbers_used"]),
        ("2019,2020\n" + FLOATS, None, [[2019, 2020], *POINTS], ["header_doubtful"]),
        ("a,1.5\nb,2.5\nTotal,9\n", [1], [[1.5], [2.5], [9]], ["totals_doubtful"]),
        ("1 234,5\n2 345,5\n", None, [[1, 234.5], [2, 345.5]], ["delimiter_assumed"]),
        ("x,y\n1 234,5 678\n", None, [[1234, 5678]], []),
        ("x,X\n1,2\n", ["X"], [[2]], []),
    ],
)
def test_judgements(read, text, columns, points, notices):
    assert read(text, columns) == (points, notices)


@pytest.mark.parametrize(
    ("text", "columns", "code", "words"),
    [
        (rows("a,{x},{y}", "site,x,y\n"), None, "columns_required", "0 'site', 1 'x', 2 'y'"),
        ("".join(f"{i},0.5\n" for i in range(9)), None, "columns_required", "count the rows"),
        (rows("{x},{y}", ",y\n"), None, "columns_required", "column 0 no name"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", None, "columns_required", "2 names"),
        ("1.5,2,\n" * 1500 + "1,2,3\n", None, "columns_required", "Line 1,501"),
        (SHORT_HEADER, None, "columns_required", "3 names"),
        (SHORT_HEADER, ["Time"], "ambiguous_column", "rows have 4 cells"),
        ("x,x\n1,2\n", ["x"], "ambiguous_column", "more than once"),
        (rows("{i},{x},{y}", ",0,1\n"), ["0", "1"], "ambiguous_column", "name of column 1"),
        (CLEAN, ["z"], "unknown_column", "0 'x', 1 'y'"),
        (CLEAN, [2], "unknown_column", "no column 2"),
        (CLEAN, [-1], "unknown_column", "no column -1"),
        (BODY, ["x"], "unknown_column", "no header"),
        (CLEAN, ["x", 0], "invalid_columns", "twice"),
        (CLEAN, [], "invalid_columns", "empty"),
        (CLEAN + "1,\n", None, "missing_value", "Line 5, column 1 ('y'), is empty"),
        (CLEAN + "NA,1\n", None, "missing_value", "Line 5, column 0 ('x')"),
        (CLEAN + "#N/A,1\n", None, "missing_value", "Line 5"),
        (CLEAN + "nan,1\n", None, "missing_value", "Line 5"),
        ("NA,NA\n" + BODY, None, "missing_value", "Line 1"),
        ("NA,1\n" + BODY, None, "missing_value", "Line 1"),
        ("x,y\nNA,NA\n" + BODY, None, "missing_value", "Line 2"),
        ("s,x,y\na,,\nb,1,2\n", ["x", "y"], "missing_value", "Line 2"),
        ("1\t\t3\n4\t5\t6\n", None, "missing_value", "Line 1"),
        ('x\n1.5\n""\n2.5\n', None, "missing_value", "Line 3"),
        (CLEAN + "1e999,1\n", None, "not_finite", "Line 5"),
        (CLEAN + "-Inf,1\n", None, "not_finite", "Line 5"),
        (CLEAN + "5%,1\n", None, "not_a_number", "'5%'"),
        (CLEAN + "1_0,1\n", None, "not_a_number", "'1_0'"),
        (CLEAN + CLEAN, None, "not_a_number", "Line 5"),
        ("1.2x,3\n" + BODY, None, "not_a_number", "Line 1"),
        ("x,y\nabc,3\n" + BODY, None, "not_a_number", "Line 2"),
        ("abc,3\n" + BODY, None, "ambiguous_table", "Line 1"),
        (CLEAN + "1\n", [0], "ragged_row", "Line 5"),
        (CLEAN + "1,2,3\n", [0], "ragged_row", "Line 5"),
        ("1.5\n" + BODY, None, "ragged_row", "Line 1"),
        ('1,2,"a\n3,4,b\n5,6,c\n', [0, 1], "unbalanced_quote", "Line 1"),
        ('1,2,a\n1,2,"\n3,4,b\n5,6,"\n', [0, 1], "unbalanced_quote", "Line 2"),
        ("Zeit\n1,5\n2,25\n", None, "ambiguous_table", "one number or two columns"),
        ("1,5\n2,05\n", None, "ambiguous_table", "one number or two columns"),
        ("1,234\t5\n2,345\t6\n", None, "ambiguous_number", "'1,234'"),
        ("1,5;1.234\n2,5;2.345\n", None, "ambiguous_number", "'1.234'"),
        ("1,5;2,5\n3.5;4,5\n", None, "ambiguous_number", "decimal comma"),
        ("x,y\n", None, "no_points", "'x,y'"),
    ],
)
def test_refusals(read, text, columns, code, words):
    with pytest.raises(InputError) as caught:
        read(text, columns)
    assert caught.value.code == code
    assert words in caught.value.detail


@pytest.mark.parametrize("limit", ["max_n", "max_dimension", "max_entries", "max_upload_bytes"])
def test_limits(read, limit):
    with pytest.raises(TooLargeError, match="LOGDET_" + limit.upper()):
        read(CLEAN, **{limit: 1})


@pytest.mark.parametrize(("delimiter", "last"), [(";", "1.5"), ("\t", "1,5")])
def test_a_decimal_mark_may_first_appear_far_down(read, delimiter, last):
    text = f"3{delimiter}2\n" * 1100 + f"{last}{delimiter}2\n"
    assert read(text) == ([[3, 2]] * 1100 + [[1.5, 2]], [])


def test_users_text_is_shortened_and_escaped(read):
    with pytest.raises(InputError) as caught:
        read(CLEAN + "1,a\x1b" + "z" * 5000 + "\n")
    assert len(caught.value.detail) < 300
    assert "\x1b" not in caught.value.detail


@pytest.mark.parametrize("size", [1, 5, 16, 33])
def test_rows_and_quoted_cells_may_straddle_blocks(read, monkeypatch, size):
    monkeypatch.setattr(table, "_BLOCK_BYTES", size)
    text = rows('{x},{y},"a\nb\nc"', "x,y,note\n").replace("\n", "\r\n")
    assert read(text, [0, 1]) == (POINTS, [])
    with pytest.raises(InputError, match="Line 11,"):
        read(text + "1,NA,a", [0, 1])


@pytest.mark.parametrize("text", [CLEAN, european(CLEAN), rows('{x} {y} "a b"'), rows("{x},{y},é\n")])
def test_ordinary_files_stay_on_the_fast_path(read, monkeypatch, text):
    monkeypatch.delattr(table, "_parse_by_row")
    assert read(text, [0, 1]) == (POINTS, [])


@pytest.mark.parametrize("gap", ["7,\n", ",7\n", "NA,7\n", "7,NaN\n", "#N/A,7\n", '7,""\n', "7\n"])
def test_incomplete_rows_are_dropped_only_on_request(read, gap):
    text = CLEAN.replace("\n-1.25", f"\n{gap}-1.25") + gap
    assert read(text, drop=True) == (POINTS, ["rows_dropped"])
    assert read(european(text), drop=True)[0] == POINTS
    with pytest.raises(InputError, match="Line 3"):
        read(text)


@pytest.mark.parametrize(
    ("row", "code"),
    [("7,inf", "not_finite"), ("7,1_0", "not_a_number"), ("NA,x", "not_a_number"), ("1,2,3", "ragged_row")],
)
def test_dropping_does_not_hide_other_faults(read, row, code):
    with pytest.raises(InputError) as caught:
        read(CLEAN + f"NA,1\n{row}\n", drop=True)
    assert caught.value.code == code


def test_a_gap_in_an_unused_column_drops_nothing(read):
    assert read(rows("{x},{y},NA", "x,y,z\n"), ["x", "y"], drop=True) == (POINTS, [])


def test_dropping_every_row_is_refused(read):
    with pytest.raises(InputError, match="Every row lacks a value"):
        read("x,y\n1,NA\nNA,2\n", drop=True)


def test_two_variables_of_octave_are_not_joined(read):
    variable = "# name: {}\n# type: matrix\n# rows: 3\n# columns: 2\n" + BODY.replace(",", " ") + "\n\n"
    text = "# Created by Octave 7.3.0\n" + variable.format("X")
    assert read(text)[0] == POINTS
    with pytest.raises(InputError, match="save -v7"):
        read(text + variable.format("Y"))
