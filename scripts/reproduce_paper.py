"""Measure each lemma of Makarychev and Makarychev inside its own conditions, and compare the schemes in practice.

Exits with status 1 if an interval lies wholly below its guarantee, or if a probability cannot be resolved.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from benchmarks.oracle_family import shared_direction
from benchmarks.relaxation import shape_words
from benchmarks.report import met, replace_section, table

import gpukcsp
from gpukcsp import Problem, Relaxation
from gpukcsp.rounding.guarantees import alpha_0, beta_0, largest_h
from gpukcsp.runtime.plotting import figure_at

CONFIDENCE = 0.999  # of each interval, since there are many
LITERAL_SAMPLES = 4 * 10**8  # samples times literals, for each row


class Case(NamedTuple):
    label: str
    problem: Problem
    relaxation: Relaxation
    schemes: tuple[str, ...]


def constructed() -> Iterator[Case]:
    for d, k, rho in ((57, 8, 1), (57, 16, 0.5), (113, 8, 1)):
        yield Case(f"d={d} k={k} ρ={rho}", *shared_direction(d, k, rho), ("gaussian", "uniform"))
    yield Case("d=57 k=8 ρ=0.05", *shared_direction(57, 8, 0.05), ("uniform",))
    for k, rho, short in ((8, 1, 8), (8, 0.05, 8), (8, 1, 2), (12, 1, 3), (8, 1, 0)):
        values = [0] * short + [112] * (k - short)  # of equally long vectors, the first half is S
        schemes = ("partial",) * (4 * short >= k) + ("biased",) * (4 * short <= k) + ("general",)
        yield Case(f"d=113 k={k} ρ={rho} r={short}", *shared_direction(113, k, rho, values), schemes)
    for k, rho in ((2, 1), (8, 1), (8, 0.3), (16, 0.15), (32, 1), (32, 0.07), (32, 0)):
        yield Case(f"d=2 k={k} ρ={rho}", *shared_direction(2, k, rho), ("signed", "boolean"))


def solved() -> Iterator[Case]:
    # At d = 113 the clauses must use over half the values, or none of their literals is in S.
    for shape, planted in (((40, 2, 8, 200), 0.1), ((64, 2, 32, 40), 0.2), ((12, 113, 8, 200), 0.25)):
        problem, _ = gpukcsp.generate(*shape, planted=planted, seed=1)
        relaxation = gpukcsp.relax(problem, sdp="lowrank")
        schemes = ("signed", "boolean") if shape[1] == 2 else ("partial", "biased", "general")
        least = 0.25 / shape[2] if shape[1] == 2 else 0  # far below that, `signed` is rarer than splitting can see
        for scheme in schemes:
            yield Case(shape_words(shape), *spread_of(problem, relaxation, scheme, least), (scheme,))
    # Constraints that hold under every cyclic shift of the values spread the vectors' lengths about evenly.
    n, d, k, random = 14, 57, 12, np.random.default_rng(1)
    scopes = np.repeat([random.permutation(n)[:k] for _ in range(2)], d, axis=0)
    values = (random.integers(d, size=n)[scopes] + np.arange(2 * d)[:, None]) % d
    problem = Problem.from_clauses([d] * n, scopes, values)
    relaxation = gpukcsp.relax(problem, sdp="lowrank")
    vectors, slack = relaxation.vectors.numpy(), relaxation.slack.numpy()
    factor = np.minimum(1, (d * (np.square(vectors).sum(axis=2) + np.square(slack))) ** -0.5)
    shortened = Relaxation.from_vectors(problem, vectors * factor[:, :, None], slack * factor)
    label = f"{shape_words((n, d, k, 2 * d))}, shortened to ‖u_i‖² ≤ 1/d"
    for scheme in ("gaussian", "uniform"):
        yield Case(label, *spread_of(problem, shortened, scheme), (scheme,))


def spread_of(problem: Problem, relaxation: Relaxation, scheme: str, least: float = 0) -> tuple[Problem, Relaxation]:
    """The same vectors for four clauses that the scheme's lemma covers, from a ‖z_C‖² of `least` to the largest."""
    rows = gpukcsp.estimate(problem, relaxation, scheme, 1, seed=1)
    eligible = np.flatnonzero((rows.sdp_value >= least) & ~np.isnan(rows.log10_guarantee))
    if not len(eligible):
        return problem, relaxation  # its row then names the condition that fails
    order = eligible[rows.sdp_value[eligible].argsort()]
    literals = problem.clauses.take(order[np.linspace(0, len(order) - 1, 4).astype(int)]).literals.reshape(4, -1)
    few = Problem.from_clauses(problem.sizes, *np.divmod(literals, problem.largest_domain))
    return few, Relaxation.from_vectors(few, relaxation.vectors, relaxation.slack)


