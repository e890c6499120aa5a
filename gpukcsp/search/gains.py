"""What the values of a variable gain in one assignment, worked out afresh from the terms."""

from numba import uint64

from gpukcsp.layouts.terms import Terms
from gpukcsp.runtime.arrays import Int32s, Int64s
from gpukcsp.runtime.compiled.jit import inlined, kernel


@inlined
def rest_holds(term: int, terms: Terms, values: Int32s) -> bool:
    conjunctions = terms.conjunctions
    for at in range(conjunctions.rest_start[term], conjunctions.rest_start[term] + conjunctions.rest_length[term]):
        literal = conjunctions.rests[uint64(at)]
        variable = terms.variable_of[literal]
        if terms.first[variable] + values[variable] != literal:
            return False
    return True


@kernel
def all_gains(terms: Terms, values: Int32s, soft: Int64s, hard: Int64s) -> None:
    """For each literal: the worth of the clauses that would hold with it, if nothing else changed."""
    conjunctions, tables = terms.conjunctions, terms.tables
    for u in range(len(values)):
        base, size = terms.first[u], terms.first[u + 1] - terms.first[u]
        for literal in range(base, base + size):
            soft[literal], hard[literal] = terms.unary.soft[literal], terms.unary.hard[literal]
            for term in range(conjunctions.first_term[literal], conjunctions.first_term[literal + 1]):
                if rest_holds(term, terms, values):
                    soft[literal] += conjunctions.worth.soft[term]
                    hard[literal] += conjunctions.worth.hard[term]
        for table in range(tables.first_table[u], tables.first_table[u + 1]):
            row = tables.start[table] + values[tables.partner[table]] * size
            sums = hard if tables.is_hard[table] else soft
            for value in range(size):
                sums[base + value] += tables.entries[row + value]
