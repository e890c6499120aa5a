"""The module that anneals a batch of assignments."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from gpukcsp.errors import InputError, checked_seed, one_of, real_number, shown, whole_number
from gpukcsp.kernels.choice import BACKENDS
from gpukcsp.kernels.objectives import as_tensor, exact_objectives, objectives_of_units, units_tell_objectives
from gpukcsp.layouts.landscape import Landscape
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Weights
from gpukcsp.problem.ranking import rank
from gpukcsp.runtime.arrays import Int64s, from_tensor
from gpukcsp.runtime.limits import require_memory
from gpukcsp.runtime.threads import single_threaded_libraries, thread_count
from gpukcsp.runtime.torch_state import is_forked, never_compiled, plain_torch
from gpukcsp.search.population.choice import choose_sweeper
from gpukcsp.search.population.cooling import QUENCH_SWEEPS, Cooling, Temperatures, gaps_near, temperatures_for
from gpukcsp.search.population.model import model_of
from gpukcsp.search.population.walkers import Sweeper, Totals

_FEWEST_STAGES, _MOST_STAGES, _STAGE_SWEEPS = 16, 64, 16  # a stage has one temperature
_LONGEST_CALL_TICKS = 2 * 10**8  # of several stages; Ctrl-C must wait for a call


class Annealer(nn.Module):
    """Anneals every assignment of a batch, such as a `Rounder`'s, in lockstep. All backends give the same results.

    `.to("cuda")` moves it, and `backend="auto"` then follows the device. It has no state to save.

    backend: auto, torch, numba or triton.
    threads: for the numba backend; all cores by default.
    """

    _sizes: Tensor

    @plain_torch()
    def __init__(self, problem: Problem, backend: str = "auto", threads: int | None = None) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {shown(problem)}; files are read by gpukcsp.read")
        self.problem, self._wanted, self._threads = problem, one_of("backend", backend, BACKENDS), thread_count(threads)
        self._solved, self._ranking = problem.for_solving, rank(problem.for_solving)
        self._model = model_of(Landscape(self._solved, self._ranking))
        self._totals_tell_objectives = self._model.is_exact and units_tell_objectives(self._solved, self._ranking)
        self.register_buffer("_sizes", torch.from_numpy(problem.sizes.copy()), persistent=False)  # it shows the device
        self._chosen: Sweeper | None = None
        if backend == "triton" and not torch.cuda.is_available():
            self._sweeper()  # with no GPU to move to, say so now

    def _apply(self, change: Callable[[Tensor], Tensor], recurse: bool = True) -> "Annealer":
        self._chosen = None
        return super()._apply(change, recurse)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_chosen": None}

    @plain_torch()
    def _sweeper(self) -> Sweeper:
        if self._chosen is None:
            self._chosen = choose_sweeper(self._model, self._wanted, self._sizes.device, self._threads, warnings.warn)
        return self._chosen

    @contextlib.contextmanager
    def _running(self) -> Iterator[Sweeper]:
        sweeper = self._sweeper()
        with (
            plain_torch(),
            single_threaded_libraries() if is_forked() else contextlib.nullcontext(),
            sweeper.keeping_threads(),
        ):
            yield sweeper

    @property
    def backend(self) -> str:
        """The backend in use on the current device."""
        return self._sweeper().name

    @never_compiled
    def forward(
        self,
        assignments: Tensor | ArrayLike,
        sweeps: int = 200,
        seed: int | None = None,
        temperatures: tuple[float, float] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """From value indices [samples, variables] to others, with their objectives [samples] as a `Rounder` gives them.

        sweeps: how often each variable is visited.
        temperatures: the first and the last, in the objective's units; the result is then wherever each walker ends.
            By default they are read off the problem, and no assignment comes back worse than it went in.
        """
        starts, sweeps, seed = (
            self._checked(assignments),
            whole_number("the number of sweeps", sweeps),
            checked_seed(seed),
        )
        given, device = None if temperatures is None else self._in_model_units(temperatures), self._sizes.device
        with self._running() as sweeper:
            ends = self._annealed(sweeper, starts, sweeps, seed, given) if sweeps and starts.size else starts
            objectives, violations = self._scores(sweeper, ends)
            if given is None:
                first_objectives, first_violations = self._scores(sweeper, starts)
                gains_less = self.problem.signed(objectives) < self.problem.signed(first_objectives)
                worse = (violations > first_violations) | ((violations == first_violations) & gains_less)
                ends, objectives = np.where(worse[:, None], starts, ends), np.where(worse, first_objectives, objectives)
            values = torch.from_numpy(ends[:, : self.problem.variable_count].copy()).to(device)
            return values, as_tensor(self._solved, objectives.tolist(), device)

    @never_compiled
    def hard_violations(self, assignments: Tensor | ArrayLike) -> Tensor:
        """[samples]: how many hard constraints each assignment breaks."""
        values = self._checked(assignments)
        with self._running() as sweeper:
            return torch.from_numpy(self._scores(sweeper, values)[1]).to(self._sizes.device)

    def _annealed(self, sweeper: Sweeper, starts: Int64s, sweeps: int, seed: int, given: Temperatures | None) -> Int64s:
        everyone, gaps = np.arange(len(starts)), gaps_near(sweeper, starts[0], seed)
        temperatures = given or temperatures_for(self._model, gaps)
        penalty = 2 * max(gaps.mean, temperatures.first)
        cooling = Cooling(sweeper.walkers(starts, everyone), temperatures, penalty, seed)
        warm = sweeps if given else sweeps - min(QUENCH_SWEEPS, (sweeps + 1) // 2)
        stages = min(warm, _MOST_STAGES, max(_FEWEST_STAGES, warm // _STAGE_SWEEPS))
        counts = np.diff(warm * np.arange(stages + 1) // max(stages, 1)).tolist()
        cooling.advance_through(
            np.linspace(0, 1, stages).tolist(), counts, _LONGEST_CALL_TICKS // sweeper.sweep_ticks(len(starts))
        )
        if warm < sweeps:
            cooling.quench(sweeps - warm)
        return self._completed(cooling.walkers.values(everyone).astype(np.int64))

    def _scores(self, sweeper: Sweeper, values: Int64s) -> tuple[Weights, Int64s]:
        """The objectives and the hard violations. Whole objectives stay exact, so that they can be compared."""
        problem, model, nothing = self._solved, self._model, np.zeros(len(values), np.int64)
        totals = (
            sweeper.walkers(values, np.arange(len(values))).totals()
            if values.size
            else Totals(nothing, nothing + model.base_violations)
        )
        if self._totals_tell_objectives:
            units = torch.from_numpy(totals.soft // int(model.scale) + model.constant)
            objectives = objectives_of_units(problem, self._ranking, units).numpy()
        else:
            objectives = np.array(exact_objectives(problem, values), object)
        violations = totals.hard
        if problem.cost_limit is not None:
            violations += np.array(
                [problem.over_cost_limit(gain) for gain in problem.signed(objectives).tolist()], bool
            )
        return objectives, violations

    def _checked(self, assignments: Tensor | ArrayLike) -> Int64s:
        """Check the assignments, and add the hidden variable, if there is one."""
        problem, wanted = self.problem, f"whole value indices [samples, {self.problem.variable_count}]"
        try:
            values = np.asarray(from_tensor(assignments))
        except (TypeError, ValueError):
            raise InputError(f"expected {wanted}, not {shown(assignments)}") from None
        if (
            values.ndim != 2
            or values.shape[1] != problem.variable_count
            or (values.size and values.dtype.kind not in "iub")
        ):
            raise InputError(f"expected {wanted}, got {values.dtype} {list(values.shape)}")
        require_memory(
            len(values) * (40.0 * problem.variable_count + problem.literal_count),
            f"annealing {len(values)} assignments",
        )
        outside = np.argwhere((values < 0) | (values >= problem.sizes))
        if len(outside):
            sample, variable = outside[0]
            value, name = values[sample, variable], problem.names[variable]
            raise InputError(f"in assignment {sample}, the value {value} is outside the domain of variable {name!r}")
        return self._completed(
            np.pad(values.astype(np.int64), ((0, 0), (0, self._solved.variable_count - problem.variable_count)))
        )

    def _completed(self, values: Int64s) -> Int64s:
        if self._solved.hidden is not None:
            for row in values:
                row[:] = self._solved.hidden.completed(row)
        return values

    def _in_model_units(self, temperatures: tuple[float, float]) -> Temperatures:
        try:
            first, last = (real_number("a temperature", it) for it in temperatures)
        except (TypeError, ValueError):
            first = last = math.nan
        if not (0 <= first < 1e300 and 0 <= last < 1e300):
            raise InputError(f"the temperatures must be a pair of finite numbers, 0 or more, not {shown(temperatures)}")
        scale = self._model.scale / self._ranking.scale.unit
        return Temperatures(min(first * scale, 1e30), min(last * scale, 1e30))
