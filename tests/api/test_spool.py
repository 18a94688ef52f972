import asyncio
import tempfile

from app.api.spool import Spool, remove_orphans


def test_only_orphans_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "logdet-body-orphan").write_text("left by a killed server")
    other = tmp_path / "other"
    other.write_text("not ours")
    with Spool() as spool:
        spool.add(b"in use")
        in_use = asyncio.run(spool.path())
        remove_orphans()
        assert set(tmp_path.iterdir()) == {in_use, other}
