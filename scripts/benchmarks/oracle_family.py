"""Vectors on which the `gaussian` scheme's probability is known as an integral."""

import numpy as np
import scipy.special

import gpukcsp


def shared_direction(
    d: int, k: int, rho: float, values: list[int] | None = None
) -> tuple[gpukcsp.Problem, gpukcsp.Relaxation]:
    """One clause on k variables. Its literals share the fraction ρ of a direction; all else is orthogonal."""
    literals = (range(k), values or [0] * k)
    problem = gpukcsp.Problem.from_clauses([d] * k, [literals[0]], [literals[1]])
    vectors, slack = np.zeros((k, d, 1)), np.full((k, d), d**-0.5)
    vectors[literals], slack[literals] = (rho / d) ** 0.5, ((1 - rho) / d) ** 0.5
    return problem, gpukcsp.Relaxation.from_vectors(problem, vectors, slack)


def exact_probability(d: int, k: int, rho: float) -> float:
    """E_a[(E_b[Φ(|√ρ·a + √(1−ρ)·b|)^(d−1)])ᵏ], with Φ(x) = P(|ξ| ≤ x)."""
    grid = np.linspace(-12, 12, 1201)
    weights = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
    wins = scipy.special.erf(np.abs(rho**0.5 * grid[:, None] + (1 - rho) ** 0.5 * grid) / 2**0.5) ** (d - 1)
    return float(weights @ (wins @ weights) ** k)
