import os
import signal

import numpy as np
import psutil
import pytest

from app.errors import InputError, TooLargeError
from app.inputs import isolation
from app.inputs.isolation import isolated


def spin():
    while True:
        pass


@pytest.mark.parametrize("read", [lambda: os.kill(os.getpid(), signal.SIGSEGV), os.abort, spin, lambda: [][0]])
def test_a_failing_reader_is_a_damaged_file(monkeypatch, read):
    monkeypatch.setattr(isolation, "_BASE_SECONDS", 1)
    before = psutil.Process().children()
    with pytest.raises(InputError, match="The test file is damaged"):
        isolated(read, "test", 0)
    assert psutil.Process().children() == before


def test_a_reader_cannot_take_more_than_the_memory_limit(monkeypatch):
    monkeypatch.setattr(isolation, "memory", lambda: 10**8)
    assert isolated(lambda: len(np.empty(10**6)), "test", 0) == 10**6
    with pytest.raises(TooLargeError, match=r"0\.1 GB"):
        isolated(lambda: len(np.empty(5 * 10**8)), "test", 0)