def measured(case: Case, scheme: str) -> list[str]:
    """The row of the clause that comes nearest to its guarantee."""
    samples = LITERAL_SAMPLES // case.problem.literal_count
    found = gpukcsp.estimate(case.problem, case.relaxation, scheme, samples, seed=1, rare=True, confidence=CONFIDENCE)
    covered = np.flatnonzero(~np.isnan(found.log10_guarantee))
    if not len(covered):
        return [f"`{scheme}`", case.label, "0", found.guarantee_reason[0], "", "", "", "", met(False)]
    ratio, low, high = (
        10 ** (logs - found.log10_guarantee) for logs in (found.log10_probability, found.log10_low, found.log10_high)
    )
    at = covered[ratio[covered].argmin()]
    return [
        f"`{scheme}`",
        case.label,
        str(len(covered)),
        *(f"{column[at]:.2g}" for column in (found.sdp_value, found.guarantee, found.probability)),
        found.method[at],
        f"{ratio[at]:.3g} ({low[at]:.3g} to {high[at]:.3g})",
        met((high[covered] >= 1).all() and (found.method[covered] != "unresolved").all()),
    ]


def schemes_in_practice() -> str:
    cases = (((60, 2, 6, 1000), 0), ((60, 4, 4, 1000), 0), ((100, 4, 8, 2000), 0.05), ((12, 113, 8, 24), 0.25))
    problems = [gpukcsp.generate(*shape, planted=planted, seed=1)[0] for shape, planted in cases]
    relaxations = [gpukcsp.relax(problem, time_limit=15) for problem in problems]

    def row(scheme: str) -> list[str]:
        tables = (gpukcsp.estimate(*pair, scheme, 10**4, seed=1) for pair in zip(problems, relaxations, strict=True))
        return [f"`{scheme}`", *(f"{it.expected_objective:.1f}, {it.scores.max():.0f}" for it in tables)]

    names = [shape_words(shape) + (f", {planted:.0%} planted" if planted else ", random") for shape, planted in cases]
    schemes = [
        "random",
        "uniform",
        "partial",
        "biased",
        "general",
        "boolean",
        "greedy",
        "cmm",
        "gaussian",
        "signed",
        "sharpened",
    ]
    bounds = ["the bound", *(f"{it.bound:.1f}" for it in relaxations)]
    return table(["Mean and best of 10,000", *names], [*map(row, schemes), bounds])


def plot_largest_h(path: Path) -> None:
    betas = np.linspace(0.05, 4, 200)
    with figure_at(path, 6, 3.6) as figure:
        axes = figure.subplots()
        axes.plot(betas, [largest_h(beta) for beta in betas])
        axes.axhline(1, color="grey", linestyle=":")
        axes.plot(beta_0(), 1, "o")
        label = f"β₀ = {beta_0():.10f}\nα₀ = 1/β₀² = {alpha_0():.10f}"
        axes.annotate(label, (beta_0(), 1), (10, -32), textcoords="offset points")
        axes.set(xlabel="β", ylabel="max h", xlim=(0, 4), ylim=(0, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, metavar="FILE", help="a Markdown file to update; plots go beside it")
    output = parser.parse_args().output
    headers = ["Scheme", "Vectors", "Clauses", "‖z_C‖²", "Guarantee", "Measured", "By", "Measured ÷ guarantee", "Holds"]
    sections = {
        title: table(headers, (measured(case, scheme) for case in cases for scheme in case.schemes))
        for title, cases in (("Constructed vectors", constructed()), ("Solved relaxations", solved()))
    }
    sections["Schemes in practice"] = schemes_in_practice()
    for title, body in sections.items():
        print(f"## {title}\n\n{body}\n")
        if output:
            replace_section(output, title, body)
    if output:
        plot_largest_h(output.with_name("largest-h.png"))
        problem, _ = gpukcsp.generate(40, 2, 5, 300, planted=0.15, seed=1)
        gpukcsp.estimate(problem, scheme="signed", seed=1).plot(output.with_name("estimate.png"))
    sys.exit(any(met(False) in body for body in sections.values()))


if __name__ == "__main__":
    main()
