"""The other solvers. Each gets its time for search alone."""

import math
import os
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.measure import Instance
from gpukcsp import InputError, Problem
from gpukcsp.formats.text import load
from gpukcsp.layouts.spins import SpinGraph
from gpukcsp.problem.ranking import rank

_PILS = "3 0 0.333 100 500 10000 0.1 0.5 0.1 0.1"


class Answer(NamedTuple):
    values: list[int] | None  # indices; None if it found nothing
    bound: float | None = None  # in the problem's own terms


def toulbar2(instance: Instance, seconds: float, search: str = "") -> Answer:
    """It reads wcsp, cnf, wcnf and uai files itself, and gets the rest as cost tables."""
    import pytoulbar2

    problem = instance.read()
    native = problem.format in ("wcsp", "cnf", "wcnf", "uai")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"problem.{problem.format if native else 'wcsp'}")
        text = load(instance.path).data.partition(b"\n%")[0] + b"\n" if native else _as_wcsp(problem).encode()
        path.write_bytes(text)
        if instance.evidence:  # it looks for this name
            Path(f"{path}.evid").write_bytes(instance.evidence.read_bytes())
        os.dup2(2, 1)  # it prints from C++
        network = pytoulbar2.CFN(resolution=7 if problem.format == "uai" else 0, vns=-4 if search == "vns" else None)
        if search == "pils":
            network.Option.pils_cmd = _PILS
        network.Read(str(path))
    solution = network.Solve(timeLimit=max(1, round(seconds)))
    if not solution:
        return Answer(None, network.GetDDualBound() if native and problem.format != "uai" else None)
    values = np.where(problem.sizes > 1, solution[0][: problem.variable_count], 0).tolist()  # evidence leaves one value
    gap = solution[1] - network.GetDDualBound()  # its costs differ from ours by a constant
    gain = problem.signed(problem.score(values).objective) + gap * (1 if native else rank(problem).scale.unit)
    return Answer(values, problem.signed(gain))


def vns(instance: Instance, seconds: float) -> Answer:
    """toulbar2's variable neighbourhood search. Only its answer counts."""
    return Answer(toulbar2(instance, seconds, "vns").values)


def pils(instance: Instance, seconds: float) -> Answer:
    """toulbar2's iterated local search with partition crossover, before its usual search. Only its answer counts."""
    return Answer(toulbar2(instance, seconds, "pils").values)


def _clause_lists(problem: Problem) -> list[list[int]]:
    return [part.tolist() for part in np.split(problem.clauses.literals, problem.clauses.start[1:-1])]


def _as_wcsp(problem: Problem) -> str:
    """For problems with no hard constraints and no starred rows."""
    clauses, units, lines = _clause_lists(problem), rank(problem).soft.tolist(), []
    for begin, end in zip(problem.first_clause[:-1], problem.first_clause[1:], strict=True):
        if begin < end:
            scope, best = sorted(problem.variable_of[clauses[begin]].tolist()), max(0, *units[begin:end])
            lines.append(f"{len(scope)} {' '.join(map(str, scope))} {best} {end - begin}")
            for clause in range(begin, end):
                values = np.sort(clauses[clause]) - problem.first_literal[scope]
                lines.append(f"{' '.join(map(str, values))} {best - units[clause]}")
    tables, top = np.count_nonzero(np.diff(problem.first_clause)), 2 * sum(map(abs, units)) + 1
    head = f"problem {problem.variable_count} {problem.largest_domain} {tables} {top}"
    return "\n".join([head, " ".join(map(str, problem.sizes)), *lines, ""])


