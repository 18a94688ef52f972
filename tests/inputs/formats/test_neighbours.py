import pytest

PATH = [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]
GAL = "4\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n"
GWT = "0 4 towns id\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n"


@pytest.mark.parametrize(
    "text",
    [
        GAL,
        GAL.replace("4\n1 1", "0 4 my towns POLYID\n1 1").replace("\n", " \r\n").encode("utf-16"),
        "4\n4 0\n3 1\n2\n2 2\n3\n1\n1 1\n2\n",
        "4\n0 1\n1\n1 2\n0 2\n2 1\n1\n3 0\n",
        "4\n37001 1\n37003\n37003 2\n37001 37005\n37005 1\n37003\n37007 0\n",
        "4\nAsh 1\nElm\nElm 2\nAsh Oak\nOak 1\nElm\nYew 0\n",
        GWT,
        GWT.replace("0 4 towns id", "4").replace(" ", "\t"),
    ],
    ids=range(8),
)
def test_ways_to_write_a_path_and_an_island(matrix, text):
    assert (matrix.values(text), matrix.notices(text)) == (PATH, [])


def test_what_may_not_be_meant_is_pointed_out(matrix):
    assert matrix.notices(GWT.replace("1 2 1", "1 2 0.25")) == ["weights_assumed"]
    assert matrix.notices(GWT + "1 2 1\n") == ["links_repeated"]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (GAL[:-6], "wrong_entry_count"),
        (GAL[:-8], "invalid_line"),
        (GAL.replace("1 3\n", "1 3 4\n"), "invalid_line"),
        (GAL.replace("4 0", "3 0"), "invalid_line"),
        (GAL.replace("1 3\n", "1 9\n"), "index_out_of_range"),
        (GWT + "1 3\n", "invalid_line"),
        (GWT + "1 3 x\n", "not_a_number"),
        (GWT.replace("0 4", "0 1000000000000"), "too_large"),
    ],
)
def test_refusals(matrix, text, code):
    matrix.refusal(text, code)


def test_tables_are_not_mistaken_for_them(matrix, points):
    assert points.values("0 4 5 6\n1 2 3 4\n", columns=[1]) == [[4], [2]]
    assert matrix.values("0 4 5 6\n4 1 0 0\n5 0 1 0\n6 0 0 1\n")[0] == [0, 4, 5, 6]
