"""Time and memory at ten times the size."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import gpukcsp
from benchmarks.measure import Plan, in_fresh_process, timed
from benchmarks.report import met, table

_ABOUT_TENFOLD = 13
_CHUNK = 10**5


def write_clauses(path: Path, count: int) -> None:
    """Random weighted clauses of three literals, as wcnf or wcsp."""
    random, variables = np.random.default_rng(0), count // 10
    wcsp = path.suffix == ".wcsp"
    with open(path, "w") as file:
        file.write(f"random {variables} 2 {count} {10**12}\n{'2 ' * variables}\n" if wcsp else "")
        for _ in range(count // _CHUNK):
            scopes = random.integers(variables // 3, size=(_CHUNK, 3)) * 3 + np.arange(3)
            values, weights = random.integers(2, size=(_CHUNK, 3)), random.integers(1, 1000, _CHUNK)
            numbers = np.c_[scopes, values, weights] if wcsp else np.c_[weights, (scopes + 1) * (1 - 2 * values)]
            line = "3 %d %d %d 0 1\n%d %d %d %d\n" if wcsp else "%d %d %d %d 0\n"
            file.write(line * _CHUNK % tuple(numbers.ravel().tolist()))


def reading_seconds(suffix: str, count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_clauses(path := Path(folder, "clauses" + suffix), count)
        return timed(gpukcsp.read, path)[1]


def iteration_seconds(device: str, count: int) -> float:
    from gpukcsp.relaxation.paper.lowrank import LowRank
    from gpukcsp.relaxation.paper.program import Program
    from gpukcsp.runtime.budget import Budget, Effort
    from gpukcsp.runtime.devices import choose_device
    from gpukcsp.runtime.threads import Pool, single_threaded_libraries, thread_count

    program = Program(gpukcsp.generate(10_000, 4, 4, count, planted=0.1, seed=1)[0])
    with single_threaded_libraries(), Pool(thread_count(None)) as pool:
        solver = LowRank(program, choose_device(device, "auto", print), pool, Effort(Budget(), 1e9), seed=0)
        point = solver.random_point(32)
        return min(timed(solver.evaluate, point, 0.1, Budget())[1] for _ in range(4))


def measure(plan: Plan) -> Iterator[str]:
    def row(
        label: str,
        work: Callable[[str, int], float],
        kind: str,
        count: int,
        most: float = np.inf,
        gigabytes: float = np.inf,
    ) -> list[str]:
        (small, low), (large, high) = (in_fresh_process(work, kind, it) for it in (count, 10 * count))
        target = (
            f"{most:g} s, then " * (most < np.inf)
            + "about tenfold"
            + f", under {gigabytes:g} GB" * (gigabytes < np.inf)
        )
        verdict = met(small <= most and max(large / small, high / low) <= _ABOUT_TENFOLD and high < gigabytes)
        sizes = [f"{small:.2f} s, {low:.2f} GB", f"{large:.2f} s, {high:.2f} GB"]
        return [f"{label}, {count:,} clauses", *sizes, f"{large / small:.1f}, {high / low:.1f}", target, verdict]

    rows = [
        row("reading .wcnf", reading_seconds, ".wcnf", plan.size(10**6), 3),
        row("reading .wcsp", reading_seconds, ".wcsp", plan.size(10**6), 3, gigabytes=2.45),
        row("a `lowrank` iteration at rank 32", iteration_seconds, plan.device, plan.size(200_000)),
    ]
    yield table(["Work", "At that size", "At ten times", "Ratios", "Target", "Met"], rows)
