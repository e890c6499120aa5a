"""The cases that a constraint's clauses leave out.

A constraint's clauses are sorted, and any two first differ at the same variable. They are therefore the leaves of a
trie whose nodes each test one variable, and the missing branches of that trie are their complement.
"""

from typing import NamedTuple

import numpy as np

from gpukcsp.problem.clauses import Clauses
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import (
    Bools,
    Int32s,
    Int64s,
    owners_of,
    positions_in,
    ranges,
    reduce_rows,
    stable_order,
    starts_of,
)
from gpukcsp.runtime.limits import require_memory


class Trie(NamedTuple):
    clause: Int32s  # per node: a clause that passes through it
    depth: Int64s  # per node
    variable: Int32s  # per node
    missing: Int64s  # per node: how many of its variable's values have no branch
    branch_node: Int64s
    branch_literal: Int32s


def build_trie(clauses: Clauses, sizes: Int64s, variable_of: Int32s) -> Trie:
    owner, depth = clauses.owners(), positions_in(clauses.lengths)
    follows = np.diff(clauses.constraint, prepend=-1) == 0
    same_place_before = np.minimum(clauses.start[owner - 1] + depth, max(len(depth) - 1, 0))
    differs = clauses.literals != clauses.literals[same_place_before]
    shared = reduce_rows(np.minimum, np.where(differs, depth, clauses.longest), clauses.start, 0)
    shared = np.where(follows, shared, -1)[owner]

    branches = np.flatnonzero(depth >= shared)
    branches = branches[stable_order(depth[branches])]  # the branches of a node are now adjacent
    opens_node = depth[branches] > shared[branches]
    node = np.cumsum(opens_node) - 1
    first = branches[opens_node]
    variable = variable_of[clauses.literals[first]]
    missing = sizes[variable] - np.bincount(node, minlength=len(first))
    return Trie(owner[first], depth[first], variable, missing, node, clauses.literals[branches])


def covers_everything(clauses: Clauses, sizes: Int64s, variable_of: Int32s, constraints: int) -> Bools:
    """For each constraint, whether one of its clauses holds under every assignment."""
    share = clauses.reduce(np.multiply, 1.0 / sizes[variable_of])
    covered = np.bincount(clauses.constraint, share, constraints) > 1 - 1e-6
    # Floating point only picks the candidates; the trie decides.
    candidates = clauses.take(np.flatnonzero(covered[clauses.constraint]))
    trie = build_trie(candidates, sizes, variable_of)
    covered[candidates.constraint[trie.clause[trie.missing > 0]]] = False
    return covered


def complement(clauses: Clauses, sizes: Int64s, variable_of: Int32s, most_literals: float = np.inf) -> Clauses | None:
    """Disjoint conjunctions for all that each constraint's clauses leave out, or None if they would be too long."""
    trie = build_trie(clauses, sizes, variable_of)
    literal_count = float(trie.missing @ (trie.depth + 1.0))
    if literal_count > most_literals:
        return None
    require_memory(
        costs.BYTES_PER_BUILT_LITERAL * literal_count,
        "writing the constraints as positive conjunctions",
        "use --sdp none",
    )
    widths = sizes[trie.variable]
    first_literal = starts_of(sizes)[trie.variable]
    absent = np.ones(widths.sum(), bool)
    absent[(starts_of(widths)[:-1] - first_literal)[trie.branch_node] + trie.branch_literal] = False
    node, last_literal = owners_of(widths)[absent], ranges(first_literal, widths)[absent]

    lengths = trie.depth[node] + 1
    start = starts_of(lengths)
    literals = clauses.literals[ranges(clauses.start[trie.clause[node]], lengths)]
    literals[start[1:] - 1] = last_literal
    return Clauses(start, literals, clauses.constraint[trie.clause[node]])
