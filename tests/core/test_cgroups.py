import math

import pytest

from app.core.runtime.cgroups import core_limit, memory_limit

V1 = "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n"


@pytest.mark.parametrize(
    ("membership", "files", "cores", "memory"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n", "memory.max": "1000\n"}, 2, 1000),
        ("0::/\n", {"cpu.max": "max 100000\n", "memory.max": "max\n"}, math.inf, math.inf),
        ("0::/a/b\n", {"a/cpu.max": "50000 100000", "a/memory.max": "700", "a/b/memory.max": "900"}, 1, 700),
        (
            V1,
            {"cpu/cpu.cfs_quota_us": "3", "cpu/cpu.cfs_period_us": "1", "memory/memory.limit_in_bytes": "5"},
            3,
            5,
        ),
        (V1, {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf, math.inf),
        ("", {}, math.inf, math.inf),
    ],
)
def test_limits(tmp_path, membership, files, cores, memory):
    for name, text in (
        {f"sys/fs/cgroup/{k}": v for k, v in files.items()} | {"proc/self/cgroup": membership}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (core_limit(tmp_path), memory_limit(tmp_path)) == (cores, memory)
