"""The commands. Each reads its input, calls the library and prints."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import gpukcsp
from gpukcsp.cli import options as o
from gpukcsp.cli.competition import always_with_a_status, empty_instance, print_lines
from gpukcsp.cli.own_scheme import scheme_named
from gpukcsp.cli.process import FAILED_KERNEL, HARD_VIOLATIONS, interrupts, is_distributed, is_first_worker, say
from gpukcsp.cli.rows import constraint_names, read_events
from gpukcsp.errors import EmptyFile, InputError, checked_seed
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.runtime.costs import DEFAULT_SECONDS
from gpukcsp.runtime.files import FORMAT_VERSION, require_writable
from gpukcsp.runtime.plotting import require_plottable
from gpukcsp.search import ENGINES

if TYPE_CHECKING:
    from gpukcsp import Problem
    from gpukcsp.problem.model import Sense

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpukcsp {gpukcsp.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Weighted MAX k-CSP: a good assignment in seconds, with a proven bound."""


def _check_outputs(
    inputs: list[str | None], output: str | None, suffixes: tuple[str, ...], plot: str | None = None
) -> None:
    if not is_first_worker():
        return
    for path in filter(None, (output, plot)):
        if os.path.exists(path) and any(it and os.path.exists(it) and os.path.samefile(it, path) for it in inputs):
            raise InputError("this is an input, and would be overwritten", path)
    if output is not None:
        require_writable(output)
        if os.path.splitext(output)[1].lower() not in ("", *suffixes):
            raise InputError(f"the output's name must end in {' or '.join(suffixes)}", output)
    if plot is not None:
        require_plottable(plot)


def _sense(maximize: bool, minimize: bool) -> "Sense | None":
    if maximize and minimize:
        raise InputError("give --maximize or --minimize, and not both")
    return "max" if maximize else "min" if minimize else None


def _read(
    file: str,
    format: str | None,
    colors: int | None,
    evidence: str | None,
    sense: "Sense | None",
    time_limit: float | None = None,
) -> tuple["Problem", float]:
    """The problem, and the seconds that reading took."""
    read, began = gpukcsp.read, clock.now()
    try:
        problem = Budget.of(time_limit).guard(
            lambda: read(file, format=format, colors=colors, evidence=evidence, sense=sense)
        )
    except OutOfTime:
        raise InputError("the time limit ended before the file was read; raise --time-limit", file) from None
    _warn(problem.warnings)
    return problem, clock.now() - began


