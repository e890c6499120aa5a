"""Restarted depth-first search: for a perfect assignment, for any feasible one, or for a better one near the best.

A search that ends without holding any variable fixed is a proof.
"""

import numpy as np
import scipy.sparse

from gpukcsp.layouts.landscape import Landscape
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Bools, Float64s, Int32s, Int64s
from gpukcsp.runtime.compiled import jit
from gpukcsp.scheduling.task import Found, Step, Steps, TaskState
from gpukcsp.search.backtracking import kernel

ANY_LOSS = 2**61
# The chance that a decision takes the value of the best answer: in a search of all variables, and of a region.
_GLOBAL_PHASE_BIAS, _LOCAL_PHASE_BIAS = 0.95, 0.8
LONGEST_BACKTRACKING_TICKS = 20 * costs.STEP_TICKS


def descent_ticks(clauses: int, variables: int) -> float:
    """Model one descent of backtracking, from the root to a leaf."""
    return 10 * clauses + variables**2 / 4


def backtracking_set_up_ticks(constraints: int, literals: int) -> int:
    return 15_000 + constraints + literals


class ConstraintGraph:
    def __init__(self, landscape: Landscape) -> None:
        problem, scopes = landscape.problem, landscape.scopes
        by_variable = scopes.T.tocsr()
        self.landscape, self.degrees, self.ideal = landscape, np.diff(by_variable.indptr), landscape.ideal_key
        self.model = kernel.GraphModel(
            first=landscape.first,
            variable_of=landscape.variable_of,
            start=landscape.index.start,
            literals=landscape.index.literals,
            first_clause=problem.first_clause,
            scope_start=scopes.indptr.astype(np.int64),
            scopes=scopes.indices.astype(np.int64),
            first_constraint=by_variable.indptr.astype(np.int64),
            constraints=by_variable.indices.astype(np.int64),
            losses=landscape.losses.units,
            forbidden=landscape.losses.forbidden,
        )

    def new_trail(self) -> Int64s:
        problem = self.landscape.problem
        return np.empty((2 * problem.literal_count + 4 * problem.constraint_count + 64, 2), np.int64)

    def state_with(self, alive: Bools, trail: Int64s) -> kernel.Propagation:
        """At the start of a search among these literals, with every constraint still to be propagated."""
        problem, constraints = self.landscape.problem, self.landscape.problem.constraint_count
        propagation = kernel.Propagation(
            alive=alive,
            left=np.add.reduceat(alive, problem.first_literal[:-1], dtype=np.int64),
            least_loss=np.zeros(constraints, np.int64),
            queue=np.arange(constraints),
            is_queued=np.ones(constraints, bool),
            trail=trail,
            supported=np.zeros(len(alive), np.int64),
            marks=np.zeros(kernel.MARKS, np.int64),
        )
        propagation.marks[kernel.QUEUED] = constraints
        return propagation

    @staticmethod
    def of(landscape: Landscape) -> "ConstraintGraph | None":
        """Return None where one descent would not fit in a step."""
        problem = landscape.problem
        descent = descent_ticks(len(problem.clauses), problem.variable_count)
        return ConstraintGraph(landscape) if descent < LONGEST_BACKTRACKING_TICKS / 2 else None


def backtracking(graph: ConstraintGraph, state: TaskState) -> Steps:
    landscape, random, problem = graph.landscape, state.random, graph.landscape.problem
    variables, literals, constraints = problem.variable_count, problem.literal_count, problem.constraint_count
    conflicts = 1 + graph.degrees + random.random(variables)
    trail = graph.new_trail()
    decisions = np.zeros((variables + 1, 2), np.int64)

    def search(values: Int32s, *, held: Int64s, allowance: int, phase_bias: float, ticks: float) -> tuple[int, Step]:
        propagation = graph.state_with(np.ones(literals, bool), trail)
        values, guide = values.copy(), kernel.Guide(held, conflicts, phase_bias, decisions)
        verdict, loss, spent = kernel.backtrack(
            graph.model, propagation, guide, allowance, values, state.kernel_random(), int(ticks)
        )
        found = Found(graph.ideal - loss, values) if verdict == kernel.SOLVED else None
        ceiling = None
        if verdict == kernel.REFUTED and not len(held):
            ceiling = max(graph.ideal - allowance, landscape.feasible_floor) - 1
        return verdict, Step(spent + backtracking_set_up_ticks(constraints, literals), found, ceiling)

    no_variables = np.zeros(0, np.int64)
    ticks, perfect_possible, held_share = costs.STEP_TICKS / 4 + 10.0 * len(problem.clauses.literals), True, 0.5
    while True:
        ticks = min(1.15 * ticks, LONGEST_BACKTRACKING_TICKS)
        conflicts[:] = 1 + 0.9 * conflicts + random.random(variables)
        if perfect_possible:
            verdict, step = search(
                state.best.values, held=no_variables, allowance=0, phase_bias=random.random(), ticks=ticks
            )
            perfect_possible = verdict != kernel.REFUTED
            yield step
        feasible = state.best.key >= landscape.feasible_floor
        allowance = graph.ideal - state.best.key - 1 if feasible else ANY_LOSS
        _, step = search(
            state.best.values,
            held=no_variables,
            allowance=max(allowance, 0),
            phase_bias=_GLOBAL_PHASE_BIAS,
            ticks=ticks / 4 if feasible else ticks,
        )
        yield step
        spent, current = 0, state.best
        while feasible and spent < ticks * (0.3 if perfect_possible else 3):
            current = state.best if state.best.key > current.key else current
            held = far_from_centre(landscape.scopes, graph.degrees, random)[: int(held_share * variables)]
            sideways = random.random() < 0.5
            allowance = max(0, graph.ideal - current.key - (0 if sideways else 1))
            verdict, step = search(
                current.values,
                held=held,
                allowance=allowance,
                phase_bias=0.0 if sideways else _LOCAL_PHASE_BIAS,
                ticks=costs.STEP_TICKS / 8 + 50 * len(problem.clauses),
            )
            held_share = min(0.98, max(0.02, held_share + (0.02 if verdict == kernel.GAVE_UP else -0.01)))
            current, spent = step.found or current, spent + step.ticks
            yield step


def far_from_centre(scopes: scipy.sparse.csr_array, degrees: Int64s, random: np.random.Generator) -> Int64s:
    """Order the variables by how much of a random walk from a few random ones reaches them, the least first."""
    variables = len(degrees)
    heat = 1e-12 * random.random(variables)
    heat[random.integers(variables, size=random.integers(1, 4))] = 1
    conductances = random.random((random.integers(2, 12), scopes.shape[0]))
    _diffuse(
        scopes.indptr.astype(np.int64),
        scopes.indices.astype(np.int64),
        degrees.astype(np.int64),
        conductances,
        heat,
        np.empty(variables),
    )
    return np.argsort(heat)


@jit.kernel
def _diffuse(
    start: Int64s, variables: Int64s, degrees: Int64s, conductances: Float64s, heat: Float64s, inflow: Float64s
) -> None:
    """conductances: [rounds, constraints]."""
    for of_round in conductances:
        inflow[:] = 0
        for constraint in range(len(of_round)):
            scope, flow = variables[start[constraint] : start[constraint + 1]], 0.0
            for u in scope:
                flow += heat[u]
            for u in scope:
                inflow[u] += flow * of_round[constraint]
        for u in range(len(heat)):
            heat[u] += inflow[u] / (1 + degrees[u])
