from app.jobs.link import BusyFlags


def test_busy_workers_share_the_cores(tmp_path):
    path = tmp_path / "flags"
    path.write_bytes(bytes(3))
    with path.open("r+b") as file:
        writer, reader = BusyFlags(file.fileno()), BusyFlags(file.fileno())
    shares = [reader.share(8)]
    for slot, busy in [(0, True), (2, True), (1, True), (0, False)]:
        writer[slot] = busy
        shares.append(reader.share(8))
    assert shares == [8, 8, 4, 3, 4]
