"""Dropping suspects from a conflict while the rest still cannot hold."""

from collections.abc import Callable

import numpy as np

from gpukcsp.conflicts.messages import Question, Verdict
from gpukcsp.conflicts.suspects import Suspects
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Integers
from gpukcsp.runtime.budget import Effort

Decider = Callable[[Question], Verdict]
_MOST_UNANSWERED = 4  # questions in a row, after which another decider has its turn


class Shrinking:
    """Those `kept` can never all hold. One is `needed` once an assignment is seen to keep all the others."""

    def __init__(self, suspects: Suspects, effort: Effort) -> None:
        self._suspects, self._effort = suspects, effort
        self.kept = np.ones(suspects.count, bool)
        self._needed = np.zeros(suspects.count, bool)

    @property
    def is_minimal(self) -> bool:
        return bool(self.kept.sum() == 1 or self._needed[self.kept].all())

    def run(self, decide: Decider, patience: int, gives_cores: bool) -> None:
        """Try without the next few suspects: twice as many after a refutation, and half as many after anything else."""
        problem, waiting = self._suspects.problem, np.flatnonzero(self.kept & ~self._needed)
        step, unanswered = 0 if gives_cores else (len(waiting) + 1) // 2, 0
        while len(waiting) and not self.is_minimal and unanswered < _MOST_UNANSWERED and self._effort.left() > 0:
            step, tested = min(step, len(waiting)), self.kept.copy()
            tested[waiting[:step]] = False
            verdict = decide(Question(tested, patience))
            self._effort.spend(verdict.seconds + costs.answer_seconds(problem.entry_count + problem.literal_count))
            if verdict.core is not None:
                self.kept, unanswered, step = verdict.core, 0, max(1, 2 * step)
            else:
                is_answered = verdict.values is not None and self._takes_witness(verdict.values, tested)
                if not is_answered and step == 0:
                    return  # whoever cannot refute them all will hardly refute fewer
                unanswered = 0 if is_answered else unanswered + 1
                waiting, step = waiting[step == 1 :], max(1, step // 2)
            waiting = waiting[self.kept[waiting] & ~self._needed[waiting]]

    def _takes_witness(self, values: Integers, tested: Bools) -> bool:
        """Return whether the assignment keeps the tested suspects. It is scored here, whichever solver found it."""
        broken = self._suspects.broken_by(values) & self.kept
        if broken.sum() == 1:
            self._needed |= broken
        elif not broken.any():  # a solver's refutation was wrong, so none of them is believed
            self.kept, self._needed = np.ones_like(self.kept), np.zeros_like(self.kept)
        return not (broken & tested).any()
