"""The stages of a solve, and how they share the time."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import TypeVar

import numpy as np
import torch

from gpukcsp.problem.model import Score
from gpukcsp.relaxation.model import Relaxation, proven_gain_bound
from gpukcsp.relaxation.relax import no_relaxation
from gpukcsp.rounding import schemes
from gpukcsp.rounding.draws import Setting
from gpukcsp.rounding.sampler import Sampler, identity_tags
from gpukcsp.rounding.tally import NOTHING, Summary, Tally
from gpukcsp.runtime.arrays import Array
from gpukcsp.runtime.budget import Budget, Effort, clock
from gpukcsp.runtime.limits import is_out_of_memory
from gpukcsp.search.landscape import Found, Landscape
from gpukcsp.search.polish import neighbours, polish
from gpukcsp.solving.incumbent import Incumbent
from gpukcsp.solving.job import Job
from gpukcsp.solving.result import Record

T = TypeVar("T")

# Shares of the time that is left. Once there is polish to follow, the relaxation pays mainly by its bound.
_RELAX_SHARE = {True: 0.25, False: 0.75}
_ROUND_SHARE = 0.03
_ROUND_SHARE_FOR_GIVEN_SAMPLES = 0.8
_SAMPLES_BEFORE_POLISH = 10**6
_PILOT_SAMPLES = 1024
_STARTS = 32
_ROUND_SECONDS = 0.3
_NEIGHBOURED = 1024  # of the best answers, whose neighbours may fill `top`


@dataclass
class _Stream:
    """One scheme's samples."""

    sampler: Sampler
    summary: Summary = NOTHING
    best: Score | None = None

    def promise(self) -> float:
        return float(np.mean([key for key, _, _ in self.summary.leaders[:8]]))


