import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import cut_problem, random_plain, random_vectors

import gpukcsp
from gpukcsp import InputError
from gpukcsp.relaxation.paper.manifold import Manifold
from gpukcsp.relaxation.paper.objective import Objective
from gpukcsp.relaxation.paper.program import Program
from gpukcsp.relaxation.paper.scs import solve_scs
from gpukcsp.runtime.budget import Budget, Effort
from gpukcsp.runtime.threads import Pool

CPU = torch.device("cpu")
SHAPES = {
    "boolean": lambda: gpukcsp.generate(6, 2, 3, 20, max_weight=5, seed=1)[0],
    "ternary": lambda: gpukcsp.generate(5, 3, 2, 20, seed=2)[0],
    "mixed": lambda: random_plain(3, variables=5, sizes=(1, 2, 4), constraints=8, hard=0.1).build(),
}


def printed_program_value(problem):
    """The program as the paper prints it, with a vector for each clause."""
    reduction, literals = Program(problem).reduction, problem.literal_count
    gram = cp.Variable((literals + len(reduction.clauses),) * 2, PSD=True)
    own = [range(problem.first_literal[u], problem.first_literal[u + 1]) for u in range(problem.variable_count)]
    rules = [sum(gram[i, i] for i in values) <= 1 for values in own]
    rules += [gram[i, j] == 0 for values in own for i in values for j in values if i < j]
    for clause, wanted in zip(reduction.clauses.owners(), reduction.clauses.literals, strict=True):
        z = literals + clause
        rules += [gram[i, z] == (gram[z, z] if i == wanted else 0) for i in own[problem.variable_of[wanted]]]
    model = cp.Problem(cp.Maximize(reduction.weights @ cp.diag(gram)[literals:]), rules)
    return model.solve(cp.SCS, eps=1e-5), reduction.offset


@pytest.mark.parametrize("shape", SHAPES)
def test_both_solvers_reach_the_printed_programs_value(shape):
    problem = SHAPES[shape]()
    value, offset = printed_program_value(problem)
    for sdp in ("scs", "lowrank"):
        relaxation = gpukcsp.relax(problem, sdp=sdp)
        assert relaxation.value - offset == pytest.approx(value, rel=0.005)
        assert value * (1 - 1e-4) <= relaxation.bound - offset <= value * 1.01
        # from_vectors refuses infeasible vectors, and values them by another method.
        again = gpukcsp.Relaxation.from_vectors(problem, relaxation.vectors, relaxation.slack)
        assert again.clause_values.numpy() == pytest.approx(relaxation.clause_values.numpy(), abs=1e-6)


def test_scs_cut_off_after_five_iterations_still_bounds():
    problem = SHAPES["ternary"]()
    with Pool(1) as pool:
        solution = solve_scs(Program(problem), pool, Effort(Budget(), 1e-6), seed=0, iterations=5)
    assert solution.value <= printed_program_value(problem)[0] * (1 + 1e-4) <= solution.bound * (1 + 2e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 2e-3)])
@pytest.mark.parametrize(("compiled", "rank"), [(True, 5), (True, 19), (True, 45), (False, 4), (False, 19)])
def test_the_gradient_matches_autograd(compiled, rank, dtype, tolerance):
    program = Program(random_plain(1, sizes=(1, 2, 3, 4), arities=(1, 2, 3, 5), constraints=12).build())
    generator = torch.Generator().manual_seed(0)
    vectors = torch.randn(
        program.problem.literal_count, rank, generator=generator, dtype=torch.float64, requires_grad=True
    )
    diagonal = (torch.rand(len(vectors), generator=generator, dtype=torch.float64) + 0.01).requires_grad_()
    gram, value = vectors @ vectors.T + torch.diag(diagonal), 0
    for group in program.groups:
        for rows, wanted, weight in zip(group.rows.tolist(), group.wanted, group.weights, strict=True):
            b = torch.from_numpy(wanted).double()
            value = value + weight / (b @ torch.linalg.solve(gram[rows][:, rows], b))
    value.backward()
    with Pool(2) as pool:
        objective = Objective(program, CPU, pool, compiled)
        evaluation = objective(vectors.detach().to(dtype), diagonal.detach().to(dtype), Budget())
    found = (evaluation.value, 2 * evaluation.pull, evaluation.diagonal)
    for ours, theirs in zip(found, (value.detach(), vectors.grad, diagonal.grad), strict=True):
        torch.testing.assert_close(ours.double(), theirs, rtol=0, atol=tolerance * float(theirs.abs().max()))


@pytest.mark.parametrize("rank", [5, 8, 21])
def test_the_compiled_manifold_agrees_with_the_plain_one(rank):
    problem, generator = random_plain(2, sizes=(1, 2, 5)).build(), torch.Generator().manual_seed(0)
    point, direction = torch.randn(2, problem.literal_count, rank + 1, generator=generator, dtype=torch.float64)
    with Pool(2) as pool:
        plain, compiled = Manifold(problem, CPU), Manifold(problem, CPU, pool)
        feasible = plain.nearby(point)
        torch.testing.assert_close(compiled.nearby(point.float()), feasible.float())
        tangent = compiled.tangent(feasible.float(), direction.float())
    torch.testing.assert_close(tangent, plain.tangent(feasible, direction).float(), rtol=0, atol=1e-4)


