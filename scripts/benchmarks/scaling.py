"""What would keep more cores or a device from helping: the GIL, barriers, memory, and a device that is slow."""

import contextlib
import multiprocessing
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from threading import Barrier
from unittest import mock

import numpy as np

import gpukcsp
from benchmarks.measure import NO_INSTANCES, Instance, Plan, in_fresh_process, versions, wall_seconds
from benchmarks.report import TARGET_HEADERS, met, table
from gpukcsp.search import ENGINES
from gpukcsp.search.population.numba.backend import numba_sweeper
from gpukcsp.solving.machine import Machine

_SECONDS = 10
_GIL_FILES, _MOST_GIL_SECONDS, _SAMPLES_A_SECOND = ("G81", "pedigree19"), 0.6, 100
_ANNEALED_FILES, _SWEEPS, _ROTATIONS = ("G22", "G55"), 2**14, 7
_CHILDREN_FILE, _THREADS, _GIGABYTES = "af-synthesis_stb_50_40_6", 64, 1
_DEVICE_FILE, _SWEEP_SECONDS = "scpnrg1-unicost", 0.33
_SEEDS = (1, 2, 3)

Row = list[object]


def _gil_seconds(instance: Instance, plan: Plan, *flags: str) -> float:
    """Count py-spy's samples in the tasks of polish, and in the scheduler."""
    solve = [
        "-m",
        "gpukcsp",
        "solve",
        instance.path,
        "--sdp",
        "none",
        "--seed",
        "1",
        "--time-limit",
        f"{plan.seconds(_SECONDS)}",
    ]
    with tempfile.TemporaryDirectory() as folder:
        record = [
            "record",
            "--gil",
            "--rate",
            f"{_SAMPLES_A_SECOND}",
            "--format",
            "raw",
            "-o",
            stacks := Path(folder, "stacks"),
        ]
        # It exits with an error when the program ends before it does, so only the missing file shows a failure.
        subprocess.run(
            [Path(sys.executable).with_name("py-spy"), *record, *flags, "--", sys.executable, *solve],
            capture_output=True,
        )
        lines = stacks.read_text(errors="replace").splitlines()
    in_polish = [
        line
        for line in lines
        if re.search(r"Turn\.run |Scheduler\._run ", line)
        and not re.search("stages/(rounding|preparing)|descent", line)
    ]
    return sum(int(line.rpartition(" ")[2]) for line in in_polish) / _SAMPLES_A_SECOND


def _gil(instance: Instance, plan: Plan) -> Row:
    gpukcsp.solve(instance.read(), sdp="none", time_limit=plan.seconds(_SECONDS) / 3)  # fills the cache of kernels
    pausing, running = _gil_seconds(instance, plan), _gil_seconds(instance, plan, "--nonblocking")
    measured = f"{pausing:.2f} s; {running:.2f} s with `--nonblocking`"
    return [
        f"polish with the GIL held, {instance.name}",
        measured,
        f"{_MOST_GIL_SECONDS} s",
        met(pausing <= _MOST_GIL_SECONDS),
    ]


def _updates_a_second(instance: Instance, threads: int, sweeps: int, together: Barrier | None = None) -> float:
    problem = instance.read()
    annealer, starts = (
        gpukcsp.Annealer(problem, threads=threads),
        np.zeros((64 * threads, problem.variable_count), np.int8),
    )
    annealer(starts, 8)
    if together is not None:
        together.wait()
    return starts.size * sweeps / wall_seconds(lambda: annealer(starts, sweeps, seed=1))


def _annealer(instance: Instance, plan: Plan) -> Row:
    context, sweeps, by_threads, by_processes = multiprocessing.get_context("spawn"), plan.size(_SWEEPS), [], []
    with context.Manager() as manager, context.Pool(2) as pool:
        for _ in range(_ROTATIONS):
            one, two = (_updates_a_second(instance, threads, sweeps) for threads in (1, 2))
            apart = sum(pool.starmap(_updates_a_second, [(instance, 1, sweeps, manager.Barrier(2))] * 2, chunksize=1))
            by_threads.append(two / one)
            by_processes.append(apart / one)
    ratio, most = statistics.median(by_threads), statistics.median(by_processes)
    measured = f"{ratio:.2f} times; two unrelated processes give {most:.2f}"
    return [
        f"an `Annealer` on two threads against one, {instance.name}",
        measured,
        "within 10% of those",
        met(ratio >= 0.9 * most),
    ]


