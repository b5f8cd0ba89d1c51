"""The memory limit on each kind of system, from files and a Windows API that the tests make up."""

import ctypes
import struct
from types import SimpleNamespace

import pytest

from pyro_wsgplvm import memory

GB = 2**30


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A Linux machine of 64 GB. Call it with its control groups' files to get the limit."""
    monkeypatch.setattr(memory, "CGROUP_MOUNT", tmp_path)
    monkeypatch.setattr(memory, "CGROUP_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="linux"))
    sizes = {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 64 * GB // 4096}
    monkeypatch.setattr(memory, "os", SimpleNamespace(sysconf=sizes.get))

    def limit(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        return memory.total_memory.__wrapped__()

    return limit


@pytest.mark.parametrize(
    ("files", "gigabytes"),
    [
        ({}, 64),
        ({"memory.max": "max"}, 64),
        ({"memory.max": 2 * GB}, 2),
        ({"memory/memory.limit_in_bytes": 3 * GB, "self": "4:memory:/docker/abc"}, 3),
        ({"memory/memory.limit_in_bytes": 2**63 - 4096}, 64),
        ({"self": "0::/job/step", "job/memory.max": 5 * GB, "job/step/memory.max": "max"}, 5),
        ({"self": "5:cpu:/other\n4:memory:/job", "memory/job/memory.limit_in_bytes": 6 * GB}, 6),
    ],
)
def test_the_lowest_limit_counts(system, files, gigabytes):
    assert system(files) == gigabytes * GB


def test_windows_is_asked_for_its_memory(system, monkeypatch):
    def fill(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("I", 64)  # Windows checks the record's size
        ctypes.memmove(pointer, struct.pack("IIQQ", 64, 50, 128 * GB, GB), 24)

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(memory.sys, "platform", "win32")
    assert system({}) == 128 * GB
