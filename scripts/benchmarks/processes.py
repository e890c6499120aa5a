"""The command as a whole: start-up, time limits, interrupts, refusals, and two workers against one."""

import io
import itertools
import json
import os
import select
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import gpukcsp
from benchmarks.measure import Plan, wall_seconds
from benchmarks.report import TARGET_HEADERS, met, table
from gpukcsp.diagnostics.workloads import SHAPES, random_relaxation

COMMAND = [sys.executable, "-m", "gpukcsp"]
SMALL_FILE = Path(__file__).parents[2] / "examples" / "timetable.json"
Row = list[str]


def run(*arguments: object, command: list[str] = COMMAND, status: int = 0, **environment: str) -> str:
    done = subprocess.run(
        [*command, *map(str, arguments)], capture_output=True, text=True, env=os.environ | environment
    )
    if done.returncode != status:
        raise RuntimeError(f"{arguments} ended with status {done.returncode}: {done.stderr}")
    return done.stdout


def under(label: str, seconds: float, most: float) -> Row:
    return [label, f"{seconds:.2f} s", f"{most:g} s", met(seconds <= most)]


def start_up(folder: Path) -> Iterator[Row]:
    yield under("`--help`", min(wall_seconds(lambda: run("--help")) for _ in range(3)), 0.5)
    gpukcsp.write(gpukcsp.generate(40, 3, 3, 500, seed=1)[0], folder / "random.json")
    for index, (name, file) in enumerate(
        (("the timetable", SMALL_FILE), ("n=40 d=3 k=3 m=500", folder / "random.json"))
    ):
        arguments, cache = ("solve", file, "--samples", "1e5", "--seed", 1), str(folder / f"cache{index}")
        cold, *warm = (wall_seconds(lambda: run(*arguments, NUMBA_CACHE_DIR=cache)) for _ in range(3))  # noqa: B023
        yield under(f"{name}, `--samples 1e5`, from process start", min(warm), 5)
        yield under("its first-run compilation", cold - min(warm), 30)


def limits(folder: Path, plan: Plan) -> Iterator[Row]:
    gpukcsp.write(gpukcsp.generate(10_000, 4, 4, plan.size(100_000), seed=1)[0], large := folder / "large.json")
    gpukcsp.write(gpukcsp.generate(60, 4, 4, 2000, seed=1)[0], small := folder / "small.json")
    for file, sdp, limit in ((large, "auto", 4), (large, "lowrank", 4), (small, "scs", 3)):
        arguments = ("solve", file, "--sdp", sdp, "--time-limit", limit, "--json")
        total = json.loads(run(*arguments))["seconds"]["total"]
        yield under(f"`--time-limit {limit} --sdp {sdp}`, {file.stem} file", total, 1.1 * limit + 1)
    total = json.loads(run("solve", small, "--top", 30_000, "--time-limit", 1, "--json"))["seconds"]["total"]
    yield under("`--time-limit 1 --top 30000`, small file", total, 1.1 + 1)
    for file, sdp in ((large, "lowrank"), (large, "none"), (small, "scs")):
        arguments = ["solve", str(file), "--sdp", sdp, "--time-limit", "200", "--json"]
        with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            next(line for line in process.stderr if b" s: " in line)
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            seconds = wall_seconds(lambda: json.loads(process.communicate()[0]))
        yield under(f"Ctrl-C to the printed answer, `--sdp {sdp}`", seconds, 2)
    (folder / "huge.cnf").write_text("p cnf 100000000000 1\n1 0\n")
    yield under(
        "refusing a header of 10¹¹ variables", wall_seconds(lambda: run("solve", folder / "huge.cnf", status=2)), 2
    )


def hostile_files(folder: Path) -> Iterator[Row]:
    def on_bits(count: int, constraint: str) -> str:
        variables = f'<variables><array id="x" size="[{count}]">0 1</array></variables>'
        return f'<instance format="XCSP3" type="CSP">{variables}<constraints>{constraint}</constraints></instance>'

    files = {
        "pairs.xml": on_bits(20_000, "<allDifferent>x[]</allDifferent>"),
        "count.xml": on_bits(3000, "<count><list>x[]</list><values>x[]</values><condition>(le,1)</condition></count>"),
        "digits.edges": "a b " + "1" * 200_000 + "x",
        "spaces.opb": "+1 x1" + " " * 100_000 + "? >= 1 ;",
    }
    seconds = []
    for name, content in files.items():
        (folder / name).write_text(content)
        seconds.append(wall_seconds(partial(run, "solve", folder / name, status=2)))
    yield under("the slowest refusal of four small files that expand or backtrack", max(seconds), 2)


