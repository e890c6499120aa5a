"""`estimate`: relax, count, and resolve what counting cannot."""

import contextlib
import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpukcsp.errors import InputError, checked_seed, first_line, one_of, real_number, shown
from gpukcsp.estimation.chances import most_chances
from gpukcsp.estimation.counting import Counter, united
from gpukcsp.estimation.intervals import log_sums
from gpukcsp.estimation.rare import Resolved, by_splitting, closed_form
from gpukcsp.estimation.table import RESOLVING_HITS, Estimate
from gpukcsp.problem.model import Problem
from gpukcsp.rounding import guarantees
from gpukcsp.rounding.draws import Setting
from gpukcsp.rounding.rounder import sample_span
from gpukcsp.rounding.schemes import Mixture
from gpukcsp.runtime.arrays import Array
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.runtime.limits import is_out_of_memory, surviving_lack_of_memory
from gpukcsp.runtime.progress import Progress
from gpukcsp.runtime.threads import Pool, single_threaded_libraries
from gpukcsp.runtime.torch_state import plain_torch
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import Options

DEFAULT_SAMPLES = 10**6
_LN10 = math.log(10)


def estimate(
    problem: Problem,
    relaxation: Any = None,
    scheme: str = "gaussian",
    samples: int | None = None,
    seed: int | None = None,
    rare: bool = False,
    *,
    by: str = "constraint",
    start: int = 0,
    confidence: float = 0.95,
    time_limit: float | None = None,
    sdp: str = "auto",
    rank: int | None = None,
    device: Any = "auto",
    backend: str = "auto",
    threads: int | None = None,
    callback: Callable[[Progress], object] | None = None,
    distributed: bool = False,
) -> Estimate:
    """Estimate the probability that one sample of a scheme, before any polish, satisfies each constraint.

    A constraint counts as satisfied when it takes its best value.

    relaxation: a Relaxation or the path of a saved one; by default the paper's relaxation is solved.
    samples, start: count the samples start, start + 1, ...; a million by default, or as many as the time limit allows.
    rare: resolve the rows with too few hits, by a closed form or by subset simulation.
    by: "constraint", or "clause" for the conjunctions of Trevisan's reduction.
    The other options are those of `solve`.
    """
    one_of("kind of row", by, ("constraint", "clause"))
    confidence = real_number("the confidence", confidence)
    if not 0 < confidence < 1:
        raise InputError(f"the confidence must lie between 0 and 1, not {shown(confidence)}")
    span = sample_span((DEFAULT_SAMPLES if time_limit is None else 2**61) if samples is None else samples, start, 1)
    options = Options(
        len(span), checked_seed(seed), scheme, sdp, rank, relaxation, device, backend, threads, distributed
    )
    budget = Budget.of(time_limit)
    with clock.stopped(), plain_torch():
        job = Job(problem, options, budget, precision="fp32")
    try:
        with single_threaded_libraries():
            return _Estimation(job, budget, by, float(confidence), callback).run(span, rare)
    finally:
        budget.stop.set()