@dataclass
class Stages:
    job: Job
    incumbent: Incumbent
    budget: Budget
    polishes: bool
    top: int
    poll: Callable[[], None]
    relaxation: Relaxation | None = None
    best_rounded: Score | None = None
    best_sample: int | None = None
    guaranteed_ratio: float | None = None
    cut_short: bool = False  # the last stage to run ended on the clock
    _streams: dict[str, _Stream] = field(default_factory=dict)
    _details: dict[str, int] = field(default_factory=dict)
    _starts: list[Array] = field(default_factory=list)
    _running: Tally | None = None

    def relax(self) -> None:
        scheme = self.job.options.scheme
        aims = {
            "needs_clause_values": scheme in schemes.SCHEMES_WITH_CLAUSE_GUARANTEES,
            "for_bound": self.polishes and scheme == "auto" and self.job.options.sdp == "auto",
        }
        thoroughness = 0.4 if self.polishes else 1
        share = _RELAX_SHARE[self.polishes] * (1 - self._collecting_share())
        how = {"share": share, "thoroughness": thoroughness, "report": self.incumbent.tighten}
        self.relaxation = self.job.relaxation(self.budget, aims, poll=self.poll, **how)
        self.incumbent.tighten(proven_gain_bound(self.relaxation, self.job.problem))

    def round(self) -> None:
        self.job.guard(self.budget, lambda: self.job.on_a_sound_device(self._round), self.poll)

    def polish(self) -> None:
        self.job.guard(self.budget, self._polish, self.poll)

    @property
    def samples(self) -> int:
        return sum(stream.summary.samples for stream in list(self._streams.values()))

    @property
    def samples_so_far(self) -> int:
        running = self._running
        return self.samples + (running.count * self.job.team.size if running else 0)

    def scheme_records(self) -> dict[str, Record]:
        records = {}
        for name, stream in list(self._streams.items()):
            if stream.best is not None:
                ranking, (count, unit_sum, _) = self.job.ranking, stream.summary
                mean = self.job.problem.signed(ranking.scale.gain(Fraction(unit_sum, count)))
                records[name] = Record(samples=count, mean=mean, best=stream.best.objective, **self._details)
        return records

    def _round(self) -> None:
        job, wanted = self.job, self.job.options.samples
        self.relaxation = self.relaxation or no_relaxation(job.problem)
        self._streams, self._running = {}, None
        self.incumbent.allow_round_off(job.ranking)
        setting, names = Setting(job.problem, self.relaxation), [job.options.scheme]
        if names == ["auto"]:
            setting = schemes.auto_setting(setting)
            names = list(schemes.auto_shares(setting))[:wanted]
        for name in names:
            mixture, sampler = job.team.in_step(lambda: job.sampler(name, setting, self.budget.share(0.3)))  # noqa: B023
            self._streams[name] = _Stream(sampler)
        if mixture.restrictions:
            self._details = {"restrictions": mixture.restrictions}

        share = _ROUND_SHARE if wanted is None and not mixture.log_rounds else _ROUND_SHARE_FOR_GIVEN_SAMPLES
        budget = self.budget.share(min(share if self.polishes else 1.0, 1 - self._collecting_share()))
        if wanted is None:
            wanted = 2**62 if not self.polishes else _SAMPLES_BEFORE_POLISH if setting.relaxation.rank else 2**14
            if mixture.log_rounds:
                wanted = round(math.exp(min(mixture.log_rounds, 42)))
        self._draw_rounds(wanted, budget)
        job.team.in_step(self._take_leaders)
        if job.options.scheme != "auto":
            self.guaranteed_ratio = schemes.expected_ratio(setting, mixture)
            if math.log(self.samples + 0.5) < mixture.log_rounds:
                job.warnings.append(
                    f"the paper's theorem asks for dᵏ = 10^{mixture.log_rounds / math.log(10):.1f} rounds and only "
                    f"{self.samples} were drawn, so its ratio holds in expectation but not with constant probability"
                )

    def _draw_rounds(self, wanted: int, budget: Budget) -> None:
        """A pilot for each scheme, then growing rounds, three in four for the scheme that has done best.

        Without a deadline the rounds depend on nothing but the samples, so any number of workers agree.
        """
        job, streams = self.job, list(self._streams.values())
        keep = max(self.top, min(_STARTS, 1 + 2**24 // (job.problem.variable_count + 1)))
        tagged = identity_tags(job.problem).to(job.device) if self.top > 1 else None
        cursor, size = 0, max(1, min(_PILOT_SAMPLES, wanted // 16))
        for turn in range(2**62):
            if turn < len(streams):
                stream = streams[turn]
            else:
                ordered = sorted(streams, key=_Stream.promise, reverse=True)
                stream = ordered[turn % 4 == 1 and len(ordered) > 1]
            span, began = range(cursor, min(cursor + size, wanted)), clock.now()
            self._running = tally = Tally(job.ranking, keep, job.device)
            own_span = job.team.share(span)
            job.team.in_step(
                partial(stream.sampler.scan, job.backend, job.seed, own_span, budget, tally.add, tagged=tagged)
            )
            reports = job.team.gather((tally.summary(), budget.expired(), clock.now() - began))
            leader, summary = stream.summary.leaders[:1], stream.summary
            for own, _, _ in reports:
                summary = summary.merged(own, keep)
            self._running, stream.summary, cursor = None, summary, span.stop
            if summary.leaders[:1] != leader:
                job.team.in_step(partial(self._redraw, stream, summary.leaders[:1]))
            self.cut_short = any(expired for _, expired, _ in reports) and self.samples < wanted
            if cursor >= wanted or self.cut_short or any(job.team.gather(self.incumbent.reason_to_stop())):
                return
            if turn >= len(streams) - 1 and not (budget.timed and max(took for _, _, took in reports) > _ROUND_SECONDS):
                size = min(2 * size, max(wanted // 8, size))

    def _collecting_share(self) -> float:
        """Of the time that is left: what drawing and scoring `top` answers will take."""
        problem = self.job.problem
        each = 3e-5 + 2e-8 * (len(problem.clauses.literals) + problem.literal_count)
        return min(0.6, (self.top - 1) * each / max(self.budget.remaining(), 1e-9))

    def _redraw(self, stream: _Stream, leaders: list[tuple[int, int, int]]) -> list[tuple[Score, Array]]:
        """Only keys and indices were kept; the winners are drawn again and scored exactly."""
        job, problem = self.job, self.job.problem
        samples = [sample for _, sample, _ in leaders]
        indices = torch.tensor(samples, dtype=torch.int64, device=job.device)
        values, keys = stream.sampler.assignments(job.backend, job.seed, indices)
        rows = values.cpu().numpy()
        if self.top == 1:
            scores = [self._score(row, key) for row, key in zip(rows, keys.tolist(), strict=True)]
        else:
            scores = problem.scores(rows)
        self.incumbent.take(rows, scores)
        order, sample, score = min(zip(map(problem.order_of, scores), samples, scores, strict=True))
        stream.best = min(stream.best or score, score, key=problem.order_of)
        if self.best_rounded is None or (order, sample) < (problem.order_of(self.best_rounded), self.best_sample):
            self.best_rounded, self.best_sample = score, sample
        return list(zip(scores, rows, strict=True))

    def _score(self, values: Array, key: int) -> Score:
        problem, ranking = self.job.problem, self.job.ranking
        if not ranking.exact:
            return problem.score(values)
        violations, units = map(int, ranking.split(key))
        gain = ranking.exact_gain(units)
        return Score(problem.signed(gain), violations + problem.over_cost_limit(gain))

    def _take_leaders(self) -> None:
        """Each scheme's best few, as starts for polish, and then the rest of `top` while the time lasts."""
        problem, streams = self.job.problem, list(self._streams.values())
        count = 1 if self.budget.expired() and self.top == 1 else _STARTS
        batch = count if self.top == 1 else problem.scoring_batch
        drawn = []
        for stream in streams:
            first = stream.summary.leaders[:count]
            for at in range(0, len(first), batch):
                drawn += self._redraw(stream, first[at : at + batch])
        drawn.sort(key=lambda pair: problem.order_of(pair[0]))
        self._starts = [values for _, values in drawn]
        if self.top <= _STARTS:
            return
        everyone = functools.reduce(lambda merged, it: merged.merged(it.summary, self.top), streams, NOTHING)
        stream_of = {sample: stream for stream in streams for _, sample, _ in stream.summary.leaders[count:]}
        for leaders in self._while_time_lasts(everyone.leaders, self.budget.share(0.2 if self.polishes else 1.0)):
            for stream in streams:
                if own := [leader for leader in leaders if stream_of.get(leader[1]) is stream]:
                    self._redraw(stream, own)

    def _while_time_lasts(self, answers: list[T], budget: Budget) -> Iterator[list[T]]:
        """Batches for scoring."""
        batch = self.job.problem.scoring_batch
        for at in range(0, len(answers), batch):
            if at >= _STARTS and budget.expired():
                self.job.warnings.append(
                    "the time ended while the answers for `top` were being scored, so some are left out"
                )
                return
            yield answers[at : at + batch]

    def _polish(self) -> None:
        try:
            self._search()
        except Exception as error:
            if is_out_of_memory(error):
                self._share_answers()
            raise
        self._share_answers()

    def _share_answers(self) -> None:
        incumbent, team = self.incumbent, self.job.team
        if self.budget.timed:
            team.anyone_done(incumbent.reason_to_stop() is not None, idle=True)
        if team.size > 1:
            for ranked, gain_bound in team.gather(
                (incumbent.ranked(), None if incumbent.infeasible else incumbent.gain_bound)
            ):
                incumbent.tighten(gain_bound)
                incumbent.take([values for _, values in ranked], [score for score, _ in ranked])

    def _search(self) -> None:
        job, incumbent, team = self.job, self.incumbent, self.job.team
        landscape = Landscape(job.problem, job.ranking)
        if incumbent.best is None:
            incumbent.offer(np.zeros(job.problem.variable_count, np.int64))
        known = [values for _, values in incumbent.ranked(_STARTS)] + self._starts[team.rank :: team.size]
        starts = list({values.astype(np.int32).tobytes(): values for values in known}.values())
        untimed_seconds = min(10.0, 0.15 + 5e-5 * len(job.problem.clauses.literals))

        def on_found(found: Found) -> None:
            incumbent.offer(found.values, self._score(found.values, found.key))

        def done() -> bool:
            reached = incumbent.reason_to_stop() is not None
            return team.anyone_done(reached) if self.budget.timed else reached

        if not done():
            effort = Effort(
                self.budget.share(1.0 if self.top == 1 else 0.95 - self._collecting_share()), untimed_seconds
            )
            on_ceiling = lambda key: incumbent.tighten(job.ranking.gain_bound(key))  # noqa: E731
            polish(
                landscape,
                starts,
                effort,
                job.threads,
                [job.seed, team.rank],
                done,
                on_found,
                on_ceiling,
                job.warnings.append,
            )
            self.cut_short = effort.budget.timed and effort.budget.expired()
        if self.top > 1:
            best = [values for _, values in incumbent.ranked(_NEIGHBOURED)]
            near = neighbours(landscape, best, self.top, Effort(self.budget.share(0.5), untimed_seconds))
            for rows in self._while_time_lasts(near, self.budget):
                incumbent.take(rows, job.problem.scores(np.array(rows)))
