"""What the benchmarks share: their options, the manifest, timers and fresh processes."""

import csv
import importlib.metadata
import multiprocessing
import os
import platform
import re
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import gpukcsp

NO_INSTANCES = "The rows on public instances were not run: name a folder with `--instances`."


class Instance(NamedTuple):
    path: Path
    colors: int | None
    best_known: float
    sdp: float | None
    evidence: Path | None = None
    uncertainty: float = 0.0  # of the best known value

    @property
    def name(self) -> str:
        stem = re.sub(r"\.\w+(\.(xz|gz|bz2|lzma))?$", "", self.path.name)
        return stem + (f", {self.colors} colours" if self.colors not in (None, 2) else "")

    def read(self) -> gpukcsp.Problem:
        return gpukcsp.read(self.path, colors=self.colors, evidence=self.evidence)


@dataclass(frozen=True)
class Plan:
    quick: bool
    device: str
    folder: Path | None
    only: str
    models: Path | None = None

    def seconds(self, full: float) -> float:
        return full / 10 if self.quick else full

    def size(self, full: int) -> int:
        return full // 10 if self.quick else full

    def within(self, name: str) -> "Plan":
        """For this subfolder, if there is one."""
        return replace(self, folder=self.folder / name if self.folder and (self.folder / name).is_dir() else None)

    def all_instances(self) -> list[Instance]:
        """Those of the subfolders `hard` and `wide` too."""
        return self.instances() + self.within("hard").instances() + self.within("wide").instances()

    def instances(self) -> list[Instance]:
        if self.folder is None:
            return []

        def given(row: dict[str, str], column: str, kind: type) -> Any:
            return None if row.get(column, "-") == "-" else kind(row[column])

        with open(self.folder / "MANIFEST.tsv", encoding="utf-8-sig") as manifest:
            rows = [row for row in csv.DictReader(manifest, delimiter="\t") if re.search(self.only, row["file"])]
        return [
            Instance(
                self.folder / it["file"],
                given(it, "colors", int),
                float(it["best_known"]),
                given(it, "sdp", float),
                self.folder / named[1] if (named := re.search(r"--evidence (\S+)", it.get("flags", ""))) else None,
                float(error[1]) if (error := re.search(r"\+-([0-9]*\.?[0-9]+)", it.get("value_source", ""))) else 0.0,
            )
            for it in rows
            if it["best_known"] != "refuse"
        ]


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the seconds, without one-time compilation."""
    from gpukcsp.runtime.budget import clock

    began = clock.now()
    return work(*arguments, **options), clock.now() - began


def wall_seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, work, *arguments).result()


def _with_peak_memory(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    if peak := _from_file("/proc/self/status", r"VmHWM:\s*(\d+)"):  # on Linux, getrusage would include the parent
        return result, int(peak) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _from_file(path: str, pattern: str) -> str | None:
    found = re.search(pattern, Path(path).read_text()) if os.path.exists(path) else None
    return found[1] if found else None


def versions(*packages: str) -> str:
    return ", ".join(f"{package} {importlib.metadata.version(package)}" for package in packages)


def machine(plan: Plan) -> str:
    import torch

    cpu = _from_file("/proc/cpuinfo", r"model name\s*: (.*)") or platform.processor()
    bf16 = "bf16" if _from_file("/proc/cpuinfo", r"(bf16)") else "no bf16"
    gpu = f", {torch.cuda.get_device_name(plan.device)}" if plan.device.startswith("cuda") else ""
    return (
        f"*{cpu}, {os.cpu_count()} cores, {torch.backends.cpu.get_cpu_capability()}, {bf16}{gpu}; "
        f"Python {platform.python_version()}, {versions('gpukcsp', 'torch', 'numba', 'numpy', 'scs')}."
        f"{' Quick mode: a tenth of the sizes and times.' * plan.quick}*"
    )
