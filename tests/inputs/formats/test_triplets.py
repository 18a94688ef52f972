import pytest

WHOLE = [[2, 1], [1, 3]]
LINES = "1 1 2\n2 1 1\n1 2 1\n2 2 3\n"


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        (LINES, {}),
        (LINES + "2 2 0\n", {}),
        ("2 2 4\n" + LINES, {}),
        ("# a comment\n" + LINES.replace(" ", "\t"), {}),
        ("% a comment\n" + LINES, {}),
        ("0,0,2\n1,0,1\n0,1,1\n1,1,3\n", {}),
        ("1 1 2\n2 1 1\n2 2 3\n", {"triangle": "lower"}),
        ("2 2 3\n1 1 2\n2 1 1\n2 2 3\n", {"triangle": "lower"}),
        ("col,row,value\n1,1,2\n1,2,1\n2,2,3\n", {"triangle": "lower"}),
        ("Value,note,J,I\n2,a,1,1\n1,b,1,2\n3,c,2,2\n", {"triangle": "lower"}),
        ('"i" "j" "x"\n"1" 1 1 2\n"2" 2 1 1\n"3" 2 2 3\n', {"triangle": "lower"}),
    ],
)
def test_ways_to_write_one_matrix(matrix, text, fields):
    assert matrix.values(text, **fields) == WHOLE
    assert "size_assumed" in matrix.notices(text, **fields)


def test_the_size_is_assumed_aloud_or_given(matrix):
    assert matrix.notices(LINES, n=3) == []
    assert matrix.values(LINES, n=3) == [[2, 1, 0], [1, 3, 0], [0, 0, 0]]
    assert matrix.values(LINES, index_base=0) == [[0, 0, 0], [0, 2, 1], [0, 1, 3]]
    assert matrix(LINES + "9 9 0\n").input.n == 9
    matrix.refusal(LINES, "index_out_of_range", n=1)
    matrix.refusal(LINES + "1e12 1e12 1\n", "too_large", n=10**12)


def test_pairs_are_ones(matrix):
    assert matrix.values("1,2\n2,1\n2,2\n") == [[0, 1], [1, 1]]


def test_rows_are_limited_as_entries_and_not_as_points(matrix):
    assert matrix.values(LINES, max_n=2, max_entries=4) == WHOLE
    matrix.refusal(LINES, "too_large", max_entries=3)


def test_a_size_line_that_does_not_fit_is_not_an_entry(matrix):
    assert "2 follow" in matrix.refusal("2 2 4\n1 1 2\n2 1 1\n", "wrong_entry_count")
    matrix.refusal("3 3 3\n2 1 1\n1 2 1\n2 1 1\n", "ambiguous_table")


def test_three_rows_of_three(matrix):
    assert matrix.values("2 1 0\n1 2 1\n0 1 2\n") == [[2, 1, 0], [1, 2, 1], [0, 1, 2]]
    assert matrix.values("1 1 2\n2 2 3\n3 3 4\n") == [[2, 0, 0], [0, 3, 0], [0, 0, 4]]
    both = "0 0 1\n0 1 1\n1 1 2\n"
    matrix.refusal(both, "ambiguous_table", triangle="upper")
    assert matrix.values(both, triangle="upper", n=2) == [[1, 1], [1, 2]]


@pytest.mark.parametrize("text", ["0.5 1 2\n" + LINES, "1 2 3 4\n5 6 7 8\n", "a,b\nc,d\n", "1,1,a\n2,2,b\n"])
def test_other_tables_are_pointed_to_points(matrix, text):
    assert "`points`" in matrix.refusal(text, "unsupported_format")


def test_matrix_market_behind_other_text_is_not_taken_for_triplets(matrix):
    matrix.refusal("% saved\n%%MatrixMarket matrix coordinate real symmetric\n2 2 4\n" + LINES, "invalid_header")
