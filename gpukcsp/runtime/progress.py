"""What a run reports on the way."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """What a callback sees. `best` and `bound` are in the problem's own terms; either is None until there is one.

    stage: "start", "relax", "round", "polish" or "conflict" while solving; "count" or "rare" while estimating.
    compiling: the clock is stopped while libraries load or kernels compile.
    fraction: of this stage or of the time limit, where that is known.
    gap, bound_by: while solving, as in a `Result`.
    """

    stage: str
    seconds: float
    best: int | float | None = None
    bound: int | float | None = None
    hard_violations: int | None = None
    samples: int = 0
    fraction: float | None = None
    compiling: bool = False
    gap: float | None = None
    bound_by: str | None = None


Callback = Callable[[Progress], object]  # a true return value stops the run
