"""A sampler for dimod's binary quadratic models and polynomials."""

import itertools
from collections.abc import Hashable, Sequence

import dimod
import numpy as np

from gpukcsp.errors import InputError, shown, whole_number
from gpukcsp.problem.matrices import Foreign
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import as_weight, as_weights
from gpukcsp.problem.quadratic import SPINS, Quadratic, quadratic_constraints
from gpukcsp.problem.rules import expressions as e
from gpukcsp.problem.rules.book import RuleBook, naming_the_rule
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.limits import MAX_TOP
from gpukcsp.solving.solve import solve

_PARAMETERS = ("num_reads", "initial_states", "seed", "time_limit", "device", "threads")
_ADVICE = (
    (dimod.BinaryQuadraticModel, "use sample"),
    (dimod.BinaryPolynomial, "use sample_poly"),
    (dimod.ConstrainedQuadraticModel, "this sampler has no sample_cqm, so convert it with dimod.cqm_to_bqm"),
    (dimod.DiscreteQuadraticModel, "this sampler has no sample_dqm, so use gpukcsp.ProblemBuilder and add_scores"),
    (dict, "use sample_qubo, sample_ising, sample_hubo or sample_hising"),
)

SAMPLER_SAMPLES = 2**16  # of a dimod sampler that has no time limit


class DimodSampler(dimod.Sampler, dimod.PolySampler):
    """Minimises the energy, as any dimod sampler does. The sample set's `info` has a proven lower `bound` on it.

    It is of the model that this sampler was given: a composite that scales the energies back leaves it as it is.

    num_reads: the best so many distinct samples. Where there are fewer, they are repeated.
    initial_states: samples to start from; the result is never worse.
    time_limit: seconds. Without one the work is fixed, so that the same `seed` gives the same samples.
    device, threads: as for `solve`. Other samplers' parameters are ignored, with dimod's warning.
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The keywords that the methods take."""
        return {name: [] for name in _PARAMETERS}

    @property
    def properties(self) -> dict[str, object]:
        """There are none."""
        return {}

    def sample(self, bqm: Foreign, **parameters: Foreign) -> Foreign:
        """A SampleSet for a BinaryQuadraticModel."""
        _require_kind(bqm, dimod.BinaryQuadraticModel, "sample")
        names = list(bqm.variables)
        linear, (ones, others, couplings), offset = bqm.to_numpy_vectors(names)
        own = np.arange(len(names))
        ends = np.stack([np.concatenate([own, ones]), np.concatenate([own, others])], axis=1)
        weights = as_weights(np.concatenate([linear, couplings]))
        spins = SPINS if bqm.vartype is dimod.SPIN else None
        problem = Problem(*quadratic_constraints(Quadratic(len(names), ends, weights), "min", spins), sense="min")
        return self._sampled(bqm, problem, names, as_weight(offset), **self.remove_unknown_kwargs(**parameters))

    def sample_poly(self, polynomial: Foreign, **parameters: Foreign) -> Foreign:
        """A SampleSet for a BinaryPolynomial."""
        _require_kind(polynomial, dimod.BinaryPolynomial, "sample_poly")
        names = list(dict.fromkeys(name for term in polynomial for name in sorted(term, key=repr)))
        numbers, values = (
            {name: number for number, name in enumerate(names)},
            np.array(sorted(polynomial.vartype.value)),
        )
        book = RuleBook([values] * len(names))
        for term, bias in polynomial.items():
            with naming_the_rule(f"the term {shown(set(term))}"):
                book.add_cost(e.product(map(e.variable, sorted(map(numbers.__getitem__, term)))), as_weight(bias))
        problem = Problem(*book.constraints(), sense="min")
        return self._sampled(polynomial, problem, names, 0, **self.remove_unknown_kwargs(**parameters))

    def _sampled(
        self,
        model: Foreign,
        problem: Problem,
        names: Sequence[Hashable],
        offset: float,
        num_reads: int | None = None,
        initial_states: Foreign = None,
        time_limit: float | None = None,
        **options: Foreign,
    ) -> Foreign:
        starts = [] if initial_states is None else _starts(initial_states, names)
        reads = max(1, len(starts)) if num_reads is None else whole_number("num_reads", num_reads, 1)

        def energy(values: Integers) -> float:
            return problem.score(values).objective

        samples = SAMPLER_SAMPLES if time_limit is None else None
        initial = min(starts, key=energy, default=None)
        result = solve(
            problem, time_limit=time_limit, samples=samples, top=min(reads, MAX_TOP), initial=initial, **options
        )
        found: dict[bytes, tuple[float, Integers]]
        found = {values.astype(np.int8).tobytes(): (score.objective, values) for score, values in result._ranked}
        found |= {values.astype(np.int8).tobytes(): (energy(values), values) for values in starts}
        best_first = [values for _, values in sorted(found.values(), key=lambda pair: pair[0])]
        rows = np.array(list(itertools.islice(itertools.cycle(best_first), reads)), np.int8).reshape(reads, len(names))
        labelled = (2 * rows - 1 if model.vartype is dimod.SPIN else rows, names)
        energies = model.energies(labelled)
        bound = min(result.bound + offset, float(energies.min()))  # which the model's own round-off could undercut
        info = {"bound": bound, "bound_by": result.bound_by, "status": result.status, "seed": result.seed}
        return dimod.SampleSet.from_samples(labelled, model.vartype, energies, info=info)


def _require_kind(model: Foreign, kind: type, method: str) -> None:
    if not isinstance(model, kind):
        advice = next((f"; {text}" for other, text in _ADVICE if isinstance(model, other)), "")
        raise InputError(f"{method} takes a {kind.__name__}, not a {type(model).__name__}{advice}")


def _starts(initial_states: Foreign, names: Sequence[Hashable]) -> list[Integers]:
    """Return the initial states as value indices, from bits or from spins."""
    states, labels = dimod.as_samples(initial_states)
    if set(labels) != set(names) or not np.isin(states, (-1, 0, 1)).all():
        raise InputError("initial_states must give a bit or a spin to just the model's variables")
    column = {label: place for place, label in enumerate(labels)}
    return list((states[:, [column[name] for name in names]] > 0).astype(np.int64))
