"""What both readers share: encodings, compression, and the refusal of other formats."""

import bz2
import gzip
import pickle
import tracemalloc

import pytest

from app.errors import InputError, TooLargeError
from app.inputs.files import read_matrix, read_points
from app.inputs.limits import Limits
from app.inputs.reading import Choices

MATRIX = "%%MatrixMarket matrix coordinate real symmetric\n% Zürich\n2 2 3\n1 1 2\n2 1 1\n2 2 2e0\n"
TABLE = "größe,y\n2,1\n1,2e0\n"


@pytest.fixture
def read(tmp_path):
    def read(text, data, **limits):
        path = tmp_path / "misleading.xlsx"
        path.write_bytes(data)
        if text is MATRIX:
            return read_matrix(path, Choices(), Limits(**limits)).data.toarray().tolist()
        return read_points(path, Choices(columns=["größe", "y"]), Limits(**limits)).data.tolist()

    return read


both_readers = pytest.mark.parametrize("text", [MATRIX, TABLE], ids=["matrix", "points"])

SAVED = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "utf-16-be with a mark": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "one percent sign": lambda text: text.replace("%%", "%").encode(),
    "22 digits": lambda text: text.replace("2e0", "2." + "0" * 20 + "1").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in two members": lambda text: gzip.compress(text[:3].encode()) + gzip.compress(text[3:].encode()),
    "bzip2 of utf-16": lambda text: bz2.compress(text.encode("utf-16")),
}


@both_readers
@pytest.mark.parametrize("form", SAVED)
def test_the_same_as_the_clean_file(read, text, form):
    assert read(text, SAVED[form](text)) == [[2, 1], [1, 2]]


DAMAGED = {
    "empty": (lambda text: b"", "empty_file"),
    "empty in gzip": (lambda text: gzip.compress(b"\n"), "empty_file"),
    "cut gzip": (lambda text: gzip.compress(text.encode())[:-9], "corrupt_file"),
    "wrong checksum": (lambda text: gzip.compress(text.encode())[:-8] + bytes(8), "corrupt_file"),
    "cut bzip2": (lambda text: bz2.compress(text.encode())[:-9], "corrupt_file"),
    "cut utf-16": (lambda text: text.encode("utf-16")[:-1], "not_text"),
    "zero bytes": (lambda text: text.encode() + b"\n" * 2000 + bytes(9), "not_text"),
    "binary": (lambda text: bytes(range(256)), "unsupported_format"),
}


@both_readers
@pytest.mark.parametrize("damage", DAMAGED)
def test_damaged_files_are_refused(read, text, damage):
    write, code = DAMAGED[damage]
    with pytest.raises(InputError) as caught:
        read(text, write(text))
    assert caught.value.code == code


@both_readers
@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
def test_unpacking_stops_at_the_limit(read, text, compress):
    data = compress(text.encode()) + compress(b"\n" * 2**20) * 200
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match="LOGDET_MAX_UNPACKED_BYTES"):
            read(text, data, max_unpacked_bytes=100_000)
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()


@both_readers
def test_an_endless_line_is_refused(read, text):
    with pytest.raises(TooLargeError, match="longer than"):
        read(text, text.encode() + b"1" * 2**21)


FOREIGN = {
    "xz": b"\xfd7zXZ\0" + bytes(20),
    "too many layers": gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1")))),
    "pickle": pickle.dumps([1.0]),
    "R data": gzip.compress(b"RDX3\nX\n\0\0\0\4"),
    "HDF5": b"\x89HDF\r\n\x1a\n\0\0",
    "Octave": b"# Created by Octave\n# name: A\n# type: sparse matrix\n# nnz: 1\n1 1 1\n",
    "JSON": b"[[1, 2],\n[3, 4]]",
    "HTML": b"<!DOCTYPE html>\n404",
}


@both_readers
@pytest.mark.parametrize("name", FOREIGN)
def test_other_formats_are_refused_by_name(read, text, name):
    with pytest.raises(InputError) as caught:
        read(text, FOREIGN[name])
    assert caught.value.code == "unsupported_format"
    assert name in caught.value.detail.partition(", but")[0]


def test_a_file_in_the_wrong_field_is_pointed_to_the_right_one(read):
    with pytest.raises(InputError, match="send it as `points`"):
        read(MATRIX, TABLE.encode() + b"0.5,1\n")
    with pytest.raises(InputError, match="Send it as `matrix`"):
        read(TABLE, MATRIX.encode())
