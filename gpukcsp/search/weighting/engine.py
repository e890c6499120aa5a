"""Local search with dynamic constraint weights, on the problem written as nogoods."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpukcsp.layouts.landscape import Landscape, index_of
from gpukcsp.problem.clauses import Clauses
from gpukcsp.problem.reduction import cases_as_clauses
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.scheduling.task import Step, Steps, TaskState
from gpukcsp.search.counters import counters_of
from gpukcsp.search.trace import BEST_KEY, best_of, new_trace
from gpukcsp.search.weighting.cover import Cover
from gpukcsp.search.weighting.covering import covering, weighting_set_up_ticks
from gpukcsp.search.weighting.kernel import CANDIDATES, HARD, SOFT, NogoodModel, Rules, WeightingState, weigh

_UNIT = 1024  # a hard nogood's increment; a soft one's is in proportion to its loss


class Nogoods:
    """Every case that is worse than its constraint's best, as conjunctions that should not hold."""

    def __init__(self, landscape: Landscape, clauses: Clauses, case: Int64s) -> None:
        self.landscape, problem = landscape, landscape.problem
        hard, loss = landscape.losses.forbidden[case], landscape.losses.units[case]
        # A forbidden case has gain 0 in the objective, whatever its constraint's best is.
        weight = np.concatenate([landscape.weights, np.zeros(problem.constraint_count, np.int64)])
        key_loss = landscape.best_keys[clauses.constraint] - weight[case]
        index = index_of(clauses, problem.literal_count)
        self.model = NogoodModel(landscape.first, landscape.variable_of, index, hard, key_loss)
        self.relative_loss = loss if hard.all() else loss / loss[~hard].mean()

    @staticmethod
    def of(landscape: Landscape) -> "Nogoods | None":
        """None where this form would be much larger than the problem, as for long conjunctions and sparse tables."""
        problem = landscape.problem
        losses, forbidden = landscape.losses
        reachable = np.concatenate([np.ones(len(problem.clauses), bool), problem.default_reachable])
        written = cases_as_clauses(
            problem, reachable & (forbidden | (losses > 0)), costs.most_nogood_literals(len(problem.clauses.literals))
        )
        return None if written is None or not len(written[1]) else Nogoods(landscape, *written)

    def random_rules(self, random: np.random.Generator) -> Rules:
        """No one setting suits every kind of problem, so each run draws its own."""
        hard = self.model.hard
        scale = 2 ** random.uniform(-3, 1) if hard.any() else 1.0
        increment = np.where(hard, _UNIT, np.ceil(self.relative_loss * _UNIT * scale)).astype(np.int64)
        soft_floor = int(random.choice([0, 1] if hard.any() else [1, 1, 4, 16]))
        return Rules(
            floor=increment * np.where(hard, 1, soft_floor),
            increment=increment,
            decay_period=int(random.choice([4, 10, 30, 100, 1000, 2**40])),
            soft_cap=int(random.choice([3, 30, 1000, 2**20])),
            force=float(random.choice([0.01, 0.1, 1.0])),
            soft_when_infeasible=bool(random.random() < 0.3),
        )

    def state_at(self, values: Int32s, rules: Rules) -> WeightingState:
        count, variables = len(self.model.hard), len(values)
        walk = WeightingState(
            trace=new_trace(values, self.landscape.key(values)),
            counters=counters_of(self.model.nogoods, rules.floor.copy(), self.landscape.truth(values)),
            candidates=np.arange(variables, dtype=np.uint32),
            is_candidate=np.ones(variables, bool),
            violated=np.zeros((2, count), np.uint32),
            violations=np.zeros(2, np.int64),
            place=np.zeros(count, np.uint32),
            raised=np.zeros(count, np.uint32),
            moved_at=np.zeros(variables, np.int64),
            counts=np.zeros(4, np.int64),
        )
        walk.counts[CANDIDATES] = variables
        for kind, of_kind in ((SOFT, ~self.model.hard), (HARD, self.model.hard)):
            violated = np.flatnonzero(of_kind & (walk.counters.missing == 0))
            walk.violated[kind, : len(violated)] = violated
            walk.violations[kind] = len(violated)
            walk.place[violated] = np.arange(len(violated))
        return walk


def weighting(nogoods: Nogoods, state: TaskState) -> Steps:
    model, random = nogoods.model, state.random
    set_up_ticks = weighting_set_up_ticks(len(model.nogoods.literals), len(model.variable_of))
    patience = 2 * costs.STEP_TICKS + 10 * set_up_ticks
    while True:
        values = state.best.values.copy() if random.random() < 0.3 else state.next_start()
        rules = nogoods.random_rules(random)
        walk, kernel_random, idle = nogoods.state_at(values, rules), state.kernel_random(), 0
        yield Step(set_up_ticks)
        while idle < patience:
            before = walk.trace.marks[BEST_KEY]
            ticks = weigh(model, walk, rules, kernel_random, costs.STEP_TICKS)
            improved = walk.trace.marks[BEST_KEY] > before
            idle = 0 if improved else idle + max(ticks, costs.STEP_TICKS)
            yield Step(ticks + costs.CALL_TICKS, best_of(walk.trace) if improved else None)
        state.leave_offspring([walk.trace.best_values])
        patience = int(patience * 1.1)


def _in_turns(starters: list[Callable[[TaskState], Steps]], state: TaskState) -> Steps:
    for steps in zip(*(start(state) for start in starters), strict=True):
        yield from steps


def weighting_for(landscape: Landscape) -> Callable[[TaskState], Steps] | None:
    """Swaps for a cover, and single moves otherwise. A cover of pairs gets both: single moves find hidden cliques."""
    cover = Cover.of(landscape)
    nogoods = Nogoods.of(landscape) if cover is None or landscape.problem.clauses.longest == 2 else None
    starters: list[Callable[[TaskState], Steps]] = [partial(covering, cover)] if cover else []
    starters += [partial(weighting, nogoods)] if nogoods else []
    return partial(_in_turns, starters) if starters else None
