"""Seeded round trips, and a bounded fuzz of both readers."""

import gzip
import io
import random

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

from app.errors import InputError, TooLargeError
from app.inputs.files import read_matrix, read_points
from app.inputs.formats import matrix_market, matrix_market_lines
from app.inputs.limits import Limits
from app.inputs.reading import Choices
from app.inputs.table import reader as table
from tests.inputs import writers

LIMITS = Limits(max_n=10_000)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def numbers(rng, shape):
    return rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30, size=shape)


@pytest.mark.parametrize("seed", range(40))
def test_a_matrix_comes_back_bit_for_bit(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(matrix_market, "_BLOCK_BYTES", int(rng.integers(50, 2000)))
    n = rng.integers(1, 15)
    half = np.tril(numbers(rng, (n, n)) * (rng.random((n, n)) < 0.5))
    matrix = half + half.T
    stored = sparse.coo_array(matrix) if seed % 2 else matrix
    mmwrite(file := io.BytesIO(), stored, symmetry=rng.choice(["general", "symmetric"]))
    text = file.getvalue().decode().replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    data = text.encode(rng.choice(["utf-8", "utf-16"]))
    (path := tmp_path / "upload").write_bytes(gzip.compress(data) if seed % 3 else data)
    assert np.array_equal(dense(read_matrix(path, Choices(), LIMITS).data), matrix)


@pytest.mark.parametrize("seed", range(80))
def test_points_come_back_bit_for_bit(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(table, "_BLOCK_BYTES", int(rng.integers(50, 2000)))
    points = numbers(rng, (rng.integers(1, 40), rng.integers(2, 6)))
    delimiter = str(rng.choice([",", ";", "\t", "  ", ", ", "|"]))
    mark = "." if "," in delimiter else rng.choice([".", ","])
    cell = rng.choice(["{}", '"{}"'])
    lines = [[cell.format(x).replace(".", mark) for x in row] for row in points.tolist()]
    if seed % 2:
        lines.insert(0, [cell.format(f"c{k}") for k in range(points.shape[1])])
    text = str(rng.choice(["\n", "\r\n", "\r", "\n\n"])).join(map(delimiter.join, lines))
    (path := tmp_path / "upload").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    columns = rng.permutation(points.shape[1])[:2].tolist() if seed % 3 else None
    loaded = read_points(path, Choices(columns=columns), LIMITS)
    assert np.array_equal(loaded.data, points[:, columns or slice(None)])
    assert loaded.notices == ()


@pytest.mark.parametrize("name", writers.MATRICES)
def test_a_matrix_comes_back_from_every_format_and_packing(tmp_path, name):
    for seed, pack in enumerate(writers.PACKINGS.values()):
        rng = np.random.default_rng(seed)
        n = 2 * rng.integers(2, 9)
        half = np.tril(numbers(rng, (n, n)) * (rng.random((n, n)) < 0.4), -1)
        matrix = half + half.T + np.diag(numbers(rng, n))
        (path := tmp_path / "upload").write_bytes(pack(writers.MATRICES[name](matrix)))
        loaded = read_matrix(path, Choices(), LIMITS)
        np.testing.assert_allclose(dense(loaded.data), matrix, rtol=writers.rounding(name), atol=0)
        assert (loaded.input.format, loaded.input.n) == (name.split()[0], n)
        assert loaded.input.nonzeros == np.count_nonzero(matrix)


@pytest.mark.parametrize("name", writers.POINTS)
def test_points_come_back_from_every_format_and_packing(tmp_path, name):
    for seed, pack in enumerate(writers.PACKINGS.values()):
        rng = np.random.default_rng(seed)
        points = numbers(rng, (rng.integers(6, 40), rng.integers(2, 6)))
        columns = rng.permutation(points.shape[1])[:2].tolist() if seed % 2 else None
        (path := tmp_path / "upload").write_bytes(pack(writers.POINTS[name](points)))
        loaded = read_points(path, Choices(columns=columns), LIMITS)
        np.testing.assert_allclose(
            loaded.data, points[:, columns or slice(None)], rtol=writers.rounding(name), atol=0
        )
        assert (loaded.input.format, loaded.notices) == (name.split()[0], ())
        assert [column.index for column in loaded.input.columns] == (columns or list(range(points.shape[1])))


MATRICES = [
    b"%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n1 1 2.5e1\n2 1 -1\n3 3 .5\n",
    b"%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 1\n2 1\n",
    b"%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 2 0\n2 1 1.5 0\n",
    b"%%MatrixMarket matrix array real symmetric\n2 2\n1.5\n2\n3e2\n",
    b"i,j,x\n1,1,2.5\n2,1,-1\n1,2,-1\n2,2,3\n",
    b"2 2 2\n1 1 2.5\n2 2 3\n",
    b"2 1 0\n1 2 1\n0 1 2.5\n",
]
TABLES = [
    b'x,y,note\n1.5,2,"a,b"\n-3,4e1,c\n5,.5,d\n',
    b"Title\n;x;y\n0;1,5;2\n1;3;4,25\n",
    b'# x y\n1 2.5\n3 "4"\n5 6\n',
    b"0,1\n1,5\n2,25\n",
    b"x\t\n1.5\t\n2\t\n",
]
PIECES = [
    *(bytes([byte]) for byte in b"0123456789+-.,;|eEdD%#\"' \t\n\r\0\x0b\x1c\xa0\xff"),
    *(b"NA", b"inf", b"9" * 30, b"e999", b'""', b"\xff\xfe", b"\x1f\x8b", "²".encode(), "\u00a0".encode()),
]


def mutate(data, rng):
    for _ in range(rng.randint(1, 4)):
        # The banner is spared most of the time, or little would get past it.
        start = rng.randint(data.find(b"\n") + 1 if data[:1] == b"%" and rng.random() < 0.9 else 0, len(data))
        data = data[:start] + rng.choice([b"", *PIECES]) + data[start + rng.choice([0, 0, 1, 1, 2, 9]) :]
    return data


def outcome(read):
    try:
        values = read()
    except (InputError, TooLargeError) as error:
        return error.code
    assert values.size
    assert np.isfinite(values).all()
    return values.tolist()


def test_mangled_matrices_fare_alike_on_the_fast_and_the_slow_path(tmp_path, monkeypatch):
    rng, path, accepted = random.Random(0), tmp_path / "upload", 0

    def read():
        return dense(read_matrix(path, Choices(), LIMITS).data)

    for _ in range(800):
        path.write_bytes(data := mutate(rng.choice(MATRICES), rng))
        fast = outcome(read)
        with monkeypatch.context() as patch:
            patch.setattr(matrix_market_lines, "_checked", lambda *_: None)
            assert outcome(read) == fast, data
        accepted += isinstance(fast, list)
    assert accepted > 20


def test_mangled_tables_fare_alike_on_the_fast_and_the_slow_path(tmp_path, monkeypatch):
    rng, path, accepted = random.Random(0), tmp_path / "upload", 0

    def read():
        return read_points(path, Choices(columns=columns, drop_incomplete=drop), LIMITS).data

    for _ in range(800):
        path.write_bytes(data := mutate(rng.choice(TABLES), rng))
        columns = rng.choice([None, None, [0], ["1", 0], ["x", "y"]])
        drop = rng.random() < 0.3
        fast = outcome(read)
        with monkeypatch.context() as patch:
            patch.setattr(table, "_parse_plain", lambda *_: None)
            assert outcome(read) == fast, (data, columns)
        accepted += isinstance(fast, list)
    assert accepted > 20
