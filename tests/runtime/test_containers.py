"""Limits that control groups set, in folders laid out as the kernel lays them out."""

import os

import pytest

from gpukcsp.runtime import containers
from gpukcsp.runtime.limits import memory_budget
from gpukcsp.runtime.threads import thread_count

LAYOUTS = {
    "slurm": (
        "0::/slurm/job/step",
        {"slurm/job/memory.max": 4000, "slurm/job/step/memory.max": "max", "slurm/cpu.max": "350000 100000"},
    ),
    "docker": ("0::/", {"memory.max": 4000, "cpu.max": "400000 100000"}),
    "version 1": (
        "5:cpu,cpuacct:/job\n4:memory:/job\n1:name=systemd:/",
        {
            "memory/job/memory.limit_in_bytes": 4000,
            "cpu/job/cpu.cfs_quota_us": 200000,
            "cpu/job/cpu.cfs_period_us": 50000,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_limits_on_memory_and_cores_are_found_and_shared_among_workers(layout, tmp_path, monkeypatch):
    groups, files = LAYOUTS[layout]
    for name, content in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(containers, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(containers, "MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (memory_budget(), thread_count(None)) == (3000, 4)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert (memory_budget(), thread_count(None)) == (1500, 2)
