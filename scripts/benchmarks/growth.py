"""Large problems: time and memory at ten times the size, the speed of the readers, and a big dense QUBO."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import gpukcsp
from benchmarks.big_files import write_file
from benchmarks.measure import Plan, in_fresh_process, timed
from benchmarks.report import met, table
from gpukcsp.formats.text import load

_ABOUT_TENFOLD = 13
_CONSTRAINTS, _MOST_SECONDS = 200_000, 3
_UAI_TABLES, _LEAST_UAI_RATE = 2000, 15
_LARGE_UAI_BYTES = 10**7
_QUBO_VARIABLES = 5000  # which have 6 million terms
_FILES = {
    "sums.opb": "linear rows of 4 terms",
    "sums.xml": "`<sum>` of 4 terms",
    "rules.xml": "`<intension>` on pairs",
    "group.xml": "the same in one `<group>`",
    "tables.xml": "`<extension>` of 3 pairs",
    "tables.cfn": "dense tables of 9 costs",
    "tuples.cfn": "sparse tables of 2 tuples",
    "sums.cfn": "`knapsack` of 4 terms",
}


def reading_seconds(name: str, count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return timed(gpukcsp.read, write_file(folder, name, count))[1]


def _reading_rows(plan: Plan) -> Iterator[list[str]]:
    """Each time is the least of three."""

    def least_seconds(path: Path) -> float:
        return min(in_fresh_process(_seconds_to_read, path)[0] for _ in range(3))

    with tempfile.TemporaryDirectory() as folder:
        for name, kind in _FILES.items():
            path = write_file(folder, name, count := plan.size(_CONSTRAINTS))
            seconds, megabytes = least_seconds(path), path.stat().st_size / 1e6
            verdict = [f"{_MOST_SECONDS} s", met(seconds <= _MOST_SECONDS)]
            yield [
                f"{path.suffix}, {count:,}: {kind}",
                f"{megabytes:.0f}",
                f"{seconds:.2f}",
                f"{megabytes / seconds:.1f}",
                *verdict,
            ]
        tables = {".uai, dense tables of random decimals": write_file(folder, "tables.uai", plan.size(_UAI_TABLES))}
        for instance in plan.within("wide").instances():
            if ".uai" in instance.path.suffixes and len(content := load(instance.path).data) > _LARGE_UAI_BYTES:
                tables[instance.name] = Path(folder, f"{instance.name}.uai")
                tables[instance.name].write_bytes(content)
        for label, path in tables.items():
            seconds, megabytes = least_seconds(path), path.stat().st_size / 1e6
            verdict = [f"{_LEAST_UAI_RATE} MB/s", met(megabytes / seconds >= _LEAST_UAI_RATE)]
            yield [label, f"{megabytes:.0f}", f"{seconds:.2f}", f"{megabytes / seconds:.1f}", *verdict]


def _seconds_to_read(path: Path) -> float:
    return timed(gpukcsp.read, path)[1]


def _cost_within(path: Path, seconds: float) -> tuple[float, float]:
    """As on the command line, the limit includes reading. Also returns the seconds of that."""
    problem, reading = timed(gpukcsp.read, path)
    return gpukcsp.solve(problem, time_limit=max(0.0, seconds - reading), seed=1).objective, reading


def _dense_qubo_rows(plan: Plan) -> Iterator[list[str]]:
    for weights in ("whole", "decimal"):
        with tempfile.TemporaryDirectory() as folder:
            path = write_file(folder, f"{weights}.qubo", variables := plan.size(_QUBO_VARIABLES))
            (best, _), _ = in_fresh_process(_cost_within, path, plan.seconds(120))
            (cost, reading), gigabytes = in_fresh_process(_cost_within, path, plan.seconds(10))
            label = f"{variables:,} variables, {weights} weights, {path.stat().st_size / 1e6:.0f} MB"
        shortfall = (cost - best) / abs(best)
        figures = [f"{reading:.1f} s", f"{cost:.0f}", f"{best:.0f}", f"{shortfall:.3%}", f"{gigabytes:.2f} GB"]
        yield [label, *figures, "0.5%, 3 GB", met(shortfall <= 0.005 and gigabytes < 3)]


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
        row("reading .wcnf", reading_seconds, "clauses.wcnf", plan.size(10**6), 3),
        row("reading .wcsp", reading_seconds, "clauses.wcsp", plan.size(10**6), 3, gigabytes=2.45),
        row("a `lowrank` iteration at rank 32", iteration_seconds, plan.device, plan.size(200_000)),
    ]
    yield table(["Work", "At that size", "At ten times", "Ratios", "Target", "Met"], rows)
    yield table(["Reading", "MB", "Seconds", "MB/s", "Target", "Met"], list(_reading_rows(plan)))
    headings = ["Dense QUBO", "Read in", f"Cost in {plan.seconds(10):g} s", f"In {plan.seconds(120):g} s", "Short by"]
    yield table([*headings, "Peak memory", "Target", "Met"], _dense_qubo_rows(plan))
