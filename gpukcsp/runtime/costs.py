"""Shares of time, sizes and unit costs: every number that decides how much work is done, with its reason.

Seconds are those of a model, fitted on two cores. With no deadline they take the clock's place, so changing one changes
seeded results. Numbers that tune a method, such as a temperature or a tolerance, stay beside that method.
"""

import math

# The time limit

DEFAULT_SECONDS = 10.0  # of a solve that is given neither a time limit nor a number of samples
POLL_SECONDS = 0.05  # between calls of a callback
GRACE_SECONDS = 0.5  # for a stage that overruns, before it is left behind


def worker_patience_seconds(seconds_left: float) -> float:
    """How long to wait for another worker before taking it for dead."""
    return 1800 if seconds_left == math.inf else 60 + 2 * seconds_left


# The stages. A share is of the time that is left when the stage begins.

RELAX_SHARE_BEFORE_POLISH = 0.25  # with polish to follow, the relaxation pays mainly by its bound
RELAX_SHARE_WITHOUT_POLISH = 0.75
RELAX_SHARE_OF_ESTIMATE = 0.5
SCHEME_SHARE = 0.3  # for a scheme that solves a relaxation of its own
ROUND_SHARE = 0.03  # before polish, which gains more from the time
MOST_ROUND_SHARES = 5  # it gets that much again each time that its samples have told
ROUND_SHARE_FOR_GIVEN_SAMPLES = 0.8  # where the user or the paper's theorem has set their number
COUNT_SHARE_BEFORE_RARE = 0.3
TOP_SHARE_BEFORE_POLISH = 0.2  # for scoring many roundings, most of which polish will displace
NEIGHBOURS_SHARE = 0.05  # kept back from polish, to fill `top` with the neighbours of its best
ENUMERATION_SHARE = 0.15  # kept back as well where hard constraints may cut the best off from its neighbours
UNTIMED_ENUMERATION_SECONDS = 5.0  # at most, while `top` lacks feasible answers
LEAST_IMPROVING_SECONDS = 0.2  # once it has them, better ones are sought for this long, or as long as they took
FINDING_NEIGHBOURS_SHARE = 0.5  # the rest is for scoring them

# With no deadline, a relaxation's work is in proportion to its thoroughness.
THOROUGHNESS_BEFORE_POLISH = 0.4
THOROUGHNESS_WITHOUT_POLISH = 1
THOROUGHNESS_OF_ESTIMATE = 3  # the guarantees depend on the vectors
THOROUGHNESS_OF_RELAX = 10  # it is solved once and saved


def untimed_relaxation_seconds(useful_seconds: float, thoroughness: float) -> float:
    return min(60.0, thoroughness * (0.5 + 25 * useful_seconds))


def untimed_polish_seconds(clause_literals: int) -> float:
    """Enough for small problems to be solved, and never more than a default solve."""
    return min(DEFAULT_SECONDS, 0.15 + 5e-5 * clause_literals)


def answer_seconds(literals: int) -> float:
    """To draw and score one answer exactly, on a problem with this many literals in and out of clauses."""
    return 3e-5 + 2e-8 * literals


def top_share(top: int, literals: int, seconds_left: float) -> float:
    """What drawing and scoring `top` answers will take."""
    return min(0.6, (top - 1) * answer_seconds(literals) / max(seconds_left, 1e-9))


# Rounding

SAMPLES_BEFORE_POLISH = 10**6  # under a deadline a fast device draws more, while they gain
BARREN_SAMPLES_FACTOR = 16  # they gain nothing once there are this many times as many as when the best last changed
TELLING_ROUND_GAIN = 0.05  # of the gap, from four times the samples
LEAST_PAIRED_SAMPLES = 2**14  # in a few blocks, samples are too alike
PAIRED_PILOT_FACTOR = 4
BLIND_SAMPLES_BEFORE_POLISH = 2**14  # with no vectors, more would be no better as starts
SAMPLER_SAMPLES = 2**16  # of a dimod sampler that has no time limit
ESTIMATE_SAMPLES = 10**6
ROUND_SECONDS = 0.3  # rounds stop growing here, so that the best scheme is chosen again in time
LOOSE_SHARE = 0.25  # of a round, which goes to whichever worker is free
STARTS = 32  # roundings of each scheme that go on to polish
MARGINAL_STARTS = 2  # its best are nearly the same, and would crowd out the other schemes
NEIGHBOURED_ANSWERS = 1024  # the best of `top`, from which its neighbours are sought
LEADERS_FOR_ROUNDED_KEYS = 16  # exact scores decide among them
UNTIMED_RESTRICTIONS, MOST_RESTRICTIONS = 8, 64  # of the cmm scheme
UNTIMED_RESTRICTION_SECONDS = 2.0
RESTRICTION_SHARE = 0.25
RESTRICTION_PROOF_SHARE = 0.1


