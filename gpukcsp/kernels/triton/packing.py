"""The greedy passes of a Packing on a GPU. Planes are seen as int32 [blocks, rows, 16].

A thread takes one word of 32 samples through all the clauses, and no other thread touches that word of any plane. So
there is no barrier.
"""

import triton
import triton.language as tl

from gpukcsp.kernels.triton.planes import BLOCK_WORDS, first_words


@triton.jit
def _row(words: tl.tensor, rows: tl.tensor, entry: tl.tensor) -> tl.tensor:
    """The same words of the row that `rows` names at this entry."""
    return words + tl.load(rows + entry).to(tl.int64) * BLOCK_WORDS


@triton.jit(
    do_not_specialize=["blocks", "variable_count", "literal_count", "coin_count", "side", "first_clause", "end_clause"]
)
def pack_clauses(
    drawn: tl.tensor,
    planes: tl.tensor,  # all 0 before the first pass
    free: tl.tensor,  # a row for each variable, all 1 before the first pass
    blocks: tl.tensor,
    variable_count: tl.tensor,
    literal_count: tl.tensor,
    coin_count: tl.tensor,
    start: tl.tensor,
    literals: tl.tensor,
    owners: tl.tensor,  # the variables of those literals
    side: tl.tensor,  # of the coin: 0 in the first pass, and 1 in the second
    first_clause: tl.tensor,
    end_clause: tl.tensor,
    WORDS: tl.constexpr,
    LITERALS: tl.constexpr,
) -> None:
    """A clause is read LITERALS at a time, so that their loads overlap, and left once no sample agrees with it."""
    word = tl.program_id(0).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    inside = word // BLOCK_WORDS < blocks
    drawn_words = first_words(drawn, literal_count + 2 * coin_count, word)
    taken_words, free_words = first_words(planes, literal_count, word), first_words(free, variable_count, word)
    for clause in range(first_clause, end_clause):
        coin_row = literal_count.to(tl.int64) + 2 * (clause & (coin_count - 1)) + side
        takes = tl.load(drawn_words + coin_row * BLOCK_WORDS, inside, 0)
        begin, end = tl.load(start + clause), tl.load(start + clause + 1)
        at, any_agree = begin, tl.max((takes != 0).to(tl.int32))
        while (at < end) & (any_agree != 0):
            for step in tl.static_range(LITERALS):
                entry = tl.minimum(at + step, end - 1)
                has_value = tl.load(_row(taken_words, literals, entry), inside, 0)
                takes &= has_value | tl.load(_row(free_words, owners, entry), inside, 0)
            at, any_agree = at + LITERALS, tl.max((takes != 0).to(tl.int32))
        if any_agree != 0:
            for taken_entry in range(begin, end):
                value, is_free = _row(taken_words, literals, taken_entry), _row(free_words, owners, taken_entry)
                tl.store(value, tl.load(value, inside, 0) | takes, inside)
                tl.store(is_free, tl.load(is_free, inside, 0) & ~takes, inside)


@triton.jit(do_not_specialize=["blocks", "variable_count", "literal_count", "coin_count"])
def fill_free_variables(
    drawn: tl.tensor,
    planes: tl.tensor,
    free: tl.tensor,
    blocks: tl.tensor,
    variable_count: tl.tensor,
    literal_count: tl.tensor,
    coin_count: tl.tensor,
    first: tl.tensor,
    WORDS: tl.constexpr,
) -> None:
    """Give each variable that no clause has set its drawn value. A program takes its share of the variables."""
    word = tl.program_id(0).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    inside = word // BLOCK_WORDS < blocks
    drawn_words = first_words(drawn, literal_count + 2 * coin_count, word)
    taken_words, free_words = first_words(planes, literal_count, word), first_words(free, variable_count, word)
    for u in range(tl.program_id(1), variable_count, tl.num_programs(1)):
        still_free = tl.load(free_words + u * tl.full((), BLOCK_WORDS, tl.int64), inside, 0)
        for literal in range(tl.load(first + u), tl.load(first + u + 1)):
            filled = tl.load(drawn_words + literal * BLOCK_WORDS, inside, 0) & still_free
            own = taken_words + literal * BLOCK_WORDS
            tl.store(own, tl.load(own, inside, 0) | filled, inside)
