"""A problem with further variables and constraints."""

from dataclasses import replace

import numpy as np

from gpukcsp.problem.clauses import Clauses, Outcomes
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import Weights, as_weights, joined_weights
from gpukcsp.runtime.arrays import stable_order


def joined(base: Problem, added: Problem) -> Problem:
    """`added` has the variables of `base` and perhaps more, and only the new constraints.

    Those follow the ones that users see. A hidden variable and its constraints stay last.
    """
    old, seen, new = base.with_hidden, base.constraint_count, added.constraint_count
    place = np.arange(old.constraint_count + new, dtype=np.int32)  # of each old constraint, and then of each new one
    place[seen : old.constraint_count] += new
    place[old.constraint_count :] -= old.constraint_count - seen

    literals = old.clauses.literals.copy()
    literals[literals >= base.literal_count] += added.literal_count - base.literal_count
    clauses = Clauses(old.clauses.start, literals, place[old.clauses.constraint]).followed_by(
        replace(added.clauses, constraint=added.clauses.constraint + seen)
    )
    gains = as_weights(joined_weights([old.listed.gain, added.listed.gain, old.default.gain, added.default.gain]))
    listed = Outcomes(gains[: len(clauses)], np.concatenate([old.listed.forbidden, added.listed.forbidden]))
    default = Outcomes(gains[len(clauses) :], np.concatenate([old.default.forbidden, added.default.forbidden]))
    clause_order, constraint_order = stable_order(clauses.constraint), stable_order(place)

    # A format's solution lines have no place for further variables, or for an objective that the file lacks.
    keeps_format = added.variable_count == base.variable_count and base.has_objective
    problem = Problem(
        np.concatenate([added.sizes, old.sizes[base.variable_count :]]),
        clauses.take(clause_order),
        Outcomes(*(part[clause_order] for part in listed)),
        Outcomes(*(part[constraint_order] for part in default)),
        sense=base.sense,
        labels=_labels(base, added),
        cost_limit=old.cost_limit,
        format=base.format if keeps_format else added.format,
        warnings=base.warnings + added.warnings,
        stakes=as_weights(joined_weights([_stakes(old), _stakes(added)]))[constraint_order],
        sums=old.sums.followed_by(replace(added.sums, constraint=added.sums.constraint + seen)),
    )
    problem = problem.in_decimals(old.decimals) if old.decimals else problem
    return problem.hiding_last_variable() if base.extended else problem


def _stakes(problem: Problem) -> Weights:
    return np.zeros(problem.constraint_count, np.int64) if problem.stakes is None else problem.stakes


def _labels(base: Problem, added: Problem) -> Labels:
    old, seen, new = base.with_hidden, base.constraint_count, added.constraint_count
    names, domains = list(added.names), dict(added.labels.domains)
    if base.extended:
        domains[len(names)] = old.domain(base.variable_count)
        names.append(old.names[-1])
    constraint_names = {at + new * (at >= seen): name for at, name in old.labels.constraint_names.items()}
    constraint_names |= {seen + at: name for at, name in added.labels.constraint_names.items()}
    return Labels(names, 0, domains, constraint_names, old.labels.array_shapes)