def cp_sat(instance: Instance, seconds: float) -> Answer:
    """Boolean or one-hot variables. Hard cases are clauses; soft cases of equal cost share a relaxation literal."""
    from ortools.sat.python import cp_model

    problem, model = instance.read(), cp_model.CpModel()
    literal: list[Any] = []
    for size in problem.sizes.tolist():
        own = [model.new_bool_var("") for _ in range(1 if size == 2 else size)]
        literal += [~own[0], own[0]] if size == 2 else own
        if size != 2:
            model.add_exactly_one(own)
    ranking = rank(problem)
    factor = 1 if problem.integral else 1e9 / np.abs(ranking.soft).sum()
    units = (ranking.soft if problem.integral else np.rint(ranking.soft * factor).astype(int)).tolist()
    clauses, terms = _clause_lists(problem), []
    for constraint, default_forbidden in enumerate(problem.default.forbidden & problem.default_reachable):
        chosen, costs = [], defaultdict(lambda: model.new_bool_var(""))
        for clause in range(*problem.first_clause[constraint : constraint + 2]):
            own = [literal[it] for it in clauses[clause]]
            if problem.listed.forbidden[clause]:
                model.add_bool_or([~it for it in own])
            elif len(own) == 1 or units[clause] > 0 or default_forbidden:
                chosen.append(own[0] if len(own) == 1 else model.new_bool_var(""))
                terms.append(units[clause] * chosen[-1])
                if len(own) > 1:
                    model.add_bool_and(own).only_enforce_if(chosen[-1])
            elif units[clause] < 0:
                model.add_bool_or([*(~it for it in own), costs[units[clause]]])
        terms += [cost * broken for cost, broken in costs.items()]
        if chosen:
            (model.add_exactly_one if default_forbidden else model.add_at_most_one)(chosen)
    sums = problem.sums
    for row in range(len(sums)):
        entries = slice(sums.start[row], sums.start[row + 1])
        load = cp_model.LinearExpr.weighted_sum(
            [literal[it] for it in sums.literals[entries]], sums.amounts[entries].tolist()
        )
        low, high = int(max(sums.low[row], sums.least[row])), int(min(sums.high[row], sums.most[row]))
        if sums.wraps[row] or not sums.hard[row]:
            raise InputError(f"{instance.name} has a soft sum, or one that excludes a range, which this model lacks")
        model.add_linear_constraint(load, low, high)
    model.maximize(sum(terms))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = seconds
    bounds: list[float] = []  # the final answer says 0 when it has none
    solver.best_bound_callback = bounds.append
    values = None
    if solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        true = np.flatnonzero([solver.boolean_value(it) for it in literal])
        values = (true - problem.first_literal[:-1]).tolist()
        bounds.append(solver.best_objective_bound)
    return Answer(values, problem.signed(ranking.scale.gain(min(bounds) / factor)) if bounds else None)


def highs(instance: Instance, seconds: float) -> Answer:
    """HiGHS alone, on the integer program that a solve gives it, but of the problem as it was read."""
    from gpukcsp.bounds.integer.program import IntegerProgram
    from gpukcsp.layouts.landscape import Landscape
    from gpukcsp.layouts.network_builder import Costs, network_of

    problem = instance.read()
    cases = Costs(landscape := Landscape(problem, rank(problem)))
    program = IntegerProgram(network_of(cases), 2.0**cases.bits)
    solver = program.whole()
    solver.setOptionValue("threads", 0)
    solver.setOptionValue("time_limit", float(seconds))
    solver.run()
    info, values = solver.getInfo(), None
    if np.isfinite(info.objective_function_value):
        values = program.values(np.array(solver.getSolution().col_value)).tolist()
    if not np.isfinite(info.mip_dual_bound):
        return Answer(values)
    least_units = math.ceil(info.mip_dual_bound + program.constant - 1e-6)
    gain = landscape.ranking.gain_bound(landscape.ideal_key - max(least_units, 0))
    return Answer(values, None if gain is None else problem.signed(gain))


class Ising:
    """dwave-samplers' simulated annealing, for Boolean variables in pairs."""

    def __init__(self, problem: Problem) -> None:
        import dimod

        graph = SpinGraph.of(problem, rank(problem))
        start, partners, weights = graph.links
        matrix = scipy.sparse.csr_array((weights, partners, start), (problem.variable_count,) * 2)
        upper = scipy.sparse.triu(matrix, format="coo")
        couplings = (*upper.coords, -upper.data.astype(float))
        self._model = dimod.BinaryQuadraticModel.from_numpy_vectors(-graph.bias.astype(float), couplings, 0, "BINARY")
        self._model.change_vartype("SPIN")
        self._variables, self._rate = problem.variable_count, {}

    def _runs(self, sweeps: int, seed: int, threads: int) -> tuple[list[Any], float]:
        """One on each thread, and the seconds that the slowest spent in its sweeps."""
        from dwave.samplers import SimulatedAnnealingSampler

        def run(thread: int) -> Any:
            return SimulatedAnnealingSampler().sample(self._model, num_sweeps=sweeps, seed=seed * threads + thread)

        with ThreadPoolExecutor(threads) as pool:
            runs = list(pool.map(run, range(threads)))
        return [it.first for it in runs], max(it.info["timing"]["sampling_ns"] for it in runs) / 1e9

    def sweeps_a_second(self, threads: int) -> float:
        """Of each thread."""
        if threads not in self._rate:
            sweeps = max(10, 2 * 10**7 // (self._variables + self._model.num_interactions // 200))
            self._rate[threads] = sweeps / max(self._runs(sweeps, 0, threads)[1] - self._runs(1, 0, threads)[1], 1e-3)
        return self._rate[threads]

    def best(self, seconds: float, seed: int = 0) -> list[int]:
        """Of one long run on each core."""
        threads = os.cpu_count() or 1
        runs, _ = self._runs(int(seconds * self.sweeps_a_second(threads)) + 1, seed, threads)
        spins = min(runs, key=lambda run: run.energy).sample
        return [int(spins[variable] > 0) for variable in range(self._variables)]


def annealer(instance: Instance, seconds: float) -> Answer:
    return Answer(Ising(instance.read()).best(seconds))
