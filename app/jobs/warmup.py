"""Everything a worker compiles or loads before its first request."""

import tempfile
from pathlib import Path

from app.core import warmup
from app.inputs.files import read_matrix
from app.inputs.limits import Limits
from app.inputs.reading import Choices


def warm_up() -> None:
    warmup.warm_up()
    # Reading has compiled loops of its own.
    with tempfile.NamedTemporaryFile() as file:
        file.write(b"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1\n")
        file.flush()
        read_matrix(Path(file.name), Choices(), Limits())
