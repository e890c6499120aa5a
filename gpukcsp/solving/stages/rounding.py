"""The second stage: draw and score samples, and hand on the best."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

from gpukcsp.errors import Warn
from gpukcsp.kernels.interface import Backend
from gpukcsp.kernels.torch.packing import packing_seconds
from gpukcsp.problem.model import Problem, Score
from gpukcsp.problem.ranking import Ranking
from gpukcsp.relaxation.model import Relaxation, no_relaxation
from gpukcsp.rounding import schemes
from gpukcsp.rounding.draws import Setting
from gpukcsp.rounding.sampler import Sampler, identity_tags, ranked_clauses
from gpukcsp.rounding.tally import NOTHING, Leader, Summary, Tally
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int64s, parts_needed
from gpukcsp.runtime.budget import Budget, clock
from gpukcsp.runtime.workers import ShareOut
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.result import Record
from gpukcsp.solving.run import Drawn
from gpukcsp.solving.stages.quota import Quota, is_paired
from gpukcsp.solving.stages.scoring import batches_in_time, score_by_key

_EXPLORING_PERIOD = 4  # one round in so many goes to the scheme in second place
_TELLING_LEADERS = 8  # a scheme is judged by the mean of so many


class Crew(NamedTuple):
    """How the drawing is shared out; see the methods of these names in runtime.workers.Team."""

    share_out: ShareOut
    anyone: Callable[[bool], bool]
    agreed: Callable[[Budget], Budget]


class Rounded(NamedTuple):
    starts: list[Int64s]  # each scheme's best samples, best first
    cut_short: bool  # the clock ended the drawing


def round_stage(
    relaxation: Relaxation | None,
    ranking: Ranking,
    options: SolveOptions,
    backend: Backend,
    seed: int,
    crew: Crew,
    budget: Budget,
    incumbent: Incumbent,
    drawn: Drawn,
    warn: Warn,
) -> Rounded:
    problem = incumbent.problem
    setting, names = Setting(problem, relaxation or no_relaxation(problem)), [options.scheme]
    if options.scheme == "auto":
        setting = schemes.auto_setting(setting)
        names = _affordable(schemes.auto_candidates(setting), problem, backend, crew, budget)[: options.samples]
    context = schemes.Context(crew.agreed(budget.share(costs.SCHEME_SHARE)), seed)
    mixtures = {name: schemes.SCHEMES[name](setting, context) for name in names}
    drawn.paired = is_paired(options, setting)
    drawing = _Drawing(mixtures, ranking, backend, seed, options.top, incumbent, drawn)

    log_rounds = mixtures[names[0]].log_rounds
    quota = Quota(options, setting, log_rounds, budget, incumbent)
    cut_short = drawing.draw_rounds(quota, crew, fills_top=not options.polish and options.top > 1)
    starts = drawing.redraw_best_of_each(1 if options.top == 1 and budget.expired() else costs.STARTS)
    if options.top > costs.STARTS:
        share = costs.TOP_SHARE_BEFORE_POLISH if options.polish else 1.0
        drawing.redraw_rest_of_top(budget.share(share), warn, only_feasible=options.polish)

    if options.scheme != "auto":
        drawn.guaranteed_ratio = schemes.expected_ratio(setting, mixtures[options.scheme])
        rounds = parts_needed(drawn.samples, quota.samples_per_round)
        if math.log(rounds + 0.5) < log_rounds:
            warn(
                f"the paper's theorem asks for dᵏ = 10^{log_rounds / math.log(10):.1f} rounds and only "
                f"{rounds} were drawn, so its ratio holds in expectation but not with constant probability"
            )
    return Rounded(starts, cut_short)


def _affordable(names: list[str], problem: Problem, backend: Backend, crew: Crew, budget: Budget) -> list[str]:
    """Plain torch takes long over a batch of `packing`, however few its samples, and cannot stop within one."""
    if "packing" not in names:
        return names
    seconds = packing_seconds(problem.clauses.lengths, problem.variable_count) if backend.name == "torch" else 0.0
    is_slow = crew.anyone(seconds > costs.SCHEME_SHARE * budget.remaining())
    return [name for name in names if name != "packing"] if is_slow else names


@dataclass
class _Stream:
    """One scheme's samples."""

    name: str
    lay_out: Callable[[], Sampler]
    restrictions: int
    summary: Summary = NOTHING
    best: Score | None = None

    @cached_property
    def sampler(self) -> Sampler:
        """Made for its first round, so that the schemes before it have drawn by then."""
        return self.lay_out()

    def promise(self) -> float:
        return float(np.mean([leader.key for leader in self.summary.leaders[:_TELLING_LEADERS]]))


