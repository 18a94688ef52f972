import numpy as np
import pytest
from scipy import sparse

from app.errors import InputError, TooLargeError
from app.inputs.entries import assemble, mirror_dense
from app.inputs.limits import Limits


def build(row, col, data, n=2, index_base=0, triangle=None, **limits):
    return assemble(n, row, col, data, index_base=index_base, triangle=triangle, limits=Limits(**limits))


def test_repeats_are_summed_into_a_canonical_matrix():
    matrix = build([2, 1, 1, 1], [2, 2, 1, 1], [3, 0, 1, 1], index_base=1)
    assert matrix.toarray().tolist() == [[2, 0], [0, 3]]
    assert (matrix.dtype, matrix.nnz, matrix.has_canonical_format) == (np.float64, 2, True)


@pytest.mark.parametrize(("n", "count"), [(1, 9), (7, 300), (3000, 200_000), (2**17, 1_100_000), (10**6, 50)])
@pytest.mark.parametrize("triangle", [None, "lower", "upper"])
def test_entries_in_any_order_give_scipys_matrix(n, count, triangle):
    rng = np.random.default_rng(count)
    # Whole numbers, so that the order of summing does not matter. Rows differ widely in length.
    places, data = (n * rng.random((2, count)) ** 3).astype(int), rng.integers(-3, 4, count)
    places[:, 0] = n - 1
    row, col = {None: places, "upper": np.sort(places, axis=0), "lower": np.sort(places, axis=0)[::-1]}[triangle]
    expected = sparse.coo_array((data, (row, col)), shape=(n, n)).tocsr()
    if triangle:
        expected = expected + expected.T - sparse.diags_array(expected.diagonal(), dtype=float)
    matrix = build(row, col, data, n=n, triangle=triangle)
    matrix.check_format()
    assert (matrix != expected).nnz == 0
    assert (matrix.nnz, matrix.has_canonical_format) == (expected.count_nonzero(), True)


def test_no_entries_make_a_zero_matrix():
    assert build([], [], [], triangle="lower").toarray().tolist() == [[0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("row", "col", "data", "code", "words"),
    [
        ([0], [0, 1], [1], "length_mismatch", "2 column indices"),
        ([0, 2], [0, 1], [1, 1], "index_out_of_range", "`index_base` to 1"),
        ([0], [-1], [1], "index_out_of_range", "column index -1"),
        ([2**32], [0], [1], "index_out_of_range", "4294967296"),
        ([np.inf], [0], [1], "index_out_of_range", "inf"),
        ([0.5], [0], [1], "invalid_index", "0.5"),
        ([np.nan], [0], [1], "invalid_index", "nan"),
        ([10**30], [0], [1], "invalid_entries", "`row`"),
        ([0], [0], ["1"], "invalid_entries", "`data`"),
        ([0], [[0], [1, 2]], [1], "invalid_entries", "`col`"),
        ([1], [0], [np.nan], "not_finite", "(1, 0)"),
        ([1, 1], [0, 0], [1e308, 1e308], "not_finite", "(1, 0) overflow"),
    ],
)
def test_bad_entries_are_refused(row, col, data, code, words):
    with pytest.raises(InputError) as caught:
        build(row, col, data)
    assert caught.value.code == code
    assert words in caught.value.detail


def test_limits_name_their_setting():
    with pytest.raises(TooLargeError, match=r"1,000,000,000,000.*20,000,000.*LOGDET_MAX_N"):
        build([], [], [], n=10**12)
    with pytest.raises(TooLargeError, match="LOGDET_MAX_ENTRIES"):
        build([0, 1], [0, 1], [1, 1], max_entries=1)


def mirror_sparse(array, triangle):
    row, col = np.nonzero(array)
    return build(row, col, array[row, col], n=len(array), triangle=triangle).toarray()


WHOLE = np.array([[4.0, 1, 0], [1, 5, 2], [0, 2, 6]])


@pytest.mark.parametrize("mirror", [mirror_dense, mirror_sparse])
@pytest.mark.parametrize(("triangle", "half"), [("lower", np.tril), ("upper", np.triu)])
class TestTriangle:
    def test_the_named_half_is_mirrored(self, mirror, triangle, half):
        assert np.array_equal(mirror(half(WHOLE), triangle), WHOLE)

    def test_halves_that_agree_to_rounding_are_not_doubled(self, mirror, triangle, half):
        assert np.allclose(mirror(WHOLE + np.triu(np.full((3, 3), 1e-15)), triangle), WHOLE)

    def test_the_other_half_alone_is_refused(self, mirror, triangle, half):
        with pytest.raises(InputError, match="`triangle` is " + triangle):
            mirror(half(WHOLE).T, triangle)

    def test_part_of_the_other_half_is_refused(self, mirror, triangle, half):
        array = half(WHOLE)
        array[0, 1] = array[1, 0] = 1
        with pytest.raises(InputError, match=r"\(1, 2\)"):
            mirror(array, triangle)


def test_a_dense_matrix_of_several_blocks_is_mirrored():
    half = np.tril(np.random.default_rng(0).normal(size=(1100, 1100)))
    assert np.array_equal(mirror_dense(half, "lower"), half + np.tril(half, -1).T)