def _warn(warnings: tuple[str, ...]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


def _left(time_limit: float | None, spent: float) -> float | None:
    return None if time_limit is None else max(0.0, time_limit - spent)


@contextlib.contextmanager
def _saved_before_printing(
    outcome: "gpukcsp.Result | gpukcsp.Estimate | gpukcsp.Relaxation", output: str | None
) -> Iterator[None]:
    """Neither a full disk nor a closed pipe may cost the other copy of the answer."""
    _warn(outcome.warnings)
    try:
        if output is not None:
            outcome.save(output)
    except InputError:
        yield
        raise
    yield


def _prints_to_stderr() -> contextlib.AbstractContextManager[object]:
    """Standard output is for the result, and Triton prints there when its compiler fails."""
    return contextlib.redirect_stdout(sys.stderr)


def _print_json(document: dict[str, object]) -> None:
    print(json.dumps({"format_version": FORMAT_VERSION, **document}, allow_nan=False))


@app.command()
def solve(
    file: o.File,
    time_limit: o.TimeLimit = None,
    samples: o.Samples = None,
    target: Annotated[
        float | None, typer.Option(metavar="V", parser=o.number, help="Stop at an objective this good.")
    ] = None,
    gap: Annotated[
        float | None,
        typer.Option(metavar="G", parser=o.share, help="Stop once the bound is this close: 0.05 or 5%."),
    ] = None,
    seed: o.Seed = None,
    scheme: o.Scheme = "auto",
    sampling: Annotated[str, typer.Option(help="auto, independent, or paired, which is faster.")] = "auto",
    sdp: o.Sdp = "auto",
    rank: o.Rank = None,
    relaxation: o.SavedRelaxation = None,
    device: o.Device = "auto",
    backend: o.Backend = "auto",
    threads: o.Threads = None,
    polish: Annotated[bool, typer.Option(help="Improve the best samples by local search.")] = True,
    engines: Annotated[
        str | None, typer.Option(metavar="A,B", help=f"Polish with these alone: {', '.join(ENGINES)}.")
    ] = None,
    top: Annotated[int, typer.Option(metavar="N", help="Report the N best distinct assignments.")] = 1,
    initial: Annotated[
        str | None, typer.Option(metavar="SOLUTION", help="Start from this, and change little. It may be partial.")
    ] = None,
    fixed: Annotated[
        str | None, typer.Option(metavar="FILE", help='Hold these variables at these values: {"a": 1}, or a solution.')
    ] = None,
    format: o.Format = None,
    colors: o.Colors = None,
    evidence: o.Evidence = None,
    maximize: o.Maximize = False,
    minimize: o.Minimize = False,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="FILE", help="Write .json or .sol.")] = None,
    plot: o.Plot = None,
    competition: Annotated[
        bool, typer.Option("--competition", help="Print the format's usual solution lines.")
    ] = False,
    memory_limit: o.MemoryLimit = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Log each improvement, and each method that starts, waits or declines.")
    ] = False,
) -> None:
    """Find the best assignment, with a proven bound. Takes 10 s unless --time-limit or --samples is given."""
    from gpukcsp.cli.progress import Reporter, verbose_log

    if competition and as_json:
        raise InputError("--competition and --json both want standard output; write the JSON with -o")
    _check_outputs([file, evidence, relaxation, fixed], output, (".json", ".sol"), plot)
    with (
        always_with_a_status(file, format) if competition else contextlib.nullcontext(),
        gpukcsp.memory_limit(memory_limit),
        _prints_to_stderr(),
        verbose_log() if verbose else contextlib.nullcontext(),
        scheme_named(scheme) as chosen_scheme,
        Reporter(quiet or verbose, wants_conflict=not competition or output is not None) as reporter,
    ):
        try:
            # The default limit is no reason to refuse a file that takes longer than that to read.
            problem, read_seconds = _read(file, format, colors, evidence, _sense(maximize, minimize), time_limit)
        except EmptyFile as error:
            if not competition:
                raise
            problem, read_seconds = empty_instance(error, file, format), 0.0
        start, held = (
            None if it is None else gpukcsp.read_solution(problem, it, partial=True) for it in (initial, fixed)
        )
        interrupts.deferred = True
        result = gpukcsp.solve(
            problem,
            time_limit=_left(DEFAULT_SECONDS if time_limit is None and samples is None else time_limit, read_seconds),
            samples=samples,
            target=target,
            gap=gap,
            seed=seed,
            scheme=chosen_scheme,
            sdp=sdp,
            rank=rank,
            relaxation=relaxation,
            device=device,
            backend=backend,
            threads=threads,
            sampling=sampling,
            polish=polish,
            engines=engines,
            top=top,
            initial=start,
            fixed=held,
            callback=reporter,
            distributed=is_distributed(),
        )
    if not is_first_worker():
        return
    result.seconds.update(read=read_seconds, total=result.seconds.total + read_seconds)
    for moment in result.history:
        moment["seconds"] += read_seconds
    status = interrupts.status(HARD_VIOLATIONS if result.hard_violations else 0)
    if result.hard_violations:
        names = ", ".join(str(row["name"]) for row in result._first_violated(10))
        more = ", ..." if result.hard_violations > 10 else ""
        say(f"{result.hard_violations} hard constraint(s) remain violated: {names}{more}")
    with _saved_before_printing(result, output):
        if competition:
            lines, own_status = result.competition()
            print_lines(lines)
            status = status if own_status is None else own_status
        elif as_json:
            print(result.to_json())
        else:
            from gpukcsp.cli import render

            render.result(result, has_fixed=bool(held))
    if plot is not None:
        result.plot(plot)
    raise typer.Exit(status)


