"""Readable summaries on standard output. Everything that a user named is printed as plain text."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gpukcsp.cli.process import printable
from gpukcsp.runtime.files import Json

if TYPE_CHECKING:
    from gpukcsp import Estimate, Result
    from gpukcsp.diagnostics.benchmark import Benchmark

_LISTED = 12
_LISTED_OF_CONFLICT = 48  # it explains only when it is seen whole


def _show(table: Table) -> None:
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 160)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _number(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def facts(pairs: Mapping[str, object]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in pairs.items():
        table.add_row(Text(label), Text(printable(_number(value))))
    _show(table)


def _listing(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]], total: int) -> None:
    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*(Text(printable(_number(cell))) for cell in row))
    print(
        f"\n{title}" + (f" (the first {table.row_count} of {total}; --json has all)" if table.row_count < total else "")
    )
    _show(table)


def relaxation_words(summary: Mapping[str, Json]) -> str:
    if summary["solver"] == "none":
        return "none"
    value = f"{summary['value']:.7g}" + " in the paper's program" * (summary["solver"] == "vectors")
    return f"{summary['solver']}, rank {summary['rank']}, value {value}, bound {summary['bound']:.7g}"


def _verdict(result: "Result", has_fixed: bool) -> dict[str, object]:
    """An infeasible problem has no cost to speak of, and no bound."""
    if result.conflict is not None:
        count = len(result.conflict)
        claim = "1 hard constraint cannot hold" if count == 1 else f"{count} hard constraints cannot all hold"
        verdict = "minimal" if result.conflict_is_minimal else "not proved minimal: a longer run may name fewer"
        return {"conflict": claim + " with the fixed values" * has_fixed + f" ({verdict})"}
    relative = "" if result.gap is None else f", {result.gap:.2%}"
    gap = f" (gap {abs(result.bound - result.objective):.6g}{relative})" if result.status == "feasible" else ""
    return {
        "cost" if result.sense == "min" else "gain": result.objective,
        "proven bound": _number(result.bound) + gap,
    }


def _rounding_words(result: "Result") -> str:
    if not result.samples:
        return "none"
    workers = f", {result.workers} workers" if result.workers > 1 else ""
    broken = result.best_rounded_violations
    rounded = _number(result.best_rounded) + (f", with {broken} hard violations," if broken else "")
    samples = f"{result.samples:,} {result.sampling} samples"
    return f"best {rounded} of {samples} ({result.backend} on {result.device}{workers})"


def result(result: "Result", has_fixed: bool) -> None:
    lines = {
        "status": result.status + (f" (stopped: {result.stopped})" if result.stopped != "optimal" else ""),
        **_verdict(result, has_fixed),
        "hard violations": result.hard_violations,
        "found by": result.found_by,
        "bound by": result.bound_by,
        "read as": f"{result.format}, {'maximised' if result.sense == 'max' else 'minimised'}",
        "relaxation": relaxation_words(result.relaxation),
        "rounding": _rounding_words(result),
        "seed": result.seed,
        "seconds": ", ".join(f"{stage} {spent:.2f}" for stage, spent in result.seconds.items()),
    }
    if result.guaranteed_ratio is not None:
        lines["guaranteed ratio"] = f"{result.guaranteed_ratio:.4g} of the reduced optimum, in expectation"
    if len(result._ranked) > 1:
        lines["top"] = f"{len(result._ranked)}, {'proved the best' if result.top_is_exact else 'the best found'}"
    facts(lines)
    if result.conflict is not None:
        _listing("conflict", ["name"], ([name] for name in result.conflict[:_LISTED_OF_CONFLICT]), len(result.conflict))
    violations(result._first_violated(_LISTED), result.hard_violations)
    names = list(result.assignment)[: 2 * _LISTED]
    top = result._leading(5)
    headers = ["value"] if len(top) == 1 else [f"#{place + 1}: {_number(it.objective)}" for place, it in enumerate(top)]
    rows = ([name, *(it.assignment[name] for it in top)] for name in names)
    _listing("assignment", ["variable", *headers], rows, len(result.assignment))


def violations(rows: Sequence[Mapping[str, Json]], total: int) -> None:
    if rows:
        worst = sorted(rows, key=lambda row: (not row["hard"], -row["lost"]))[:_LISTED]
        cells = ([row["index"], row["name"], "hard" if row["hard"] else row["lost"]] for row in worst)
        columns = ["index", "name", "lost"]
        if any("missed_by" in row for row in worst):
            columns, cells = (
                [*columns, "missed by"],
                ([*own, row.get("missed_by", "")] for own, row in zip(cells, worst, strict=True)),
            )
        _listing("violated constraints", columns, cells, total)


def _power(log10: float) -> str:
    """A probability from its logarithm, which may be past the range of a float."""
    if not math.isfinite(log10):
        return "-" if math.isnan(log10) else "0"
    return f"{10**log10:.3g}" if log10 > -300 else f"{10 ** (log10 % 1):.2f}e{math.floor(log10)}"


def estimate(table: "Estimate") -> None:
    low, high = table.expected_interval
    interval = f"{table.confidence:.0%} interval {low:.7g} to {high:.7g}"
    methods = dict(zip(*np.unique(table.method, return_counts=True), strict=True))
    kind = "rows" if (table.constraint < 0).any() else f"{table.by}s"  # an event has no constraint
    facts(
        {
            "scheme": f"{table.scheme}, {table.samples:,} samples, seed {table.seed}",
            "expected objective": f"{table.expected_objective:.7g} ({interval})",
            "scores seen": f"{table.scores[0]:.7g} to {table.scores[-1]:.7g}",
            kind: ", ".join([str(len(table)), *(f"{count} by {name}" for name, count in methods.items())]).replace(
                "by unresolved", "unresolved"
            ),
        }
    )

    def cells(row: int) -> list[object]:
        unseen = table.log10_probability[row] == -np.inf < table.log10_high[row]
        interval = f"{_power(table.log10_low[row])} to {_power(table.log10_high[row])}"
        probability = f"< {_power(table.log10_high[row])}" if unseen else _power(table.log10_probability[row])
        value = "-" if np.isnan(table.sdp_value[row]) else f"{table.sdp_value[row]:.3g}"
        return [
            table.names[row],
            table.hits[row],
            probability,
            interval,
            table.method[row],
            value,
            _power(table.log10_guarantee[row]),
        ]

    headers = ["name", "hits", "probability", "interval", "method", "sdp value", "guarantee"]
    _listing("least likely", headers, map(cells, np.argsort(table.log10_high, kind="stable")[:_LISTED]), len(table))
    guaranteed = np.flatnonzero(np.isfinite(table.log10_guarantee))
    if len(guaranteed):
        margin = table.log10_high[guaranteed] - table.log10_guarantee[guaranteed]
        _listing(
            "nearest their guarantee", headers, map(cells, guaranteed[np.argsort(margin)[:_LISTED]]), len(guaranteed)
        )
    reasons = sorted({reason for reason in table.guarantee_reason if reason})
    if reasons:
        print(f"\nno guarantee for {np.isnan(table.log10_guarantee).sum()} of {len(table)}: {'; '.join(reasons)}")


def description(described: Mapping[str, Json]) -> None:
    def words(value: object) -> object:
        if isinstance(value, dict):
            parts = [f"{key}: {part}" for key, part in value.items()]
            if len(parts) > _LISTED:
                parts[_LISTED - 1 : -1] = ["..."]
            return ", ".join(parts) or "-"
        return ", ".join(value) if isinstance(value, list) else value

    memory = {key: f"{size / 1e9:.2f} GB" for key, size in described["memory_bytes"].items()}
    shown = {key.replace("_", " "): words(value) for key, value in described.items() if key != "memory_bytes"}
    facts({**shown, "memory": words(memory)})


def benchmark(measured: "Benchmark") -> None:
    faults = {case: fault for case, fault in measured.faults.items() if fault}
    verdict = f"{len(faults)} FAILED" if faults else f"all {len(measured.faults)} agree with the reference"
    facts(
        {
            "device": ", ".join(dict.fromkeys((measured.device, measured.device_name))),
            "threads": measured.threads,
            "versions": ", ".join(f"{package} {version}" for package, version in measured.versions.items()),
            "checks": f"{measured.backend} kernels: {verdict}",
            **({"warnings": "; ".join(measured.warnings)} if measured.warnings else {}),
        }
    )
    if faults:
        _listing("Failed", ("check", "fault"), faults.items(), len(faults))
    rates = {(rate.work, rate.problem, rate.device): rate.per_second for rate in measured.rates}
    devices = list(dict.fromkeys(("cpu", measured.device)))

    def ratio(rate: float | None, other: float | None) -> str | None:
        return f"{rate / other:.2f}" if rate and other else None

    def row(work: str, problem: str) -> list[str | None]:
        own = [rates.get((work, problem, device)) for device in devices]
        to_product = ratio(own[-1], rates.get(("fp32 product", problem, measured.device)))
        to_cpu = [ratio(own[-1], own[0])] if len(devices) > 1 else []
        return [work, problem, *(f"{rate / 1e6:,.2f}" if rate else None for rate in own), to_product, *to_cpu]

    rows = [row(*key) for key in dict.fromkeys(key[:2] for key in rates)]
    headers = ["work", "problem", *devices, "÷ product", *["÷ cpu"] * (len(devices) > 1)]
    _listing("Millions a second: of samples, or for annealing of updates", headers, rows, len(rows))
