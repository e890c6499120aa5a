"""Sums of floats with no rounding, against Python's fractions."""

import math
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpukcsp.problem.numbers import exact_sum, exact_total


@given(st.lists(st.floats(-1e300, 1e300)))
def test_the_total_of_any_floats_is_exact(numbers):
    assert exact_total(np.array(numbers, float)) == sum(map(Fraction, numbers))


def test_a_long_sum_is_rounded_once():
    random = np.random.default_rng(0)
    numbers = np.r_[np.full(40_000, 1 - 2.0**-53), random.normal(size=60_000) * 10.0 ** random.integers(-9, 9, 60_000)]
    assert exact_sum(numbers) == math.fsum(numbers)
    assert exact_total(numbers) == sum(map(Fraction, numbers.tolist()))
