"""Damaged files of every format are answered or refused, and never break the reader."""

import random

import numpy as np
import pytest

from app.errors import InputError, TooLargeError
from tests.inputs import writers

MATRIX = np.diag([4.0, 5, 6, 7]) + np.eye(4, k=1) + np.eye(4, k=-1)
POINTS = np.arange(14).reshape(7, 2) / 8 + 2
FILES = {
    ("matrix", "gal"): b"0 3 towns id\na 1\nb\nb 1\na\nc 0\n\n",
    ("matrix", "gwt"): b"3\n1 2 0.5\n2 1 1.5\n",
    **{("matrix", name): write(MATRIX) for name, write in writers.MATRICES.items()},
    **{("points", name): write(POINTS) for name, write in writers.POINTS.items()},
    **{("points", name): pack(writers.POINTS["table"](POINTS)) for name, pack in writers.PACKINGS.items()},
}
PIECES = [
    b"",
    b"\0",
    b"\xff" * 4,
    b"\xff\xff\xff\x7f",
    b"9" * 12,
    *(bytes([byte]) for byte in b"0129 \n.-(,'DE\x80"),
]


def mangled(data, rng):
    for _ in range(rng.randint(1, 3)):
        # Headers are short, and are where most can go wrong.
        at, piece = rng.randrange(min(len(data), rng.choice([400, 10**6])) + 1), rng.choice(PIECES)
        data = data[:at] + piece + data[at + rng.choice([len(piece)] * 6 + [0, 1, 10**6]) :]
    return data


@pytest.mark.parametrize(("kind", "name"), FILES)
def test_mangled_files(request, kind, name):
    read, rng, refused = request.getfixturevalue(kind), random.Random(name), 0
    # Formats read by a library take a process for each file.
    for _ in range(8 if name.split()[0] in ("mat", "xlsx", "xls", "ods", "parquet") else 60):
        try:
            assert np.isfinite(read.values(mangled(FILES[kind, name], rng), max_n=2000, max_entries=10**6)).all()
        except (InputError, TooLargeError):
            refused += 1
    assert refused
