from unittest.mock import Mock

import pytest

from minsparse import hardware

GB = 2**30
VERSION_1 = (
    "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n0::/\n",
    "3 2 0:1 /docker/a TOP/memory rw - cgroup cgroup rw,memory\n"
    "4 2 0:2 /docker/a TOP/cpu rw shared:1 - cgroup cgroup rw,cpu,cpuacct\n"
    "5 2 0:3 / TOP/unified rw - cgroup2 cgroup2 rw\n",
)
VERSION_2 = (
    "0::/job/step\n",
    "1 0 8:1 / / rw - ext4 /dev/a rw\n3 2 0:1 / TOP/my\\040groups rw - cgroup2 none rw\n",
)


def version_1(memory, quota):
    files = {"memory/memory.limit_in_bytes": memory, "cpu/cpu.cfs_quota_us": quota}
    return VERSION_1, files | {"cpu/cpu.cfs_period_us": 100_000}


def version_2(**groups):
    folders = {"job": "my groups/job", "step": "my groups/job/step"}
    return VERSION_2, {
        f"{folders[group]}/{name}": value
        for group, values in groups.items()
        for name, value in zip(("memory.max", "cpu.max"), values, strict=True)
    }


@pytest.mark.parametrize(
    ("tables", "files", "memory", "cores"),
    [
        (*version_1(2 * GB, 150_000), 2 * GB, 2),
        (*version_1(2**63 - 4096, -1), 64 * GB, 8),
        (*version_2(job=(3 * GB, "30000 100000"), step=("max", "max 100000")), 3 * GB, 1),
        (*version_2(job=(99 * GB, "1600000 100000"), step=(GB, "max 100000")), GB, 8),
        ((), {}, 64 * GB, 8),
    ],
    ids=["1", "1 unlimited", "2 limited above", "2 beyond the affinity", "not Linux"],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, tables, files, memory, cores):
    for name, text in (files | dict(zip(("cgroup", "mountinfo"), tables, strict=False))).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}".replace("TOP", tmp_path.as_posix()))
    machine = Mock()
    machine.virtual_memory().total = 64 * GB
    machine.Process().cpu_affinity.return_value = range(8)
    monkeypatch.setattr(hardware, "psutil", machine)
    monkeypatch.setattr(hardware, "PROCESS", tmp_path)
    assert (hardware.usable_memory(), hardware.usable_cores()) == (memory, cores)
