"""Upper bounds on the largest eigenvalue of a symmetric matrix, and minimising a bound that depends on one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use

from gpukcsp.problem.scale import ROUND_OFF
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s, Floats
from gpukcsp.runtime.budget import Effort

FAILURE_PROBABILITY = 1e-13  # for each Lanczos run; a solve makes far fewer than 10⁴
MOST_LANCZOS_STEPS = 20_000


def dense_eigenvalue_seconds(order: int) -> float:
    return 2e-4 + 2e-7 * order**2 + 1e-10 * order**3


def dense_eigenvector_seconds(order: int) -> float:
    return 3 * dense_eigenvalue_seconds(order)


def eigenvalue_seconds(order: int, product: float) -> float:
    """Model the time for a modestly accurate bound on the largest eigenvalue."""
    return dense_eigenvalue_seconds(order) if order <= costs.DENSE_ORDER else 150 * product


def affords_dense_matrix(order: int, product: float, allowed: float) -> bool:
    """Forming it takes a product for each column. A small overrun is better than a loose bound."""
    return order <= costs.DENSE_ORDER and product * order < 4 * allowed + costs.ALWAYS_AFFORDABLE_SECONDS


class Operator(NamedTuple):
    apply: Callable[[Float64s], Float64s]  # to [order, columns]
    order: int
    floor: float  # no eigenvalue is lower
    seconds: float  # modelled, for one column


Starts = Callable[[int], Float64s]  # from an order to a vector [order, 1] for Lanczos to start from


def random_starts(seed: int, fingerprint: str) -> Starts:
    """The margin's probability is over the start. So each is fresh, and no problem can be built to suit a seed's."""
    random = np.random.default_rng([seed, int(fingerprint, 16)])
    return lambda order: random.standard_normal((order, 1))


def uses_whole_rank(vectors: Floats) -> bool:
    """If not, a loose bound is not the rank's fault."""
    strengths = np.linalg.eigvalsh(vectors.T @ vectors)
    return bool(strengths[0] > 1e-3 * strengths.mean())


def largest_eigenvalue(operator: Operator, accuracy: float, effort: Effort, starts: Starts) -> float:
    """An upper bound, within `accuracy` if the effort allows; infinite if there was no time for any."""
    order = operator.order
    if affords_dense_matrix(order, operator.seconds, effort.seconds):
        effort.spend(dense_eigenvalue_seconds(order))
        eigenvalues = scipy.linalg.eigvalsh(operator.apply(np.eye(order)))
        return float(eigenvalues[-1] + ROUND_OFF * (np.abs(eigenvalues).max() + abs(operator.floor)))
    return lanczos_bound(operator, accuracy, effort, starts)


def lanczos_bound(operator: Operator, accuracy: float, effort: Effort, starts: Starts) -> float:
    """Lanczos errs low, so a margin is added.

    For a positive semidefinite matrix and a random start, k steps fall short by the fraction ε with probability at
    most 1.648·√order·exp(−√ε·(2k − 1)) (Kuczyński and Woźniakowski, SIAM J. Matrix Anal. Appl. 13(4), 1992).
    """
    needed = math.log(1.648 * math.sqrt(operator.order) / FAILURE_PROBABILITY)
    vector = starts(operator.order)
    vector /= np.linalg.norm(vector)
    previous, beta = np.zeros_like(vector), 0.0
    diagonal, beside = list[float](), list[float]()
    while True:
        image = operator.apply(vector) - beta * previous
        diagonal.append(float(np.vdot(image, vector)))
        image -= diagonal[-1] * vector
        beta = float(np.linalg.norm(image))
        effort.spend(operator.seconds)
        steps, out_of_time = len(diagonal), effort.left() <= 0
        if steps % 50 == 0 or out_of_time or beta == 0:
            top = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (steps - 1, steps - 1))[0]
            shortfall = 0.0 if beta == 0 else (needed / (2 * steps - 1)) ** 2
            margin = (top - operator.floor) * shortfall / (1 - shortfall) if shortfall < 1 else math.inf
            if out_of_time or margin <= max(accuracy, 0.05 * top) or steps >= MOST_LANCZOS_STEPS:
                return float(top + margin + ROUND_OFF * (abs(top) + abs(operator.floor)))
        beside.append(beta)
        previous, vector = vector, image / beta


# From multipliers: the bound's linear part, its matrix, and the map from d(bound)/d(matrix) to d(bound)/d(multipliers).
Family = Callable[[Float64s], tuple[float, Floats, Callable[[Float64s], Float64s]]]


class Cooling(NamedTuple):
    """How the soft maximum is sharpened."""

    softness: float  # as a share of the gap
    evaluations: int  # at each level


def tighten(
    family: Family, start: Float64s, trace: float, goal: float, cooling: Cooling, effort: Effort, share: float
) -> Float64s:
    """Multipliers that lower `linear part + trace·λ_max(matrix)` towards `goal`, by L-BFGS on a soft maximum.

    It takes at most this `share` of the effort that is left.
    """
    best, lowest = start, math.inf
    softness = 0.0  # the first level only values the start
    reserve = (1 - share) * effort.left()

    def smoothed(multipliers: Float64s) -> tuple[float, Float64s]:
        nonlocal best, lowest
        linear, matrix, pull_back = family(multipliers)
        eigenvalues, vectors = scipy.linalg.eigh(matrix, driver="evd")
        eigenvalues = eigenvalues.astype(np.float64)
        effort.spend(dense_eigenvector_seconds(len(matrix)))
        if linear + trace * eigenvalues[-1] < lowest:
            best, lowest = multipliers.copy(), linear + trace * eigenvalues[-1]
        if not softness or lowest <= goal or effort.left() <= reserve:
            raise StopIteration
        weights = np.exp((eigenvalues - eigenvalues[-1]) / softness)
        counts = weights > 1e-10
        active = vectors[:, counts] * np.sqrt(trace * weights[counts] / weights.sum())
        return linear + trace * (eigenvalues[-1] + softness * math.log(weights.sum())), pull_back(active @ active.T)

    for level in range(8):
        before = lowest
        try:
            scipy.optimize.minimize(
                smoothed, best, jac=True, method="L-BFGS-B", options={"maxfun": cooling.evaluations}
            )
        except StopIteration:
            if lowest <= goal or effort.left() <= reserve:
                break
        if level > 1 and before - lowest < 0.05 * (before - goal):
            break
        by_gap = (lowest - goal) / trace * cooling.softness
        softness = min(softness / 2, by_gap) if softness else by_gap
    return best
