import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support import serve  # noqa: E402


@pytest.fixture(scope="session")
def server():
    with serve() as running:
        yield running


@pytest.fixture(scope="session")
def client(server):
    """An httpx client of one real server with default settings, shared by all tests."""
    return server.client
