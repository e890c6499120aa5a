"""The paper's lower bounds on the probability that a clause holds, as logarithms.

For a clause C, s = |C|, t = ‖z_C‖², and r counts its literals among the shorter halves S_u.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gpukcsp.rounding import draws
from gpukcsp.rounding.draws import Setting
from gpukcsp.runtime.arrays import Bools, Float64s, Int64s, Objects

_SLOP = 1e-6  # vectors made to meet a condition exactly should not miss it by round-off


class Guarantees(NamedTuple):
    log_bound: Float64s  # per conjunction of the reduction; NaN where a condition fails
    reason: Objects  # why it is NaN, or None


def _provided(log_bound: Float64s, *conditions: tuple[Bools | bool, str]) -> Guarantees:
    reason = np.full(len(log_bound), None, object)
    failed = np.zeros(len(log_bound), bool)
    for holds, why_not in reversed(conditions):
        broken = ~np.broadcast_to(holds, failed.shape)
        reason[broken], failed = why_not, failed | broken
    return Guarantees(np.where(failed, np.nan, log_bound), reason)


def absent(setting: Setting, reason: str) -> Guarantees:
    return _provided(np.zeros(len(setting.reduction.clauses)), (False, reason))


class _ClauseFacts:
    def __init__(self, setting: Setting) -> None:
        problem, clauses, values = setting.problem, setting.reduction.clauses, setting.relaxation._clause_values
        sizes = problem.sizes[problem.variable_of]
        self._setting, self._clauses = setting, clauses
        self.s, self.d = clauses.lengths, clauses.reduce(np.maximum, sizes)
        self.t = np.zeros(len(clauses)) if values is None else values
        self.log_random = -clauses.reduce(np.add, np.log(sizes))
        with np.errstate(divide="ignore"):
            self.log_tsd = np.log(self.t * self.s * self.d)
        self.one_size = (clauses.reduce(np.minimum, sizes) == self.d, "its variables' domain sizes differ")
        self.has_t = (values is not None, "this relaxation has no z_C")

    def at_least(self, least: int) -> tuple[Bools, str]:
        return self.d >= least, f"needs d ≥ {least}"

    def short_vectors(self) -> tuple[Bools, str]:
        problem = self._setting.problem
        longest = np.zeros(problem.variable_count)
        np.maximum.at(longest, problem.variable_of, self._setting.squares)
        fits = (longest * problem.sizes <= 1 + _SLOP)[problem.variable_of]
        return self._clauses.reduce(np.logical_and, fits), "needs every ‖u_i‖² ≤ 1/d"

    def r(self) -> Int64s:
        return self._clauses.reduce(np.add, draws.favouring_long_half(self._setting).in_head.astype(np.int64))


def random(setting: Setting) -> Guarantees:
    return _provided(_ClauseFacts(setting).log_random)


def gaussian(setting: Setting) -> Guarantees:
    c = _ClauseFacts(setting)
    long_enough = (c.t * c.s * c.d >= 8 - _SLOP, "needs ‖z_C‖² ≥ 8/(sd)")
    return _provided(0.75 * c.log_random, c.one_size, c.at_least(57), c.has_t, c.short_vectors(), long_enough)


def uniform(setting: Setting) -> Guarantees:
    c = _ClauseFacts(setting)
    bound = np.minimum(c.log_tsd - math.log(8), c.s) - math.log(2) + c.log_random
    return _provided(bound, c.one_size, c.at_least(57), c.has_t, c.short_vectors())


def partial(setting: Setting) -> Guarantees:
    c = _ClauseFacts(setting)
    bound = np.minimum(c.log_tsd - math.log(64), c.s / 4) - math.log(2) + c.log_random
    return _provided(bound, c.one_size, c.at_least(113), c.has_t, (4 * c.r() >= c.s, "needs r(C) ≥ s/4"))


def biased(setting: Setting) -> Guarantees:
    c = _ClauseFacts(setting)
    return _provided(c.s / 8 + c.log_random, c.one_size, c.at_least(113), (4 * c.r() <= c.s, "needs r(C) ≤ s/4"))


def general(setting: Setting) -> Guarantees:
    c = _ClauseFacts(setting)
    bound = np.minimum(c.log_tsd - math.log(64), math.log(2) + c.s / 8) - math.log(4) + c.log_random
    return _provided(bound, c.one_size, c.at_least(113), c.has_t)


def signed(setting: Setting) -> Guarantees:
    c = _ClauseFacts(setting)
    boolean = c.one_size[0] & (c.d == 2)
    bound = np.zeros(len(c.s))
    if c.has_t[0]:
        bound[boolean] = log_signed_bound(c.s[boolean], c.t[boolean])
    return _provided(bound, (boolean, "needs d = 2"), c.has_t)


def boolean(setting: Setting) -> Guarantees:
    """Padding a short clause to length k with fresh variables changes no draw, so the padded bound holds for it too."""
    c, k, (own, reason) = _ClauseFacts(setting), setting.arity, signed(setting)
    short = (c.s < k) & ~np.isnan(own)
    own[short] = np.maximum(own[short], log_signed_bound(np.full(short.sum(), k), c.t[short]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return Guarantees(np.logaddexp(own - math.log(k), np.log(1 - 1 / k) + c.log_random), reason)


def log_h(beta: Float64s | float, tau: Float64s | float) -> Float64s:
    """h = 2·Φ(βτ)·exp(−τ²/2), with Φ(x) = P(|ξ| ≤ x)."""
    with np.errstate(divide="ignore"):
        return np.log(2 * scipy.special.erf(beta * tau / math.sqrt(2))) - np.square(tau) / 2


def log_signed_bound(s: Int64s, t: Float64s) -> Float64s:
    """∫₀^∞ h(τ)ˢ dτ / (2ˢ·√(2πs)) with β = √(s·t), as the paper prints it."""
    nodes, weights = scipy.special.roots_legendre(96)
    result = np.empty(len(s))
    for at in range(0, len(s), 2**14):
        length, beta = s[at : at + 2**14, None], np.sqrt(s * t)[at : at + 2**14, None]
        # h peaks below τ = 1, and (log h)'' ≤ −1, so hˢ is negligible further than 7/√s from the peak.
        grid = np.linspace(0.01, 1, 34)
        peak, reach = grid[log_h(beta, grid).argmax(axis=1)][:, None], 7 / np.sqrt(length) + 0.03
        low, high = np.maximum(peak - reach, 0), peak + reach
        terms = length * log_h(beta, low + (high - low) * (nodes + 1) / 2) + np.log(weights * (high - low) / 2)
        with np.errstate(divide="ignore"):
            result[at : at + 2**14] = scipy.special.logsumexp(terms, axis=1)
    return result - s * math.log(2) - 0.5 * np.log(2 * math.pi * s)


def largest_h(beta: float) -> float:
    best = scipy.optimize.minimize_scalar(lambda tau: -log_h(beta, tau), bounds=(1e-6, 1), options={"xatol": 1e-12})
    return math.exp(-best.fun)


@functools.cache
def beta_0() -> float:
    """The β at which max h reaches 1."""
    return float(scipy.optimize.brentq(lambda beta: largest_h(beta) - 1, 0.5, 3, xtol=1e-14))


def alpha_0() -> float:
    """The Boolean scheme's guarantee tends to α₀·k·t/2ᵏ."""
    return 1 / beta_0() ** 2
