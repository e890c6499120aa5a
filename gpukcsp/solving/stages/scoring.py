"""From keys and assignments to the scores that the incumbent takes."""

from collections.abc import Iterator
from typing import TypeVar

from gpukcsp.errors import Warn
from gpukcsp.problem.model import Problem, Score
from gpukcsp.problem.ranking import Ranking
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.budget import Budget

T = TypeVar("T")


def score_by_key(problem: Problem, ranking: Ranking, values: Integers, key: int) -> Score:
    """Read off the key where that is exact, which spares a pass over the clauses."""
    if not ranking.exact:
        return problem.score(values)
    violations, units = map(int, ranking.split(key))
    gain = ranking.exact_gain(units)
    return Score(problem.signed(gain), violations + problem.over_cost_limit(gain))


def batches_in_time(answers: list[T], problem: Problem, budget: Budget, warn: Warn) -> Iterator[list[T]]:
    """Batches for exact scoring. The first few answers are scored however late it is."""
    for at in range(0, len(answers), problem.scoring_batch):
        if at >= costs.STARTS and budget.expired():
            warn("the time ended while the answers for `top` were being scored, so some are left out")
            return
        yield answers[at : at + problem.scoring_batch]
