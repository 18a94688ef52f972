import pytest

from app.settings import load_settings


@pytest.mark.parametrize("keys", [",", "s3cret key", '["s3cret"]', "s3crèt"])
def test_keys_that_would_not_work_stop_the_start_and_are_not_shown(monkeypatch, keys):
    monkeypatch.setenv("LOGDET_API_KEYS", keys)
    with pytest.raises(SystemExit, match="LOGDET_API_KEYS is not valid") as caught:
        load_settings()
    assert "s3cr" not in str(caught.value)


def test_an_origin_with_a_path_would_never_match(monkeypatch):
    monkeypatch.setenv("LOGDET_CORS_ORIGINS", "https://example.org/")
    with pytest.raises(SystemExit, match="no path"):
        load_settings()