@app.command()
def relax(
    file: o.File,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="FILE", help="Save it here (.npz).")] = None,
    sdp: o.Sdp = "auto",
    rank: o.Rank = None,
    time_limit: o.TimeLimit = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For the starting point.")] = 0,
    device: o.Device = "auto",
    threads: o.Threads = None,
    format: o.Format = None,
    colors: o.Colors = None,
    evidence: o.Evidence = None,
    maximize: o.Maximize = False,
    minimize: o.Minimize = False,
    memory_limit: o.MemoryLimit = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Solve the semidefinite relaxation once, and save it."""
    from gpukcsp.cli import render
    from gpukcsp.cli.progress import Reporter

    _check_outputs([file, evidence], output, (".npz",))
    with gpukcsp.memory_limit(memory_limit), _prints_to_stderr(), Reporter(quiet) as reporter:
        problem, read_seconds = _read(file, format, colors, evidence, _sense(maximize, minimize), time_limit)
        interrupts.deferred = True
        solver, began, left = gpukcsp.relax, clock.now(), _left(time_limit, read_seconds)
        solved = solver(
            problem, sdp=sdp, rank=rank, time_limit=left, seed=seed, device=device, threads=threads, callback=reporter
        )
    seconds = read_seconds + clock.now() - began
    with _saved_before_printing(solved, output):
        if as_json:
            _print_json({**solved.summary(), "seconds": seconds})
        else:
            render.facts({**solved.summary(), "seconds": f"{seconds:.2f}"})
    raise typer.Exit(interrupts.status(0))


@app.command()
def estimate(
    file: o.File,
    scheme: o.Scheme = "gaussian",
    samples: o.Samples = None,
    seed: o.Seed = None,
    by: Annotated[
        str, typer.Option(help="constraint, or clause for the conjunctions of the reduction.")
    ] = "constraint",
    rows: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Only the constraints with these names. It may be repeated.")
    ] = None,
    events: Annotated[
        str | None, typer.Option(metavar="FILE", help='Further rows, as JSON: {"both": {"a": 1, "b": 0}}.')
    ] = None,
    rare: Annotated[bool, typer.Option("--rare", help="Resolve probabilities that are too small to count.")] = False,
    confidence: Annotated[float, typer.Option(help="The level of the intervals.")] = 0.95,
    start: Annotated[
        int | None,
        typer.Option(
            "--start",
            "--first-sample",
            metavar="N",
            parser=o.number,
            help="The first sample's number. torchrun lets only --first-sample through.",
        ),
    ] = None,
    merge: Annotated[list[str] | None, typer.Option(metavar="FILE", help="Add the counts of a saved estimate.")] = None,
    time_limit: o.TimeLimit = None,
    sdp: o.Sdp = "auto",
    rank: o.Rank = None,
    relaxation: o.SavedRelaxation = None,
    device: o.Device = "auto",
    backend: o.Backend = "auto",
    threads: o.Threads = None,
    format: o.Format = None,
    colors: o.Colors = None,
    evidence: o.Evidence = None,
    maximize: o.Maximize = False,
    minimize: o.Minimize = False,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="FILE", help="Write .json or .csv.")] = None,
    plot: o.Plot = None,
    memory_limit: o.MemoryLimit = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Estimate the probability that a rounding scheme satisfies each constraint."""
    from gpukcsp.cli import render
    from gpukcsp.cli.progress import Reporter

    _check_outputs([file, evidence, relaxation, events], output, (".json", ".csv"), plot)
    with (
        gpukcsp.memory_limit(memory_limit),
        _prints_to_stderr(),
        scheme_named(scheme) as chosen_scheme,
        Reporter(quiet) as reporter,
    ):
        problem, read_seconds = _read(file, format, colors, evidence, _sense(maximize, minimize), time_limit)
        earlier = [gpukcsp.Estimate.load(path) for path in merge or ()]
        interrupts.deferred = True
        table = gpukcsp.estimate(
            problem,
            relaxation,
            chosen_scheme,
            samples,
            seed,
            rare,
            by=by,
            rows=None if rows is None else constraint_names(problem, rows),
            events=None if events is None else read_events(problem, events),
            start=start or 0,
            confidence=confidence,
            time_limit=_left(time_limit, read_seconds),
            sdp=sdp,
            rank=rank,
            device=device,
            backend=backend,
            threads=threads,
            callback=reporter,
            distributed=is_distributed(),
        )
    if not is_first_worker():
        return
    for other in earlier:
        table = table.merge(other)
    with _saved_before_printing(table, output):
        if as_json:
            print(table.to_json())
        else:
            render.estimate(table)
    if plot is not None:
        table.plot(plot)
    raise typer.Exit(interrupts.status(0))


