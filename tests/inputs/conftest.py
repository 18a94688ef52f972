import pytest
from scipy import sparse

from app.errors import LogdetError
from app.inputs.files import read_matrix, read_points
from app.inputs.limits import Limits
from app.inputs.reading import Choices


class Reader:
    """Reads bytes as an upload. Keywords are the form's fields, or limits."""

    def __init__(self, read, path):
        self._read, self._path = read, path

    def __call__(self, data, **fields):
        self._path.write_bytes(data.encode() if isinstance(data, str) else data)
        limits = {name: fields.pop(name) for name in list(fields) if name.startswith("max_")}
        return self._read(self._path, Choices(**fields), Limits(**limits))

    def values(self, data, **fields):
        array = self(data, **fields).data
        return (array.toarray() if sparse.issparse(array) else array).tolist()

    def notices(self, data, **fields):
        return [notice.code for notice in self(data, **fields).notices]

    def refusal(self, data, code, **fields):
        with pytest.raises(LogdetError) as caught:
            self(data, **fields)
        assert caught.value.code == code, caught.value.detail
        return caught.value.detail


@pytest.fixture
def matrix(tmp_path):
    return Reader(read_matrix, tmp_path / "upload")


@pytest.fixture
def points(tmp_path):
    return Reader(read_points, tmp_path / "upload")
