"""A long run relaxes, rounds and polishes in passes of growing length, so that a good answer comes early."""

import math

from gpukcsp.runtime import costs
from gpukcsp.runtime.budget import Budget

_GROWTH = 4


def pass_seconds(limit: float) -> list[float]:
    """Begin as a default solve does. The last pass has all that is left, and at least twice the one before."""
    lengths, seconds = list[float](), costs.DEFAULT_SECONDS
    while limit < math.inf and sum(lengths) + 3 * seconds < limit:
        lengths.append(seconds)
        seconds *= _GROWTH
    return [*lengths, math.inf]


def is_long(this_pass: Budget) -> bool:
    """In a long pass the SDP and rounding leave a turn to the other tasks, though they could use every thread."""
    return len(pass_seconds(this_pass.remaining())) > 1
