"""UAI Markov and Bayesian networks, their logarithmic form (.LG), and evidence files."""

import functools
import math
from collections import defaultdict
from decimal import Decimal

import numpy as np

from gpukcsp.errors import shown
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens, without_remarks
from gpukcsp.problem.clauses import Outcomes
from gpukcsp.problem.labels import Labels
from gpukcsp.problem.model import Problem
from gpukcsp.problem.tables import Tables, assemble, every_row
from gpukcsp.runtime.arrays import Float64s, Int64s
from gpukcsp.runtime.limits import MAX_WEIGHT, require_domains


def parse(text: Text, logarithmic: bool, evidence: Text | None) -> Problem:
    """Minimise the energy, −Σ ln(entry). An observed variable keeps just its observed value."""
    tokens = Tokens(without_remarks(text))
    if tokens.word(0).upper() not in ("MARKOV", "BAYES"):
        raise tokens.error(0, f"expected MARKOV or BAYES, but found {shown(tokens.word(0))}")
    count = tokens.integer(1, "the number of variables")
    tokens.require(2 + count, f"all {count} domain sizes")
    sizes = [tokens.integer(2 + variable, "a domain size", 1) for variable in range(count)]
    require_domains(count, sum(sizes))
    observed = _evidence(evidence, sizes) if evidence else {}
    if evidence:
        text.warn(f"used the evidence in {evidence.name}: {len(observed)} variable(s) fixed")

    scopes, position = _scopes(tokens, 2 + count, count)
    by_shape: dict[tuple[int, ...], list[tuple[int, int]]] = defaultdict(list)
    for factor, scope in enumerate(scopes):
        shape = tuple(sizes[variable] for variable in scope)
        entries = tokens.integer(position, f"the size of table {factor}")
        if entries != math.prod(shape):
            raise tokens.error(position, f"table {factor} needs {shown(math.prod(shape))} entries, not {entries}")
        by_shape[shape].append((factor, position + 1))
        position += 1 + entries
        tokens.require(position, f"the end of table {factor}")
    if position < len(tokens):
        raise tokens.error(position, f"found {shown(tokens.word(position))} after the last table")

    fixed = np.full(count, -1)
    fixed[list(observed)] = list(observed.values())
    default, batches = np.zeros(len(scopes)), []
    for shape, members in by_shape.items():
        factors, first = np.array(members).T
        gains = _gains(tokens, first[:, None] + np.arange(math.prod(shape)), logarithmic)
        default[factors] = np.sort(gains, axis=1)[:, gains.shape[1] // 2]  # the majority's value, if there is one
        is_listed = gains != default[factors, None]
        table, entry = np.nonzero(is_listed)
        rows, outcomes = every_row(shape).take(entry, axis=0), _outcomes(gains[is_listed])
        scope_array = np.array([scopes[factor] for factor in factors], np.int64).reshape(len(factors), len(shape))
        batch = Tables(factors, scope_array, table, rows, outcomes)
        batches.append(_under_evidence(batch, fixed) if observed else batch)
    labels = Labels(domains={variable: [value] for variable, value in observed.items()})
    constraints = assemble(np.where(fixed < 0, sizes, 1), _outcomes(default), batches)
    return Problem(*constraints, sense="min", labels=labels)


def _under_evidence(batch: Tables, fixed: Int64s) -> Tables:
    seen, (gain, forbidden) = fixed[batch.scopes][batch.table], batch.outcomes
    kept = ((seen < 0) | (seen == batch.rows)).all(axis=1)
    rows = np.where(seen < 0, batch.rows, 0)[kept]
    return batch._replace(table=batch.table[kept], rows=rows, outcomes=Outcomes(gain[kept], forbidden[kept]))


def _scopes(tokens: Tokens, position: int, variables: int) -> tuple[list[list[int]], int]:
    scopes = []
    factors = tokens.integer(position, "the number of tables")
    position += 1
    for factor in range(factors):
        arity = tokens.integer(position, f"the arity of table {factor}")
        scope = [tokens.integer(position + 1 + column, "a variable") for column in range(arity)]
        if scope and max(scope) >= variables:
            raise tokens.error(position, f"variable {max(scope)} is outside 0..{variables - 1}")
        if len(set(scope)) < arity:
            raise tokens.error(position, "a variable stands twice in this scope")
        scopes.append(scope)
        position += 1 + arity
    return scopes, position


def _gains(tokens: Tokens, indices: Int64s, logarithmic: bool) -> Float64s:
    """The logarithm of each entry."""
    flat = indices.ravel()
    entries = tokens.reals(flat, "a table entry")
    if logarithmic:
        tokens.refuse((np.abs(entries) > MAX_WEIGHT) & (entries != -np.inf), flat, "the entry {} is too large")
        return entries.reshape(indices.shape)
    tokens.refuse(entries < 0, flat, "the entry {} is negative; for a file of logarithms use --format lg")
    tokens.refuse(np.isinf(entries), flat, "the entry {} is too large")
    with np.errstate(divide="ignore"):
        gains = np.log(np.abs(entries))
    for place in np.flatnonzero((entries < 1e-300) & ~tokens.is_integer[flat]):  # 1e-400 is small, not forbidden
        try:
            gains[place] = _exact_logarithm(tokens.word(flat[place]))
        except ArithmeticError:
            raise tokens.error(flat[place], "this entry is negative, or its exponent is too large") from None
    return gains.reshape(indices.shape)


@functools.lru_cache
def _exact_logarithm(word: str) -> float:
    return float(Decimal(word).ln())


def _outcomes(gains: Float64s) -> Outcomes:
    forbidden = np.isinf(gains)
    return Outcomes(np.where(forbidden, 0.0, gains), forbidden)


def _evidence(text: Text, sizes: list[int]) -> dict[int, int]:
    tokens = Tokens(without_remarks(text))
    position = 0
    if len(tokens) % 2 == 0 or len(tokens) != 1 + 2 * tokens.integer(0, "the number of observed variables"):
        if tokens.integer(0, "the number of observed variables") != 1:  # the 2010 form counts its samples first
            raise tokens.error(0, "expected one sample: a count, then that many pairs of a variable and its value")
        position = 1
    count = tokens.integer(position, "the number of observed variables")
    if len(tokens) != position + 1 + 2 * count:
        raise tokens.error(position, f"expected {count} pairs of a variable and its value")
    observed: dict[int, int] = {}
    for at in range(position + 1, len(tokens), 2):
        variable, value = tokens.integer(at, "a variable"), tokens.integer(at + 1, "a value")
        if variable >= len(sizes) or value >= sizes[variable]:
            raise tokens.error(at, f"the problem has no variable {variable} with a value {value}")
        if observed.setdefault(variable, value) != value:
            raise tokens.error(at, f"variable {variable} is observed with two values")
    return observed
