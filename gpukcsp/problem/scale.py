"""The one way back from the rounded weights that a solver sees to the problem's exact gains.

Whoever rounds weights keeps to one rule: subtract gains while they are exact, round only the differences, and leave
the constant exact. Vast gains that cancel then cost nothing, and what rounding loses is small beside the differences.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gpukcsp.problem.numbers import Exact, Number, float_above
from gpukcsp.runtime.arrays import Float64s

ROUND_OFF = 1e-11  # relative; covers the float64 error of rounding weights, of summing them, and of eigenvalues


@dataclass(frozen=True)
class Scale:
    """A feasible assignment's gain is within `error` of offset + unit·(the solver's value for it)."""

    offset: Exact
    unit: Number
    error: Exact

    def gain(self, value: float | Fraction) -> float:
        return float(self._exact_gain(value))

    def gain_bound(self, value_bound: float) -> float:
        """The most that an assignment can gain if its value is at most this."""
        if value_bound == math.inf:
            return math.inf
        return float_above(self._exact_gain(value_bound) + self.error)

    def value(self, gain: Number) -> float:
        """The reverse of `gain`."""
        if gain == math.inf:
            return math.inf
        return float((Fraction(gain) - self.offset) / Fraction(self.unit))

    def _exact_gain(self, value: float | Fraction) -> Fraction:
        return self.offset + Fraction(value) * Fraction(self.unit)


def at_unit_size(differences: Float64s, offset: Exact) -> tuple[Float64s, Scale]:
    """Weights of size at most 1 for a floating-point solver, from differences of gains that were rounded to float64."""
    unit = float(np.abs(differences).max(initial=0)) or 1.0
    weights = differences / unit
    error = Fraction(2 * ROUND_OFF * float(np.abs(weights).sum())) * Fraction(unit)
    return weights, Scale(offset, unit, error)
