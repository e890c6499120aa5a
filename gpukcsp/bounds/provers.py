"""The provers as methods for the scheduler, and the test of whether one has stalled."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gpukcsp.bounds.buckets.prover import buckets_bytes, mini_buckets
from gpukcsp.bounds.cover_prices import cover_prices, is_cover
from gpukcsp.bounds.free import free_bound_seconds, free_ceiling
from gpukcsp.bounds.integer.prover import restricted_programs, whole_program
from gpukcsp.bounds.linear.prover import linear_program, linear_program_bytes
from gpukcsp.bounds.messages.prover import message_passing
from gpukcsp.bounds.sat.prover import cores, sat_bytes, satisfying
from gpukcsp.bounds.shift import Proof
from gpukcsp.bounds.state import Prover, ProverState, SharedNetwork
from gpukcsp.layouts.landscape import ANY_TABLES, WITH_SUMS, Landscape
from gpukcsp.problem.linearity import has_linear_objective
from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import clock
from gpukcsp.scheduling.task import Declined, Found, Method, Step, Steps, TaskState, ticks_in

_CHILD_DELAY = 0.2  # thread-seconds in which an easy problem is done without a child process
_FIRST_STEP_LIMIT, _STEP_LIMIT_GROWTH = 3.0, 4  # seconds; a child that takes longer to report is started again later
_LEAST_STEP_LIMIT = 4 * costs.CHILD_SECONDS  # with less, a child would be ended while it starts
_MOST_ORDERS = 8  # on which mini-buckets work at once
_MOST_RESTRICTED_TASKS = 6  # each is a child process
_PACE_HORIZON = 2  # times what a prover has had so far


class _Pace:
    """Judges a prover by how fast its own bound rises, since it may have to catch up with the others first."""

    def __init__(self, trial_seconds: float) -> None:
        self.seconds = 0.0
        self._trial_seconds = trial_seconds  # it is not judged before it has had these
        self._marks: list[tuple[float, int]] = []  # its seconds, and its best bound by then

    def has_stalled(self, least_loss: int, state: ProverState) -> bool:
        """Whether, at the pace of the last third of its time, it would gain nothing significant soon."""
        spent, best = self.seconds, max([least_loss, *(loss for _, loss in self._marks[-1:])])
        if not self._marks:  # starting may have taken most of the trial
            self._trial_seconds = max(self._trial_seconds, spent + self._trial_seconds / 2)
        self._marks.append((spent, best))
        if spent < self._trial_seconds:
            return False
        while len(self._marks) > 2 and self._marks[1][0] <= 2 / 3 * spent:
            del self._marks[0]
        earlier_seconds, earlier_loss = self._marks[0]
        pace = (best - earlier_loss) / max(spent - earlier_seconds, 1e-9)
        hoped = best + pace * min(_PACE_HORIZON * spent, state.task.seconds_left)
        if hoped > state.shared.proven_loss + state.significant_gain:
            return False
        self._trial_seconds = 2 * spent
        return True


def _steps(shared: SharedNetwork, prover: Callable[[ProverState], Prover], trial: float, task: TaskState) -> Steps:
    if shared.layout_seconds >= task.seconds_left / 2:
        raise Declined("its tables would take too long to lay out")
    state, pace = ProverState(shared, task), _Pace(trial)
    step_limit = min(_FIRST_STEP_LIMIT, max(_LEAST_STEP_LIMIT, task.seconds_left / 3))
    while True:
        with contextlib.closing(prover(state)) as proofs:
            while True:
                began = clock.now()
                state.step_deadline = began + max(step_limit, pace.seconds) if task.budget.timed else math.inf
                if (proof := next(proofs, None)) is None:
                    break
                pace.seconds += clock.now() - began if task.budget.timed else proof.seconds
                is_slow = proof.least_loss is not None and pace.has_stalled(proof.least_loss, state)
                yield _as_step(proof, state)._replace(stalled=proof.stalled or is_slow)
        if state.step_is_in_time():
            return
        step_limit *= _STEP_LIMIT_GROWTH
        yield Step(0, stalled=True)


def _as_step(proof: Proof, state: ProverState) -> Step:
    found = None if proof.values is None else Found(state.landscape.key(proof.values), proof.values)
    return Step(
        ticks_in(proof.seconds), found, None if proof.least_loss is None else state.cases.ceiling(proof.least_loss)
    )


def _method(name: str, shared: SharedNetwork, prover: Callable[[ProverState], Prover], trial: float) -> Method:
    """trial: the seconds after which the prover's pace is judged; infinite if it judges itself."""
    return Method(name=name, start=partial(_steps, shared, prover, trial), supports=ANY_TABLES)


