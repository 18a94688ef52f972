import gzip
import io
import tarfile
import zipfile

import pytest

from tests.inputs.writers import tarred, zipped

ONE, TWO = (b"%%%%MatrixMarket matrix array real general\n1 1\n%d\n" % value for value in (1, 2))
archives = pytest.mark.parametrize("pack", [zipped, tarred])


@archives
def test_several_members_need_a_choice(matrix, pack):
    data = pack({"out/one.mtx": ONE, "out/two.mtx.gz": gzip.compress(TWO)})
    assert "'out/one.mtx', 'out/two.mtx.gz'" in matrix.refusal(data, "member_required")
    assert "out/one.mtx" in matrix.refusal(data, "unknown_member", member="three")
    assert matrix.values(data, member="out/one.mtx") == [[1]]
    loaded = matrix(data, member="two.mtx.gz")
    assert (loaded.data.tolist(), loaded.input.member, loaded.input.packing[1:]) == (
        [[2]],
        "out/two.mtx.gz",
        ("gzip",),
    )


@archives
def test_a_name_is_never_a_path(matrix, pack, tmp_path):
    for name in (str(tmp_path / "escaped"), f"../../..{tmp_path}/escaped"):
        assert matrix.values(pack({name: TWO})) == [[2]]
    assert [path.name for path in tmp_path.iterdir()] == ["upload"]


def test_a_link_is_not_followed(matrix, tmp_path):
    (tmp_path / "private").write_bytes(ONE)
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        link = tarfile.TarInfo("m/m.mtx")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "private")
        archive.addfile(link)
    matrix.refusal(file.getvalue(), "empty_file")


@archives
def test_a_declared_size_past_the_limit(matrix, pack):
    detail = matrix.refusal(pack({"m": ONE + b"\n" * 10**6}), "too_large", max_unpacked_bytes=10**5)
    assert "The unpacked size of" in detail


def test_damage_is_noticed(matrix):
    long = ONE + b"\n" * 10**5
    matrix.refusal(zipped({"m": long}, zipfile.ZIP_STORED).replace(b"\n1\n", b"\n7\n"), "corrupt_file")
    matrix.refusal(zipped({"m": long})[:-30], "corrupt_file")
    matrix.refusal(tarred({"m": long})[:2000], "corrupt_file")
    stored = gzip.compress(tarred({"m": long, "README": long}), compresslevel=0)
    matrix.refusal(stored.replace(b"\n1\n", b"\n7\n"), "corrupt_file")


def test_zips_that_cannot_be_read_say_why(matrix):
    assert "LZMA" in matrix.refusal(zipped({"m": ONE}, zipfile.ZIP_LZMA), "unsupported_format")
    data = bytearray(zipped({"m": ONE}))
    data[data.index(b"PK\1\2") + 8] |= 1
    assert "password" in matrix.refusal(data, "unsupported_format")


@pytest.mark.parametrize(
    "choice", [{"member": "m"}, {"variable": "A"}, {"sheet": "S"}, {"n": 1}, {"index_base": 0}]
)
def test_a_choice_that_does_not_apply_is_refused(matrix, choice):
    assert f"`{next(iter(choice))}`" in matrix.refusal(ONE, "invalid_request", **choice)
