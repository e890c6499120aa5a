"""The command as a whole: start-up, time limits, interrupts, refusals, and two workers against one."""

import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gpukcsp
from benchmarks.measure import Plan, wall_seconds
from benchmarks.report import TARGET_HEADERS, met, table
from benchmarks.rounding import SHAPES, random_relaxation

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


def workers(folder: Path, plan: Plan) -> Iterator[Row]:
    problem = gpukcsp.generate(*SHAPES[0][:4], seed=1)[0]
    gpukcsp.write(problem, folder / "problem.json")
    random_relaxation(problem, SHAPES[0][4]).save(folder / "relaxation.npz")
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
        yield table(TARGET_HEADERS, [*start_up(folder), *limits(folder, plan), *workers(folder, plan)])