class _Scanned(NamedTuple):
    summary: Summary
    expired: bool
    seconds: float


class _Drawing:
    """Draws from each scheme, keeping only keys and indices; winners are drawn again for the incumbent."""

    def __init__(
        self,
        mixtures: dict[str, schemes.Mixture],
        ranking: Ranking,
        backend: Backend,
        seed: int,
        top: int,
        incumbent: Incumbent,
        drawn: Drawn,
    ) -> None:
        self._problem = problem = incumbent.problem
        self._ranking, self._backend, self._seed = ranking, backend, seed
        self._top, self._incumbent, self._drawn = top, incumbent, drawn
        clauses = ranked_clauses(problem, ranking)

        def lay_out(mixture: schemes.Mixture) -> Sampler:
            return Sampler(problem, clauses, mixture.parts, drawn.paired).to(backend.device)

        self._streams = [_Stream(name, partial(lay_out, it), it.restrictions) for name, it in mixtures.items()]
        self._keep = max(top, costs.starts_to_keep(problem.variable_count))
        self._tags = identity_tags(problem).to(backend.device) if top > 1 else None

    def draw_rounds(self, quota: Quota, crew: Crew, fills_top: bool) -> bool:
        """A pilot for each scheme, then growing rounds. Returns whether the clock ended them.

        Without a deadline the rounds depend on nothing but the samples, so any number of workers agree.
        fills_top: no later stage adds answers, so even the optimum ends the rounds only once `top` is full.
        """
        wanted = quota.samples
        cursor, size = 0, costs.pilot_samples(wanted, self._drawn.paired)
        for turn in itertools.count():
            stream, span = self._stream_for(turn), range(cursor, min(cursor + size, wanted))
            parts = crew.share_out(span, partial(self._scan, stream, quota.budget), lambda part: not part.expired)
            self._add(stream, [part.summary for part in parts])
            cursor, samples = span.stop, self._drawn.samples
            assert self._drawn.best is not None
            quota.note(samples, self._drawn.best[0])
            cut_short = any(part.expired for part in parts) and samples < wanted
            if cut_short and crew.anyone(quota.deserves_more_time(samples)):
                quota.extend()
                cut_short = False
            if cursor >= wanted or cut_short or quota.is_barren(samples):
                break
            if crew.anyone(self._incumbent.reason_to_stop() is not None and not (fills_top and self._lacks_answers())):
                break
            pilots_are_over = turn >= len(self._streams) - 1
            long_enough = quota.budget.timed and max(part.seconds for part in parts) > costs.ROUND_SECONDS
            if pilots_are_over and not long_enough:
                size = costs.next_round_samples(size, wanted)
        return cut_short

    def _lacks_answers(self) -> bool:
        floor, limit = self._ranking.feasible_floor, self._problem.cost_limit
        least_key = floor if limit is None else self._ranking.least_key_above(-limit)
        tags = {it.tag for stream in self._streams for it in stream.summary.leaders if it.key >= least_key}
        return len(tags) < self._problem.assignment_count(at_most=self._top)

    def _stream_for(self, turn: int) -> _Stream:
        if turn < len(self._streams):
            return self._streams[turn]
        leader, *others = sorted(self._streams, key=_Stream.promise, reverse=True)
        exploring = turn % _EXPLORING_PERIOD == 1
        return others[0] if exploring and others else leader

    def _scan(self, stream: _Stream, budget: Budget, span: range) -> _Scanned:
        began, tally = clock.now(), Tally(self._ranking, self._keep, self._backend.device)
        self._drawn.under_way = lambda: tally.count
        stream.sampler.scan(self._backend, self._seed, span, budget, tally.add, tagged=self._tags)
        return _Scanned(tally.summary(), budget.expired(), clock.now() - began)

    def _add(self, stream: _Stream, summaries: list[Summary]) -> None:
        earlier_leader = stream.summary.leaders[:1]
        for summary in summaries:
            stream.summary = stream.summary.merged(summary, self._keep)
        self._drawn.under_way = None
        self._drawn.samples = sum(each.summary.samples for each in self._streams)
        if stream.summary.leaders[:1] != earlier_leader:
            self._redraw(stream, stream.summary.leaders[:1])
        self._record(stream)

    def _record(self, stream: _Stream) -> None:
        if stream.best is None:
            return
        samples, unit_sum, _ = stream.summary
        mean = self._problem.signed(self._ranking.scale.gain(Fraction(unit_sum, samples)))
        record = Record(samples=samples, mean=mean, best=stream.best.objective)
        if stream.restrictions:
            record["restrictions"] = stream.restrictions
        self._drawn.schemes[stream.name] = record

    def _redraw(self, stream: _Stream, leaders: list[Leader]) -> list[tuple[Score, Int64s]]:
        problem, samples = self._problem, [leader.sample for leader in leaders]
        indices = torch.tensor(samples, dtype=torch.int64, device=self._backend.device)
        values, keys = stream.sampler.assignments(self._backend, self._seed, indices)
        rows = values.cpu().numpy()
        if self._top == 1:
            scores = [score_by_key(problem, self._ranking, *pair) for pair in zip(rows, keys.tolist(), strict=True)]
        else:
            scores = problem.scores(rows)
        self._incumbent.take(rows, scores)

        def standing(winner: tuple[Score, int]) -> tuple[object, ...]:
            return problem.order_of(winner[0]), winner[1]

        winner = min(zip(scores, samples, strict=True), key=standing)
        self._drawn.best = min(self._drawn.best or winner, winner, key=standing)
        stream.best = min(stream.best or winner[0], winner[0], key=problem.order_of)
        self._record(stream)
        return list(zip(scores, rows, strict=True))

    def redraw_best_of_each(self, count: int) -> list[Int64s]:
        batch = count if self._top == 1 else self._problem.scoring_batch
        scored = []
        for stream in self._streams:
            alike = stream.name == "marginal" and self._top == 1 and len(self._streams) > 1
            leaders = stream.summary.leaders[: min(count, costs.MARGINAL_STARTS) if alike else count]
            for at in range(0, len(leaders), batch):
                scored += self._redraw(stream, leaders[at : at + batch])
        scored.sort(key=lambda pair: self._problem.order_of(pair[0]))
        return [values for _, values in scored]

    def redraw_rest_of_top(self, budget: Budget, warn: Warn, only_feasible: bool) -> None:
        """The best of all schemes together, best first, while the time lasts."""
        everyone, stream_of = NOTHING, {}
        for stream in self._streams:
            everyone = everyone.merged(stream.summary, self._top)
            stream_of.update({leader.sample: stream for leader in stream.summary.leaders[costs.STARTS :]})
        wanted = [it for it in everyone.leaders if it.key >= self._ranking.feasible_floor or not only_feasible]
        for leaders in batches_in_time(wanted, self._problem, budget, warn):
            for stream in self._streams:
                own = [leader for leader in leaders if stream_of.get(leader.sample) is stream]
                if own:
                    self._redraw(stream, own)
