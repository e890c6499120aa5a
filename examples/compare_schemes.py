"""Measure rounding schemes on one relaxation of a planted instance."""

import gpukcsp

problem, hidden = gpukcsp.generate(variables=24, domain=3, arity=4, clauses=200, planted=0.25, seed=1)
relaxation = gpukcsp.relax(problem)
print(f"planted {problem.score(hidden).objective}, SDP value {relaxation.value:.2f}, bound {relaxation.bound:.2f}")

for scheme in ("random", "gaussian", "signed", "general", "greedy", "cmm"):
    table = gpukcsp.estimate(problem, relaxation, scheme, samples=10**5, seed=1)
    low, high = table.expected_interval
    print(f"{scheme:9} mean {low:5.2f} to {high:5.2f}, best {table.scores.max():.0f}")