def _lacks_feasible_answer(shared: SharedNetwork) -> bool:
    return shared.landscape.problem.has_hard and not shared.subproblem.is_feasible


def free_shift_method(landscape: Landscape) -> Method:
    """For a problem that is too large to have its free bound before anything else."""
    seconds = free_bound_seconds(landscape.problem)

    def steps(task: TaskState) -> Steps:
        if seconds > task.seconds_left / 2:
            raise Declined("it would take too long")
        yield Step(ticks_in(seconds), ceiling=free_ceiling(landscape))

    return Method(name="free_shift", start=steps, supports=WITH_SUMS, first_delay=seconds)


def _shifting(state: ProverState) -> Prover:
    return cover_prices(state) if is_cover(state.network) else message_passing(state)


def shifting_method(shared: SharedNetwork) -> Method:
    """It gives sums no price, which the check allows."""
    return replace(_method("shifting", shared, _shifting, trial=math.inf), supports=WITH_SUMS)


def buckets_method(shared: SharedNetwork, is_timed: bool) -> Method:
    """Spare threads try other elimination orders. With no deadline they would only divide a fixed amount of work."""
    method = _method("buckets", shared, mini_buckets, trial=0.4)
    return replace(method, follows="shifting", memory=buckets_bytes(), most_tasks=_MOST_ORDERS if is_timed else 1)


def _highs_method(name: str, shared: SharedNetwork, prover: Callable[[ProverState], Prover], trial: float) -> Method:
    memory = linear_program_bytes(shared.landscape.problem)
    return replace(_method(name, shared, prover, trial), supports=WITH_SUMS, memory=memory, uses_child=True)


def linear_method(shared: SharedNetwork) -> Method:
    """With sums and a linear objective it is nearly tight, and rounding needs its solution, so it goes first."""
    problem = shared.landscape.problem
    if problem.sums and has_linear_objective(problem):
        return _highs_method("linear", shared, linear_program, trial=math.inf)
    return replace(
        _highs_method("linear", shared, linear_program, trial=0.8),
        follows=None if problem.sums else "shifting",
        first_delay=_CHILD_DELAY,
        is_wanted=lambda: bool(problem.sums) or not _lacks_feasible_answer(shared),
    )


def highs_method(shared: SharedNetwork) -> Method:
    """Its proof comes all at once, so it has no pace to judge."""
    method = _highs_method("highs", shared, whole_program, trial=math.inf)
    return replace(method, first_delay=_CHILD_DELAY)


def restricted_method(shared: SharedNetwork, is_timed: bool) -> Method:
    method = _highs_method("restricted_mip", shared, restricted_programs, trial=math.inf)
    return replace(
        method,
        first_delay=_CHILD_DELAY,
        most_tasks=_MOST_RESTRICTED_TASKS if is_timed else 1,
    )


def cores_method(shared: SharedNetwork) -> Method:
    """It waits a little longer, since a problem of low treewidth is proved in less time than a child takes to start."""
    return replace(
        _method("cores", shared, cores, trial=0.6),
        claim=2,
        first_delay=_CHILD_DELAY + 2 * costs.CHILD_SECONDS,
        is_wanted=lambda: not _lacks_feasible_answer(shared),
        memory=sat_bytes(shared.landscape.problem),
        uses_child=True,
    )


def _until_feasible(method: Method, shared: SharedNetwork) -> Method:
    def steps(task: TaskState) -> Steps:
        if not _lacks_feasible_answer(shared):
            raise Declined("an answer without violations is known")
        with contextlib.closing(method.start(task)) as own:
            while _lacks_feasible_answer(shared) and (step := next(own, None)) is not None:
                yield step

    return replace(method, start=steps, uses_child=True)


def satisfying_method(shared: SharedNetwork) -> Method:
    """A model or a refutation comes all at once, so it has no pace to judge."""
    method = _until_feasible(_method("sat", shared, satisfying, trial=math.inf), shared)
    return replace(method, first_delay=_CHILD_DELAY, memory=sat_bytes(shared.landscape.problem))


def refuting_method(shared: SharedNetwork) -> Method:
    """The linear program can refute by counting, as with pigeons in holes, where the SAT solver cannot."""
    method = _until_feasible(_method("linear", shared, linear_program, trial=math.inf), shared)
    memory = linear_program_bytes(shared.landscape.problem)
    return replace(method, first_delay=_CHILD_DELAY + 8 * costs.CHILD_SECONDS, memory=memory)
