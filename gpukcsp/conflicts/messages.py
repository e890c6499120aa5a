"""What passes between the search for a conflict and a solver. Child processes import this, so it needs only NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpukcsp.layouts.network import LiteralSets
from gpukcsp.runtime.arrays import Bools, Int64s, Integers, positions_in


class Question(NamedTuple):
    """Can these suspects all hold?"""

    suspects: Bools
    patience: int  # the work that it may take, from 1 up


class Verdict(NamedTuple):
    """With neither a core nor values, the solver gave up."""

    seconds: float  # modelled
    core: Bools | None = None  # some of the suspects that cannot all hold
    values: Integers | None = None  # an assignment that is claimed to keep them all


Report = Callable[[Verdict], Question]


class HardRows(NamedTuple):
    """Nogoods and sums, each with its suspect. Some may be left out, since a refutation of the rest still holds."""

    first: Int64s  # each variable's first literal
    nogoods: LiteralSets
    nogood_suspects: Int64s
    sums: LiteralSets
    amounts: Int64s
    low: Int64s
    high: Int64s
    sum_suspects: Int64s

    def values_of(self, holds: Bools) -> Int64s:
        """For each variable, the last of its values whose literal holds."""
        return np.maximum.reduceat(positions_in(np.diff(self.first)) * holds, self.first[:-1])
