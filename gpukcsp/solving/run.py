"""What is known of a solve at any moment, from which come its progress and its result."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gpukcsp.conflicts.suspects import Conflict, evident_conflict
from gpukcsp.errors import DeviceFailure, InputError, first_line
from gpukcsp.problem.fixing import Fixing
from gpukcsp.problem.model import Problem, Score
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.budget import Budget, OutOfTime, clock
from gpukcsp.runtime.files import Json
from gpukcsp.runtime.limits import is_out_of_memory, return_freed_memory
from gpukcsp.runtime.progress import Callback, Progress
from gpukcsp.solving.incumbent import Incumbent, log
from gpukcsp.solving.options import SolveOptions
from gpukcsp.solving.result import Record, Result, Stopped

_LARGE_PROBLEM_LITERALS = 10**5


@dataclass
class Drawn:
    """What rounding has done so far. It stands even if that stage is left behind."""

    samples: int = 0
    paired: bool = False
    under_way: Callable[[], int] | None = None  # this worker's samples in the present round
    best: tuple[Score, int] | None = None  # and its index
    schemes: dict[str, Record] = field(default_factory=dict)
    guaranteed_ratio: float | None = None


class Setup(NamedTuple):
    """The seed and the hardware that a run used."""

    seed: int
    device: str
    backend: str
    bf16: bool = False
    workers: int = 1


class Run:
    def __init__(
        self, incumbent: Incumbent, options: SolveOptions, budget: Budget, began: float, callback: Callback | None
    ) -> None:
        self.incumbent = incumbent
        self.budget = budget
        self.method_seconds: dict[str, float] = defaultdict(float)
        self.setup = lambda: Setup(options.seed, str(options.device), options.backend)
        self.relaxation: dict[str, Json] | None = None
        self.drawn = Drawn()
        self.starts: list[Integers] = []  # for polish, however poor their scores
        self.conflict: Conflict | None = None
        self.warnings: list[str] = []
        self.cut_short = False  # the last stage ended on the clock
        self.on_compiling: Callable[[], None] | None = None  # called once
        self._options = options
        self._began = began
        self._callback = callback
        self._replaceable_warnings: dict[str, Sequence[str]] = {}
        self._stage = "start"
        self._seconds = dict.fromkeys(("read", "relax", "round", "polish"), 0.0)
        self._mishap: Stopped | None = None  # what ended the last stage

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, and go on after a mishap in it. Raises OutOfTime if it is too late to begin."""
        self.announce(name)
        too_late = self.budget.stop.is_set() or (name == "polish" and self.budget.expired())
        if too_late and self.setup().workers == 1:  # other workers would wait for this one
            raise OutOfTime
        began, self._mishap = clock.now(), None
        if len(self.incumbent.problem.clauses.literals) >= _LARGE_PROBLEM_LITERALS:
            return_freed_memory()
        try:
            yield
        except Exception as error:
            if not self.survives(error):
                raise
        finally:
            self._seconds[name] += clock.now() - began

    def announce(self, stage: str) -> None:
        """Tell the callback that this stage begins."""
        self._stage = stage
        self.poll()

    @contextlib.contextmanager
    def timing(self, method: str) -> Iterator[None]:
        """Count the seconds of a method that runs outside the scheduler."""
        log.info("%s starts", method)
        began = clock.now()
        try:
            yield
        finally:
            self.method_seconds[method] += clock.now() - began

    def replace_warnings(self, topic: str, warnings: Sequence[str]) -> None:
        """What a pass warns of no longer holds once a later one has done that work."""
        for outdated in self._replaceable_warnings.get(topic, ()):
            self.warnings.remove(outdated)
        self._replaceable_warnings[topic] = warnings
        self.warnings += warnings

    def survives(self, error: Exception) -> bool:
        """Note a lack of memory or the loss of a device. Until there is an answer, our own limit is a refusal."""
        if isinstance(error, InputError) and self.incumbent.best is None:
            return False
        if is_out_of_memory(error):
            self._mishap = "memory"
            self.warnings.append(f"memory ran out in the {self._stage} stage: {first_line(error)}")
        elif isinstance(error, DeviceFailure):
            self._mishap = "device"
            self.warnings.append(str(error))
        else:
            return False
        return True

    def poll(self) -> None:
        if self.on_compiling and clock.paused:
            on_compiling, self.on_compiling = self.on_compiling, None
            on_compiling()
        if self._callback and self._callback(self._progress()):
            self.budget.stop.set()

    def _progress(self) -> Progress:
        elapsed, under_way = clock.now() - self._began, self.drawn.under_way
        samples = self.drawn.samples + (under_way() * self.setup().workers if under_way else 0)
        fraction = None
        if self.budget.timed:
            fraction = min(1.0, elapsed / max(self.budget.deadline - self._began, 1e-9))
        elif self._stage == "round" and self._options.samples:
            fraction = min(1.0, samples / self._options.samples)
        incumbent = self.incumbent.snapshot()
        best, violations = incumbent.best or (None, None)
        return Progress(
            stage=self._stage,
            seconds=elapsed,
            best=best,
            bound=incumbent.bound,
            hard_violations=violations,
            samples=samples,
            fraction=fraction,
            compiling=clock.paused,
            gap=incumbent.gap,
            bound_by=incumbent.bound_by,
        )

    def result(self, as_given: Problem, fixing: Fixing) -> Result:
        interrupted, out_of_time = self.budget.stop.is_set(), self.budget.expired()
        self.budget.stop.set()  # ends any stage that was left behind
        problem, drawn, setup = self.incumbent.problem, self.drawn, self.setup()
        final, ranked = self.incumbent.final()
        best, values = ranked[0]
        self._warn_of_a_short_top(final, [score for score, _ in ranked])
        rounded, best_sample = drawn.best or (None, None)
        trivial = {"solver": "none", "value": None, "bound": problem.signed(problem.trivial_gain_bound), "rank": 0}
        conflict = (self.conflict or evident_conflict(problem)) if final.status == "infeasible" else None
        return Result(
            status=final.status,
            stopped="interrupt" if interrupted else self._why_stopped(final, out_of_time),
            format=as_given.format,
            sense=problem.sense,
            objective=best.objective,
            bound=final.bound,
            gap=final.gap,
            bound_by=final.bound_by,
            found_by=final.found_by,
            hard_violations=best.hard_violations,
            top_is_exact=final.top_is_exact,
            conflict_is_minimal=conflict.is_minimal if conflict else None,
            best_rounded=rounded.objective if rounded else None,
            best_rounded_violations=rounded.hard_violations if rounded else None,
            best_sample=best_sample,
            samples=drawn.samples,
            sampling="paired" if drawn.paired else "independent",
            seed=setup.seed,
            device=setup.device,
            backend=setup.backend,
            precision="bf16" if setup.bf16 else "fp32",
            workers=setup.workers,
            relaxation=Record(self.relaxation or trivial),
            schemes=dict(drawn.schemes),
            guaranteed_ratio=drawn.guaranteed_ratio,
            methods=self._methods(final),
            history=final.history,
            warnings=tuple(dict.fromkeys(self.warnings)),
            seconds=Record(self._seconds, total=clock.now() - self._began),
            _problem=as_given,
            _conflict=conflict.constraints if conflict else None,
            _ranked=[(score, fixing.widened(values)[: as_given.variable_count]) for score, values in ranked],
        )

    def _methods(self, final: Incumbent) -> dict[str, Record]:
        seconds, answers, bounds = self.method_seconds.copy(), final.better_answers, final.better_bounds
        names = [name for name in {**seconds, **answers, **bounds} if name not in ("initial", "trivial")]
        return {name: Record(seconds=seconds[name], answer=answers[name], bound=bounds[name]) for name in names}

    def _warn_of_a_short_top(self, final: Incumbent, scores: list[Score]) -> None:
        wanted, feasible = self._options.top, sum(not score.hard_violations for score in scores)
        if wanted > 1 and feasible < wanted:
            cause = "there are no more" if final.lacks_no_answer or final.infeasible else "the run found no more"
            self.warnings.append(f"`top` has {feasible} feasible answer(s), and not {wanted}: {cause}")

    def _why_stopped(self, final: Incumbent, out_of_time: bool) -> Stopped:
        reason = final.reason_to_stop() or self._mishap
        if reason:
            return reason
        if out_of_time or self.cut_short:
            return "time"
        if final.status == "infeasible":
            return "optimal"
        return "exhausted" if self.budget.timed and self._options.polish else "samples"
