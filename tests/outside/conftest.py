"""Tests that need a browser or another language. `make page` and `make clients` install those and run them."""

import pytest

from tests.support import serve


@pytest.fixture(scope="session")
def locked():
    with serve(LOGDET_API_KEYS="key") as server:
        yield server