def test_a_short_rank_still_gives_a_bound_near_the_value():
    problem, hidden = gpukcsp.generate(400, 4, 4, 8000, planted=0.1, seed=1)
    planted = problem.score(hidden).objective
    assert planted <= gpukcsp.relax(problem, sdp="lowrank", rank=8).bound < 1.7 * planted


def test_a_tangent_step_stays_feasible_to_first_order():
    problem = random_plain(2, sizes=(1, 2, 5)).build()
    manifold, generator = Manifold(problem, CPU), torch.Generator().manual_seed(0)
    point, direction = torch.randn(2, problem.literal_count, 8, generator=generator, dtype=torch.float64)
    point = manifold.nearby(point)
    moved = point + 1e-5 * manifold.tangent(point, direction)
    assert (moved - point).abs().max() > 1e-6
    assert (manifold.nearby(moved) - moved).abs().max() < 1e-7


def test_the_five_cycle_has_its_known_values():
    problem = cut_problem(5, [(u, (u + 1) % 5) for u in range(5)])
    pairwise = gpukcsp.relax(problem)
    assert (pairwise.solver, pairwise.clause_values) == ("pairwise", None)
    exact = 2.5 * (1 + np.cos(np.pi / 5))
    assert exact * (1 - 1e-4) <= pairwise.value <= exact + 1e-9 <= pairwise.bound + 1e-9 <= exact * 1.001
    assert gpukcsp.relax(problem, sdp="lowrank").bound == pytest.approx(4.749, rel=0.005)


def test_pairwise_reaches_its_programs_value_with_mixed_domains():
    plain = random_plain(5, variables=6, sizes=(1, 2, 3, 4), arities=(1, 2), constraints=25)
    first = np.cumsum([1, *plain.sizes])
    gram, objective = cp.Variable((first[-1],) * 2, PSD=True), 0
    rules = [gram[0, 0] == 1, cp.diag(gram) == gram[0]]
    rules += [cp.sum(gram[first[u] : first[u + 1]], axis=0) == gram[0] for u in range(len(plain.sizes))]
    for scope, rows, default in plain.constraints:
        objective += default + sum(
            (gain - default) * gram[first[scope[0]] + row[0], first[scope[-1]] + row[-1]] for row, gain in rows.items()
        )
    value = cp.Problem(cp.Maximize(objective), rules).solve(cp.SCS, eps=1e-6)
    relaxation = gpukcsp.relax(plain.build(), sdp="pairwise")
    assert plain.optimum()[0] <= relaxation.bound <= value * 1.005
    assert relaxation.value == pytest.approx(relaxation.bound, rel=0.01)


def test_rounding_alone_finds_a_planted_assignment():
    problem, hidden = gpukcsp.generate(24, 3, 4, 200, planted=0.25, seed=1)
    assert gpukcsp.solve(problem, samples=10**4, seed=1, polish=False).objective >= problem.score(hidden).objective


def test_the_rank_grows_when_it_is_too_low(monkeypatch):
    from gpukcsp.relaxation.paper.lowrank import LowRank

    original = LowRank.affordable_rank
    monkeypatch.setattr(LowRank, "affordable_rank", lambda self, *it: original(self, *it) if self.steps else 4)
    relaxation = gpukcsp.relax(gpukcsp.generate(14, 3, 3, 120, seed=1)[0], sdp="lowrank")
    assert relaxation.rank > 4
    assert relaxation.bound <= 1.01 * relaxation.value


def test_what_cannot_work_is_refused_with_the_alternative():
    problem = gpukcsp.generate(3000, 4, 3, 10, seed=1)[0]
    with gpukcsp.memory_limit(1):
        for options, cause in (
            ({"sdp": "scs"}, "GB of memory.*--sdp lowrank"),
            ({"rank": 10**5}, "GB of memory.*--rank below"),
            ({"rank": 3}, "at least the largest domain"),
            ({"sdp": "pairwise"}, "at most two variables"),
        ):
            with pytest.raises(InputError, match=cause):
                gpukcsp.relax(problem, **options)


def test_auto_says_when_it_skips_the_relaxation():
    relaxation = gpukcsp.relax(gpukcsp.generate(5000, 4, 4, 50000, seed=1)[0], time_limit=0.2)
    assert (relaxation.solver, relaxation.bound) == ("none", 50000)
    assert "trivial" in relaxation.warnings[0]


def test_infeasible_vectors_are_refused():
    problem = SHAPES["ternary"]()
    vectors, _ = random_vectors(problem, 6, 0)
    for bad, cause in (
        (1.01 * vectors, "more than 1"),
        (vectors[:, [0, 0, 1]] / 2, "orthogonal"),
        (vectors[1:], "shape"),
    ):
        with pytest.raises(InputError, match=cause):
            gpukcsp.Relaxation.from_vectors(problem, bad)


def test_an_assignments_vectors_are_worth_its_score():
    problem, hidden = gpukcsp.generate(8, 3, 3, 60, planted=0.2, seed=1)
    relaxation = gpukcsp.Relaxation.from_vectors(problem, np.eye(3)[hidden][:, :, None])
    assert relaxation.value == pytest.approx(problem.score(hidden).objective)


def test_the_low_rank_solver_leaves_the_saddle_of_a_large_domain():
    problem, hidden = gpukcsp.generate(10, 40, 6, 60, planted=0.15, seed=1)
    assert gpukcsp.relax(problem, sdp="lowrank", rank=40).value >= 0.9 * problem.score(hidden).objective