def _family_gigabytes() -> tuple[float, int]:
    """Return the memory of this process and its children, with shared pages counted once, and the children's number."""
    children, kilobytes = [], 0
    for listing in Path("/proc/self/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += listing.read_text().split()
    for process in ("self", *children):
        with contextlib.suppress(OSError):
            kilobytes += sum(
                map(int, re.findall(r"(?m)^Pss: +(\d+)", Path("/proc", process, "smaps_rollup").read_text()))
            )
    return kilobytes * 1024 / 1e9, len(children)


def _peak_on_many_threads(instance: Instance, seconds: float) -> tuple[float, int, tuple[str, ...]]:
    seen = []
    with gpukcsp.memory_limit(_GIGABYTES):
        result = gpukcsp.solve(
            instance.read(),
            time_limit=seconds,
            threads=_THREADS,
            seed=1,
            callback=lambda _: seen.append(_family_gigabytes()),
        )
    return max(gigabytes for gigabytes, _ in seen), max(children for _, children in seen), result.warnings


def _memory(instance: Instance, plan: Plan) -> Row:
    (gigabytes, children, warnings), _ = in_fresh_process(_peak_on_many_threads, instance, plan.seconds(2 * _SECONDS))
    measured = f"{gigabytes:.2f} GB with {children} children; {sum('memory' in it for it in warnings)} warning(s)"
    work = f"{_THREADS} threads on {instance.name}, under a limit of {_GIGABYTES} GB"
    return [work, measured, "within the limit", met(gigabytes <= _GIGABYTES)]


@contextlib.contextmanager
def _slow_device() -> Iterator[None]:
    def sweeper(_: Machine, model: object, most_ticks: float) -> object:
        slow = numba_sweeper(model)
        make = slow.walkers

        def walkers(*arguments: object) -> object:
            made = make(*arguments)
            launch = made._launch
            made._launch = lambda given: (time.sleep(_SWEEP_SECONDS * given.keys.shape[1]), launch(given))
            return made

        slow.walkers = walkers
        return slow

    with mock.patch.multiple(Machine, has_device=True, has_fast_device=True, sweeper=sweeper):
        yield


def _device(instance: Instance, plan: Plan) -> Row:
    problem, costs, engine_seconds = instance.read(), {False: [], True: []}, {False: 0.0, True: 0.0}
    for seed in _SEEDS:
        for has_device in costs:
            with _slow_device() if has_device else contextlib.nullcontext():
                result = gpukcsp.solve(problem, time_limit=plan.seconds(_SECONDS), seed=seed, device="cpu")
            costs[has_device].append(result.objective)
            engine_seconds[has_device] += sum(it.seconds for name, it in result.methods.items() if name in ENGINES)
    kept = engine_seconds[True] / engine_seconds[False]
    beside, alone = (", ".join(map(str, costs[has_device])) for has_device in (True, False))
    return [
        f"a stand-in device at {_SWEEP_SECONDS} s a sweep, on {instance.name}",
        f"{beside}, and with no device {alone}; the CPU's engines keep {kept:.0%} of their time",
        "as with no device; 90%",
        met(statistics.median(costs[True]) <= statistics.median(costs[False]) and kept >= 0.9),
    ]


def measure(plan: Plan) -> Iterator[str]:
    if plan.folder is None:
        yield NO_INSTANCES
        return
    instances = {it.name: it for it in plan.all_instances()}
    work = {_gil: _GIL_FILES, _annealer: _ANNEALED_FILES, _memory: [_CHILDREN_FILE], _device: [_DEVICE_FILE]}
    rows = (row(instances[name], plan) for row, names in work.items() for name in names if name in instances)
    yield table(TARGET_HEADERS, rows)
    yield f"Solves take {plan.seconds(_SECONDS):g} s, and twice that on {_THREADS} threads; {versions('py-spy')}."