class _Estimation:
    def __init__(
        self, job: Job, budget: Budget, by: str, confidence: float, callback: Callable[[Progress], object] | None
    ) -> None:
        self.job, self.budget, self.by, self.confidence, self.callback = job, budget, by, confidence, callback
        self._began, self._stage = clock.now(), "relax"
        self._fraction: Callable[[], float | None] = lambda: None

    def poll(self) -> None:
        if self.callback and self.callback(
            Progress(self._stage, clock.now() - self._began, fraction=self._fraction(), compiling=clock.paused)
        ):
            self.budget.stop.set()

    def run(self, span: range, rare: bool) -> Estimate:
        job = self.job
        relaxation = job.relaxation(
            self.budget, {"needs_clause_values": True}, share=0.5, thoroughness=3, poll=self.poll
        )
        self.setting = setting = Setting(job.problem, relaxation)
        self._stage = "count"
        # Even a run that was stopped counts one batch, so that there is a table to return.
        mixture, table = replace(self.budget, grace=math.inf).guard(
            lambda: job.on_a_sound_device(lambda: self._count(setting, span, rare)), self.poll
        )
        if rare:
            self._stage = "rare"
            table = self._resolved(table, mixture)
        job.team.leave()
        return replace(table, warnings=tuple(job.warnings))

    def _row_of_clause(self) -> Array:
        """For each conjunction of the reduction, the row whose event it is part of, or −1."""
        reduction = self.setting.reduction
        if self.by == "clause":
            return np.arange(len(reduction.clauses))
        return np.where(reduction.at_best, reduction.clauses.constraint, -1)

    def _count(self, setting: Setting, span: range, rare: bool) -> tuple[Mixture, Estimate]:
        job, problem, team, conjunctions = self.job, self.job.problem, self.job.team, setting.reduction.clauses
        mixture, sampler = job.sampler(job.options.scheme, setting, self.budget.share(0.3))
        counter = Counter(problem, job.ranking, conjunctions if self.by == "clause" else None, job.device)
        own, budget = team.share(span), self.budget.share(0.3 if rare else 1.0)
        self._fraction = lambda: None if budget.timed else counter.samples / max(len(own), 1)
        try:
            sampler.scan(job.backend, job.seed, own, budget, counter.add, counted=counter.clauses)
        except Exception as error:
            if not (counter.samples and is_out_of_memory(error)):
                raise
            job.warnings.append(f"memory ran out in counting: {first_line(error)}")
        reports = team.gather((counter.counts(), counter.spans))
        counts = reports[0][0]
        for more, _ in reports[1:]:
            counts = counts.plus(more)
        spans = [(job.seed, it.start, it.stop) for it in united([it for _, own in reports for it in own])]

        if self.by == "clause":
            constraint, hits = conjunctions.constraint, counts.hits[len(problem.clauses) :]
            names: list[Any] = _clause_names(setting)
        else:
            constraint, hits = np.arange(problem.constraint_count), counter.constraint_hits(counts)
            names = list(map(problem.constraint_name, range(problem.constraint_count)))
        row = self._row_of_clause()
        used = row >= 0
        can_hold = problem.satisfiable_alone & ~problem.never_holds
        always = (np.bincount(row[used], minlength=len(hits)) == 0) & can_hold[constraint]

        def by_row(logs: Array | None) -> Array:
            if logs is None:
                return np.full(len(hits), np.nan)
            return np.minimum(0, np.where(always, 0.0, log_sums(logs[used], row[used], len(hits)) / _LN10))

        bounds, values = mixture.clause_guarantees(), setting.relaxation._clause_values
        reason, failed = np.full(len(hits), None, object), used & np.isnan(bounds.log_bound)
        reason[row[failed]] = bounds.reason[failed]
        sdp_value = (
            np.full(len(hits), np.nan) if values is None else np.bincount(row[used], values[used], len(hits)) + always
        )
        table = Estimate(
            job.options.scheme,
            self.by,
            self.confidence,
            counter.mean_objective(counts),
            names,
            constraint.astype(np.int64),
            hits,
            np.full(len(hits), "count", "U10"),
            sdp_value.astype(np.float64),
            reason,
            by_row(bounds.log_bound),
            by_row(closed_form(mixture.parts, conjunctions)),
            by_row(guarantees.random(setting).log_bound),
            *counter.distribution(counts),
            _identity(setting, job.options.scheme, mixture),
            spans,
            np.full((3, len(hits)), np.nan),
            _squares=counter.squares(counts),
            _swings=counter.swings(counts, most_chances(problem, mixture.parts)),
        )
        return mixture, table

    def _resolved(self, table: Estimate, mixture: Mixture) -> Estimate:
        method, logs = table.method.copy(), table._log10_uncounted.copy()
        if not np.isnan(table.log10_exact).any():
            return replace(
                table, method=np.full_like(method, "exact"), _log10_uncounted=np.stack([table.log10_exact] * 3)
            )
        job, row_of_clause = self.job, self._row_of_clause()
        wanted = np.flatnonzero(table.hits < RESOLVING_HITS)
        own, found = wanted[job.team.rank :: job.team.size].tolist(), dict[int, Resolved | None]()
        self._fraction = lambda: len(found) / max(len(own), 1)

        def resolve_all() -> None:
            with Pool(job.threads) as pool:
                for row in own:
                    self.budget.check()
                    clauses = self.setting.reduction.clauses.take(np.flatnonzero(row_of_clause == row))
                    found[row] = by_splitting(
                        mixture.parts, clauses, [job.seed, row], self.confidence, pool, self.budget
                    )

        with contextlib.suppress(OutOfTime), surviving_lack_of_memory("subset simulation", job.warnings.append):
            self.budget.guard(resolve_all, self.poll)
        method[wanted] = "unresolved"
        for report in job.team.gather(dict(found)):
            for row, resolved in report.items():
                if resolved is not None and table.log10_random[row] < 0:
                    method[row] = resolved.method
                    ends = resolved.log_probability + np.array([0, -1, 1]) * resolved.log_half_width
                    logs[:, row] = np.minimum(0, ends / _LN10)
        return replace(table, method=method, _log10_uncounted=logs)


def _clause_names(setting: Setting) -> list[str]:
    problem, clauses = setting.problem, setting.reduction.clauses
    literals = [f"{name}={value}" for variable, name in enumerate(problem.names) for value in problem.domain(variable)]
    words, start = [literals[literal] for literal in clauses.literals.tolist()], clauses.start.tolist()
    return [
        f"{problem.constraint_name(constraint)}: {', '.join(words[start[clause] : start[clause + 1]])}"
        for clause, constraint in enumerate(clauses.constraint.tolist())
    ]


def _identity(setting: Setting, scheme: str, mixture: Mixture) -> str:
    """Equal just when samples have the same law. Saved estimates carry it, so it must not change."""
    digest = hashlib.sha256(f"{setting.problem.fingerprint};{scheme}".encode())
    own_vectors = [part.vectors for _, part in mixture.parts if hasattr(part, "vectors")]
    for array in (setting.rows, setting.slack, *own_vectors):
        digest.update(array.astype("<f8").tobytes())
    return digest.hexdigest()