def long_lists(plan: Plan) -> Iterator[Row]:
    count = plan.size(500_000)
    rim = np.arange(2, count + 2)
    edges = np.r_[np.c_[np.ones_like(rim), rim], np.c_[rim, np.roll(rim, 1)], np.c_[rim, np.roll(rim, 777)]]
    clauses = [f"h {a} {b} 0" for a, b in edges.tolist()] + [f"1 -{vertex} 0" for vertex in range(1, count + 2)]
    cover = gpukcsp.read(io.StringIO("\n".join(clauses)), format="wcnf")
    # Without polish the answer breaks many clauses, whose list must not delay it.
    result = gpukcsp.solve(cover, time_limit=2, polish=False, seed=1, device=plan.device)
    yield under(f"`time_limit=2`, ending with {result.hard_violations:,} hard violations", result.seconds.total, 3.2)


def killing(folder: Path) -> Iterator[Row]:
    """Random 3-SAT just past the threshold keeps the SAT solver busy. Linux tells which children a process has."""
    if sys.platform != "linux":
        return
    random = np.random.default_rng(1)
    literals = random.integers(1, 2001, (8800, 3)) * random.choice([-1, 1], (8800, 3))
    (folder / "hard.wcnf").write_text("".join(f"h {a} {b} {c} 0\n" for a, b, c in literals.tolist()))
    arguments = ["solve", str(folder / "hard.wcnf"), "--sdp", "none", "--time-limit", "200"]
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        next(line for line in process.stderr if b" s: " in line)
        lists = Path(f"/proc/{process.pid}/task").glob("*/children")
        children = [os.pidfd_open(int(child)) for it in lists for child in it.read_text().split()]
        process.kill()
        seconds = wall_seconds(lambda: [select.select([child], [], [], 30) for child in children])
    if not children:
        raise RuntimeError("the solve started no child process")
    yield under("SIGKILL to the end of a busy SAT solver", seconds, 2)


def workers(folder: Path, plan: Plan) -> Iterator[Row]:
    problem = SHAPES[0].problem()
    gpukcsp.write(problem, folder / "problem.json")
    random_relaxation(problem, SHAPES[0].rank).save(folder / "relaxation.npz")
    arguments = ("solve", folder / "problem.json", "--relaxation", folder / "relaxation.npz", "--scheme", "gaussian")
    arguments += ("--samples", plan.size(2 * 10**6), "--no-polish", "--threads", 1, "--seed", 1, "--json")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    arguments += ("--device", plan.device)
    ratios, allowed, same = [], [], True
    for _ in range(1 if plan.quick else 3):
        one, two = (json.loads(run(*arguments, command=it)) for it in (COMMAND, [*launcher, "-m", "gpukcsp"]))
        with ThreadPoolExecutor(2) as pool:  # two cores that share their arithmetic units cannot double the rate
            apart = list(pool.map(lambda _: json.loads(run(*arguments)), range(2)))
        ratios.append(one["seconds"]["round"] / two["seconds"]["round"])
        allowed.append(sum(one["seconds"]["round"] / it["seconds"]["round"] for it in apart))
        same &= one["best_sample"] == two["best_sample"]
    ratio, most = statistics.mean(ratios), statistics.mean(allowed)
    yield [
        "rounding on two one-thread workers against one",
        f"{ratio:.2f} times; two unrelated processes give {most:.2f}",
        "within 5% of those",
        met(ratio >= 0.95 * most and same),
    ]


def measure(plan: Plan) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = (start_up(folder), limits(folder, plan), long_lists(plan), hostile_files(folder), killing(folder))
        yield table(TARGET_HEADERS, [*itertools.chain(*parts), *workers(folder, plan)])