@app.command()
def check(
    file: o.File,
    solution: Annotated[str, typer.Argument(metavar="SOLUTION", help="Ours, or another solver's.")],
    format: o.Format = None,
    colors: o.Colors = None,
    evidence: o.Evidence = None,
    maximize: o.Maximize = False,
    minimize: o.Minimize = False,
    memory_limit: o.MemoryLimit = None,
    as_json: o.Json = False,
) -> None:
    """Score a solution exactly, and list what it violates."""
    from gpukcsp.cli import render

    with gpukcsp.memory_limit(memory_limit):
        problem, _ = _read(file, format, colors, evidence, _sense(maximize, minimize))
        values = problem.indices(gpukcsp.read_solution(problem, solution))
    score, violated = problem.score(values), problem.violated(values)
    if as_json:
        _print_json({"sense": problem.sense, **score._asdict(), "violated": violated})
    else:
        render.facts(
            {"cost" if problem.sense == "min" else "gain": score.objective, "hard violations": score.hard_violations}
        )
        render.violations(violated, len(violated))
    raise typer.Exit(HARD_VIOLATIONS if score.hard_violations else 0)


@app.command()
def info(
    file: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="The problem; '-' is standard input. It may be compressed.")
    ] = None,
    format: o.Format = None,
    colors: o.Colors = None,
    evidence: o.Evidence = None,
    maximize: o.Maximize = False,
    minimize: o.Minimize = False,
    memory_limit: o.MemoryLimit = None,
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Check and time the kernels, in about a minute. It needs no FILE.")
    ] = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Show a problem's sizes, the devices present, and the memory that a run would need; or benchmark this machine."""
    from gpukcsp.cli import render

    if file is None and not benchmark:
        raise InputError("name a FILE to describe, or give --benchmark")
    if not benchmark and (device != "auto" or threads is not None):
        raise InputError("--device and --threads go with --benchmark")
    document, measured = {}, None
    with gpukcsp.memory_limit(memory_limit):
        if file is not None:
            document = gpukcsp.describe(_read(file, format, colors, evidence, _sense(maximize, minimize))[0])
            if not as_json:
                render.description(document)
        if benchmark:
            from gpukcsp.diagnostics.benchmark import run_benchmark

            measured = run_benchmark(device, threads, say)
    if as_json:
        _print_json(document if measured is None else {**document, "benchmark": measured.to_json()})
    elif measured is not None:
        render.benchmark(measured)
    if measured is not None and not measured.passed:
        raise typer.Exit(FAILED_KERNEL)


@app.command()
def generate(
    variables: Annotated[int, typer.Option("--variables", "-n", metavar="N", parser=o.number, help="Variables.")] = 100,
    domain: Annotated[int, typer.Option("--domain", "-d", help="Values for each variable.")] = 4,
    arity: Annotated[int, typer.Option("--arity", "-k", help="Variables in each clause.")] = 3,
    clauses: Annotated[int, typer.Option("--clauses", "-m", metavar="N", parser=o.number, help="Clauses.")] = 1000,
    planted: Annotated[float, typer.Option(help="The fraction of clauses that a hidden assignment satisfies.")] = 0.0,
    max_weight: Annotated[int, typer.Option(help="Weights are uniform from 1 to this.")] = 1,
    seed: o.Seed = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="By default, standard output.")
    ] = None,
    solution: Annotated[str | None, typer.Option(metavar="FILE", help="Write the hidden assignment (.sol).")] = None,
    memory_limit: o.MemoryLimit = None,
    as_json: o.Json = False,
) -> None:
    """Write a random or planted problem of conjunctions, as native JSON."""
    _check_outputs([], output, (".json",))
    _check_outputs([], solution, (".sol",))
    seed = checked_seed(seed)
    with gpukcsp.memory_limit(memory_limit):
        problem, hidden = gpukcsp.generate(
            variables, domain, arity, clauses, planted=planted, max_weight=max_weight, seed=seed
        )
    score = problem.score(hidden).objective if planted else None
    if solution is not None:
        gpukcsp.write_solution(problem, hidden, solution)
    gpukcsp.write(problem, output or "-")
    if as_json and output is not None:
        _print_json(
            {"file": output, "variables": variables, "constraints": clauses, "seed": seed, "planted_objective": score}
        )
    else:
        say(f"seed {seed}" + (f"; the planted assignment scores {score}" if planted else ""))