ROUNDING_SET_UP_SHARE = 0.3  # of a pass, at most


def rounding_set_up_seconds(clause_literals: int) -> float:
    return 2e-7 * clause_literals


def loose_pieces(round_seconds: float) -> int:
    """For each worker. A piece must be long enough to hide the asking for it."""
    return min(12, int(round_seconds * LOOSE_SHARE / 0.03))


def pilot_samples(wanted: int, paired: bool) -> int:
    """Each scheme's first round."""
    return max(1, min(1024 * (PAIRED_PILOT_FACTOR if paired else 1), wanted // 16))


def next_round_samples(last: int, wanted: int) -> int:
    """Rounds double, up to an eighth of the whole."""
    return min(2 * last, max(wanted // 8, last))


def starts_to_keep(variables: int) -> int:
    """Fewer where they would hold more than 2²⁴ values."""
    return min(STARTS, 1 + 2**24 // (variables + 1))


def exact_scoring_batch(entries: int) -> int:
    """Assignments to score at once, if each needs this many array entries: about a million in all."""
    return 1 + 2**20 // (entries + 64)


TABLE_BATCH_ENTRIES = 2**17  # of the rows that a reader lays out at once


def most_rule_work(arity: int) -> int:
    """Array entries that one rule's tree may work on: about a second's worth, and a little for each variable."""
    return 250_000_000 + 50_000 * arity


RULE_TURN_FACTOR = 10  # one variable's turn may take this many times as much, since it may finish the tree


# Batches of samples

VALUE_ENTRIES = 2**23  # of a batch that is held as values, at 8 bytes each, and not as planes
TORCH_CHUNK_ENTRIES = 2**22  # of an intermediate tensor on the CPU
GPU_CHUNK_FACTOR = 16  # a GPU wants this much more work in each operation
HOST_BATCH_BYTES = 2**29
BUSY_GPU_PROGRAMS = 1024  # enough to fill a large GPU
SINGLE_WEIGHT_OPERATIONS = 3  # for each sample, to add a clause's weight on its own on a GPU


def numba_batch(literals: int, rank: int, clause_literals: int) -> float:
    """Long enough to hide Python, and short enough to share out evenly, to stop on time and to stay in the cache."""
    cycles = literals * (rank + 8) / 32 + clause_literals / 128 + 1
    return min(6e7 / cycles, 8 * 2**23 / (literals + 1), 2**15)


def torch_batch(free_bytes: int, literals: int, rank: int, on_cpu: bool) -> float:
    return min(free_bytes / (80 * (literals + rank + 1)), 2**15 if on_cpu else 2**20)


def triton_batch(free_bytes: int, literals: int, rank: int, clause_literals: int, single_weights: int) -> float:
    """What fits the memory, and takes a fraction of a second."""
    by_memory = free_bytes / (literals / 8 + 4 * rank + 96)
    operations = 2 * literals * (rank + 64) + 4 * clause_literals + SINGLE_WEIGHT_OPERATIONS * single_weights + 1
    return min(by_memory, 2e12 / operations, 2**24)


# Choosing a relaxation

USEFUL_STEPS = 20  # or sweeps; with fewer, neither the vectors nor the bound beat none at all
USEFUL_RANK = 16
FIRST_RANK = 32
ALWAYS_AFFORDABLE_SECONDS = 0.1
GPU_STEP_SECONDS = 4e-3  # for a step's 200 operations and 20 waits, however small the problem; not measured
HOPED_GPU_SPEED_UP = 4  # only ever a reason to try; the device is then timed
SECONDS_PER_PAIR = 6e-7  # to lay out the pairwise program
SECONDS_PER_CLAUSE_ENTRY = 3e-7  # to lay out the paper's
SCS_SHARE = 0.9  # the rest is for repairing and certifying its answer
SCS_ITERATIONS = 5000
OWN_VECTORS_CERTIFICATE_SECONDS = 2.0

# The low-rank solver

PLANNED_STEPS = 250  # the rank is chosen to leave time for this many
WANTED_RANK_PER_LITERAL = 0.3
SHORT_RANK = 2  # a rank is short while its square is below this many times the literals
LEAST_CERTIFICATE_PRODUCTS = 60  # to form the matrix, and for enough Lanczos steps to say anything
KERNEL_WIDTH = 64  # of a clause; past this, LAPACK on each one wins
CLAUSE_CHUNK_ENTRIES = 2**20
SHARED_STEP_SECONDS = 5e-4  # shorter ones are not worth handing to other threads
SHARED_POINT_ENTRIES = 2**17  # nor are smaller points
GROUP_SECONDS = 1e-4  # for each width of clause, in each step
LOW_RANK_CERTIFICATE_SHARE = 0.1  # one on the way may take this much
LOW_RANK_TIGHTENING_SHARE = 0.3


def clause_step_seconds(count: float, width: float, rank: int) -> float:
    """These clauses' part in one evaluation."""
    if width <= KERNEL_WIDTH:
        return count * width * (width * (rank / 60 + width / 120 + 0.2) + rank / 2 + 25) * 4e-10
    return count * (width * rank * (min(width, rank) + 150) + min(width, rank) ** 3) * 3e-11


def step_overhead_seconds(literals: int, rank: int, largest_domain: int) -> float:
    """One step's cost outside the clauses."""
    return 7e-4 + literals * rank * (4e-8 + largest_domain * 5e-10)


def low_rank_reserve_seconds(allowed: float, certificate: float, step: float) -> float:
    """Kept back for the solution in float64, and for the last certificates unless they would take most of the time."""
    return 3 * step + (0 if certificate > 0.6 * allowed else min(0.25 * allowed, 4 * certificate + 0.05 * allowed))


def paper_product_seconds(entries: int) -> float:
    """One product with the matrix of the paper's certificate."""
    return 4e-9 * entries + 5e-5


def paper_certificate_seconds(order: int, product: float) -> float:
    """Forming the matrix costs 20 products."""
    return eigenvalue_seconds(order, product) + 20 * product


def paper_dense_matrix_seconds(order: int, product: float) -> float:
    return product * (20 + order / 8)


# The pairwise solver

SWEEP_SLICE_SECONDS = 0.05  # between looks at the clock
PLANNED_SWEEPS_WITH_PAIRS = 100
PLANNED_SWEEPS = 300  # the first rank must leave time for this many
FIRST_SWEEPS, MOST_SWEEPS = 25, 50_000  # between certificates
TRIAL_SWEEPS = 4  # to time a device
SLOWEST_DEVICE_SWEEP = 0.5  # as a share of the time on the CPU, where a sweep gains more
ENTRIES_PER_HARD_PAIR = 10  # what it costs a sweep
PAIRWISE_CERTIFICATE_SHARE = 0.03
PAIRWISE_TIGHTENING_SHARE = 0.7


def sweep_seconds(entries: float, rows: float, rank: int) -> float:
    """The kernel takes the rank 16 at a time."""
    return (entries * 1.2e-9 + rows * 1.5e-8) * math.ceil(rank / 16) + rows * 4e-8 + 1e-6


def pairwise_product_seconds(entries: int, order: int, centred: bool) -> float:
    return 2e-9 * entries + (4e-8 if centred else 1.5e-8) * order + 5e-5


def pairwise_reserve_seconds(allowed: float, certificate: float) -> float:
    """Kept back for the last certificate."""
    return min(0.4 * allowed, 0.1 * allowed + 6 * certificate)


# Eigenvalues

DENSE_ORDER = 1000  # past this, Lanczos wins
MOST_LANCZOS_STEPS = 20_000
PAPER_TIGHTENING_SOLVES, PAIRWISE_TIGHTENING_SOLVES = 30, 40  # dense ones; with time for fewer it does not pay


def dense_eigenvalue_seconds(order: int) -> float:
    return 2e-4 + 2e-7 * order**2 + 1e-10 * order**3


def dense_eigenvector_seconds(order: int) -> float:
    return 3 * dense_eigenvalue_seconds(order)


def eigenvalue_seconds(order: int, product: float) -> float:
    """For a modestly accurate bound."""
    return dense_eigenvalue_seconds(order) if order <= DENSE_ORDER else 150 * product


def affords_dense_matrix(order: int, product: float, allowed: float) -> bool:
    """Forming it takes a product for each column. A small overrun is better than a loose bound."""
    return order <= DENSE_ORDER and product * order < 4 * allowed + ALWAYS_AFFORDABLE_SECONDS


# Presolve

PRESOLVE_SHARE = 0.06
UNTIMED_PRESOLVE_SECONDS = 1.0
TELLING_PRESOLVE_ROUND = 0.004  # of the literals; after a round that drops fewer, it ends
LEAST_PRESOLVE_GAIN = 0.02  # of the literals; with less, the problem is searched as it stands
LARGEST_PRESOLVE_TABLE = 2**17
MOST_PRESOLVE_ENTRIES = 2**22  # of one round's tables
FIRST_PASS_SHARE = 0.1  # of polish, in which every part gets a first answer
APART_SHARE = 0.95  # of the rest; the whole problem's search has what is left
DOMINANT_PART = 0.8  # of the clauses; a part so large is left to the whole problem's search


def presolve_step_seconds(literals: int) -> float:
    """For a problem with this many literals in and out of clauses."""
    return 1e-3 + 6e-8 * literals


def most_parts(seconds_left: float, literals: int) -> int:
    """Of a problem that falls apart. Each needs a search of its own, and a pass over the whole to lay it out."""
    if presolve_step_seconds(literals) > PRESOLVE_SHARE * seconds_left / 4:
        return 1
    return min(200, int(seconds_left / (0.04 + 2e-7 * literals)))


# Polish. Kernels count their work in ticks.

TICK_SECONDS = 3e-9
STEP_TICKS = 4_000_000  # an engine's turn
CALL_TICKS = 10_000  # the Python around one call of a kernel
STAGE_TICKS = 100_000  # the Python around one launch of a population
UNTIMED_LANES = 2  # fixed, so that the result does not depend on the number of threads
ENGINE_SET_UP_SHARE = 0.05  # a further engine joins only if its tables cost less
LONGEST_BACKTRACKING_TICKS = 20 * STEP_TICKS
LARGEST_REGION = 2048  # variables that one elimination frees
ELIMINATION_ENTRIES = 2**24  # of its tables; pages are only touched when used
MOST_ELIMINATION_EDGES = 5e7
FEWEST_POPULATION_SWEEPS = 400  # in the whole search; with time for fewer, one walker does better
AMPLE_POPULATION_SWEEPS = 10_000  # with time for fewer, it gets less of the time
MOST_POPULATION_VALUES = 8  # on average; with more, few visits move, and a walker that keeps its gains is faster
WALK_SLICE_SECONDS = 0.015  # the SAT solver's turn as an engine
LEAST_PROPAGATION_SECONDS = 1.5  # of the search; a shorter one is not worth a child process
LONGEST_FUSED_CLAUSE = 16  # on average; a move reads the whole of each of its clauses
LEAST_TABLE_ROWS = 32  # a pair of variables with fewer clauses keeps them as they are
MOST_TABLE_ENTRIES_PER_ROW = 12


def lane_round_seconds(rounds: int) -> float:
    """Lanes trade their best after this long: soon at first, when an easy problem may be done."""
    return min(0.1, 0.005 * rounds)


def engine_set_up_seconds(clause_literals: int) -> float:
    return 100 * TICK_SECONDS * clause_literals


def walker_set_up_ticks(long_literals: int, pair_literals: int, literals: int) -> int:
    return 20_000 + 5 * long_literals + pair_literals + 10 * literals


def sweep_ticks(literals: int) -> int:
    return 4 * literals + 100


def spins_are_dense(variables: int, couplings: int) -> bool:
    """Whether to keep a row for each spin, and not a list."""
    return variables >= 128 and 8 * couplings >= variables**2


def spin_block_ticks(variables: int, couplings: int, field_bytes: int) -> int:
    """One sweep of 64 walkers. In a dense problem about one visit in ten ends in a flip."""
    if spins_are_dense(variables, couplings):
        return variables * (50 + variables * field_bytes // 40)
    return 4 + (5 * variables + couplings) * field_bytes // 3


def walk_seconds(steps: int, passed_literals: int) -> float:
    """The Python around a SAT solver."""
    return 2e-5 * steps + 8e-8 * passed_literals


def fusing_ticks(couplings: int) -> int:
    """To make the blocks, and lay them out."""
    return 600_000 + 15 * couplings


def largest_pool(variables: int) -> int:
    return min(1024, 2**24 // variables)


def device_sweep_ticks(steps: float) -> int:
    """On a GPU, whose blocks all run at once. Each step waits for the cache; this is not measured."""
    return int(100 + 150 * steps)


def device_blocks(processors: int, free_bytes: int, block_bytes: int, block_sweeps: float) -> int:
    """Enough to keep a GPU busy, and more in a long run, within a third of the memory. Copying doubles the need."""
    wanted = processors * (2 if block_sweeps < 20_000 else 4)
    blocks = max(1, min(wanted, free_bytes // (6 * block_bytes + 1)))
    return blocks if blocks < 16 else blocks // 16 * 16


def population_blocks(block_sweeps: float, variables: int) -> int:
    """A power of two, for a run that has time to sweep one block this often."""
    return 2 ** int(math.log2(min(64, max(1, block_sweeps / (2000 + 25 * variables)))))


def dense_groups(group_sweeps: float, variables: int) -> int:
    return 2 ** int(math.log2(max(1, group_sweeps / (500 + variables))))


def term_block_ticks(literals: int, runs: int, rest_literals: int, table_vectors: int) -> int:
    return 4 + 9 * literals + 2 * runs + rest_literals // 2 + 40 * table_vectors


def weighting_set_up_ticks(nogood_literals: int, literals: int) -> int:
    return 50_000 + 12 * nogood_literals + 10 * literals


def most_nogood_literals(clause_literals: int) -> int:
    """Past this, the problem is much larger as nogoods than as it stands."""
    return 50_000 + 3 * clause_literals


def descent_ticks(clauses: int, variables: int) -> float:
    """Of backtracking, from the root to a leaf."""
    return 10 * clauses + variables**2 / 4


def enumeration_ticks(clauses: int, variables: int, failures: int) -> int:
    """For one search among the answers for `top`: a few descents at first, and twice as many after each failure."""
    first = STEP_TICKS / 40 + 8 * descent_ticks(clauses, variables)
    return int(min(first * 2 ** min(failures, 20), LONGEST_BACKTRACKING_TICKS))


def backtracking_set_up_ticks(constraints: int, literals: int) -> int:
    return 15_000 + constraints + literals


# Proving

LONGEST_DENSE_SCOPE = 12
PROVING_DELAY_SECONDS = 0.1  # of polish, in which an easy problem is done without a child process
UNTIMED_SATISFYING_SECONDS = 5.0
REFUTING_SHARE = 0.3  # of the time spent looking for a feasible answer, for the linear program to refute one
PROVING_SHARE_WITHOUT_POLISH = 0.6
NEEDLESS_SDP_GAP = 0.02  # of what the decoded assignment loses or gains: from here on, only a quick SDP is solved
NEEDLESS_SDP_DOMAIN = 12  # the same for tables on pairs with more values than this, on average
PRUNED_SHARE = 0.6  # of the open literals; with no more left, polish starts again on those
PROVING_SLICE_SECONDS = 0.05  # a prover's turn
LONGEST_STEP_SHARE = 0.5  # of all the provers' time; a child that takes longer to report is given up
SIMPLEX_SLICE_SECONDS = 0.2  # longer, since HiGHS factorises afresh for each
CORE_SLICE_CONFLICTS = 2000
ASSUMPTION_SECONDS = 5e-8  # for each of RC2's, around each call of its SAT solver
AT_MOST_ONE_GROUP = 2048  # soft clauses among which RC2 seeks at-most-ones at once, in quadratic time
SATISFYING_SLICE_CONFLICTS = 30_000  # CaDiCaL begins its schedule afresh in each
HOPEFUL_SLICES = 3
CHILD_SECONDS = 0.25  # to start one
SOFT_SWEEP_FACTOR = 2  # against a sharp one
CLIQUE_VISIT_SECONDS = 1e-7
CORE_SECONDS = 0.01  # hoped for
BUCKETS_SET_UP_SHARE = 0.15
COOLING_SHARE = 0.4  # of the provers' time, for one cooling of soft messages
TELLING_SHARE = 0.004  # of the gap
PROVER_HORIZON = 2  # times what a prover has had so far
LINEAR_TRIAL_SECONDS, BUCKETS_TRIAL_SECONDS, CORES_TRIAL_SECONDS = 0.8, 0.4, 0.6
LARGEST_RESIDUE = 2**12  # a sparse table that would be larger is left out of the mini-buckets
FIRST_BUCKET_TABLE, BUCKET_TABLE_GROWTH, LARGEST_BUCKET_TABLE = 2**13, 8, 2**22
MOST_DECODED_ENTRIES = 2**25  # of messages that are kept for decoding


def dense_entries_per_row(arity: int) -> int:
    """A table is dense if it is at most this many times as large as its rows. Dense pairs are the quickest to pass."""
    return 64 if arity == 2 else 16


def message_pass_seconds(dense_entries: int, listed_entries: int, nogood_values: int, edges: int) -> float:
    each_edge = 1.2e-7 if edges < 10**5 else 4e-7  # once they outgrow the cache
    return 1e-9 * dense_entries + 6e-9 * listed_entries + 6e-9 * nogood_values + each_edge * edges + 2e-6


def first_round_seconds(seconds_left: float, thoroughness: float) -> float:
    """Of message passing, for beliefs and a start."""
    return thoroughness * 0.5 if seconds_left == math.inf else min(thoroughness, 1) * 0.1 * seconds_left


def proving_seconds(seconds_left: float, threads: int, clause_literals: int) -> float:
    """The provers take at most one thread, and at most this share of all the threads' time."""
    return untimed_polish_seconds(clause_literals) if seconds_left == math.inf else min(1, 0.3 * threads) * seconds_left


def network_seconds(clause_literals: int) -> float:
    return 1e-3 + 1e-7 * clause_literals


def first_shift_seconds(clause_literals: int, constraints: int) -> float:
    """For the network, a sweep and a survey."""
    return network_seconds(clause_literals) + 6e-6 * constraints


def check_seconds(entries: int) -> float:
    return 3e-4 + 1e-8 * entries


def survey_seconds(pass_seconds: float) -> float:
    """To find a shift's regrets, decode it and score that."""
    return 5e-4 + 4 * pass_seconds


def simplex_step_seconds(rows: int, entries: int) -> float:
    return 1e-5 + 3e-8 * rows + 2e-9 * entries


def linear_program_seconds(entries: int) -> float:
    """The least in which it could be of use."""
    return CHILD_SECONDS + 2e-5 * entries


def encoding_seconds(entries: int) -> float:
    return 1e-6 * entries


def sat_seconds(calls: int, conflicts: int, propagations: int) -> float:
    return 1e-4 * calls + 2e-5 * conflicts + 1e-7 * propagations


def bucket_orders(variables: int) -> int:
    """How many to try. One takes time in the square of the variables."""
    return max(1, min(32, int(3e7 / (variables + 1) ** 2)))


def buckets_set_up_seconds(variables: int, tables: int) -> float:
    return 2e-9 * variables**2 * bucket_orders(variables) + 3e-5 * tables


def bucket_seconds(calls: int, entries: int) -> float:
    return 2e-5 * calls + 1.5e-9 * entries


# Memory, in bytes at the peak of each step

LIBRARY_BYTES = 4e8
CHILD_BYTES = 6e7  # of a child process that has loaded NumPy and a solver
BYTES_PER_CHARACTER = 14  # of a file that is read
BYTES_PER_ROW = 300  # of an edge list
BYTES_PER_NAME = 400  # of an XCSP3 variable
BYTES_PER_WORD = 100  # of a list of XCSP3 values
BYTES_PER_BUILT_LITERAL = 60  # of clauses that are being written out
BYTES_PER_RULE = 400  # of its scope, its default and its name, as Python objects
BYTES_PER_RULE_BRANCH = 60  # of its decision tree
BYTES_PER_RULE_VALUE = 24  # of a term at a branch: in this turn, in the one before, and a copy
BYTES_PER_RULE_ENTRY = 20  # of a table whose rows may leave variables untested
BYTES_PER_PROGRAM_ENTRY = 50  # of the clauses' blocks in the paper's program
BYTES_PER_LOW_RANK_ENTRY = 220  # of the point: its copies, gradients and the history
BYTES_PER_PAIRWISE_ENTRY = 60
BYTES_PER_NETWORK_ENTRY = 120  # of the clauses, for the provers
BYTES_PER_DENSE_COST = 40
BYTES_PER_BUCKET_ENTRY = 256  # the parts of one bucket, and the messages that wait
BYTES_PER_TERM = 90
BYTES_PER_PAIR = 200
BYTES_PER_SCS_ENTRY = 1500  # of the semidefinite blocks: cvxpy's model and SCS's factorisation


def domain_bytes(variables: int, literals: int) -> int:
    return 100 * variables + 40 * literals


def solve_bytes(clause_literals: int, literals: int) -> float:
    """The problem, the scoring circuit and the search tables, without a relaxation."""
    return LIBRARY_BYTES + 130 * clause_literals + 300 * literals
