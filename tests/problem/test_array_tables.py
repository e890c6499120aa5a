"""Tables from arrays, and many variables at once."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import WEIGHTS, Plain, same_score

import gpukcsp
from gpukcsp import InputError


def builder_of(sizes, sense="min"):
    builder = gpukcsp.ProblemBuilder(sense)
    for variable, size in enumerate(sizes):
        builder.add_variable(variable, size)
    return builder


@given(st.data(), st.sampled_from(["max", "min"]), st.sampled_from(list(WEIGHTS)))
def test_arrays_score_as_their_entries_say_however_they_are_added(data, sense, weights):
    sizes, sign = [2, 3, 2, 3, 1], 1 if sense == "max" else -1
    builder, tables = builder_of(sizes, sense), []
    for way in data.draw(st.lists(st.sampled_from(["one", "listed", "shared", "each"]), max_size=5)):
        shape = data.draw(st.lists(st.sampled_from([1, 2, 3]), min_size=way != "one", max_size=3))
        scope = st.tuples(*(st.sampled_from([u for u in range(5) if sizes[u] == size]) for size in shape))
        scopes = data.draw(st.lists(scope, min_size=1, max_size=1 if way in ("one", "listed") else 3))
        rows = list(np.ndindex(*shape))
        entries = st.fixed_dictionaries(dict.fromkeys(rows, st.one_of(WEIGHTS[weights], st.just(1), st.none())))
        gains = [data.draw(entries) for _ in scopes] if way == "each" else [data.draw(entries)] * len(scopes)
        scores = [[-sign * math.inf if gain is None else sign * gain for gain in map(it.get, rows)] for it in gains]
        arrays = np.array(scores, object).reshape(len(scopes), *shape)
        if way == "one":
            builder.add_scores(scopes[0], arrays[0, ...])
        elif way == "listed":
            builder.add_scores(scopes[0], dict(zip(rows, scores[0], strict=True)))
        else:
            builder.add_score_tables(scopes, (arrays if way == "each" else arrays[0]).tolist())
        tables += [(scope, own, 0) for scope, own in zip(scopes, gains, strict=True)]
    plain, problem = Plain(sizes, tables, sense), builder.build()
    assert problem.constraint_count == len(tables)
    for values in plain.assignments():
        assert same_score(problem.score(values), plain.score(values))


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        lambda it: it.astype(np.uint8),
        lambda it: it.astype(">f4"),
        lambda it: torch.tensor(it, dtype=torch.bfloat16, requires_grad=True),
        lambda it: torch.tensor(it).to_sparse(),
        lambda it: list(it),
        np.ndarray.tolist,
    ],
)
def test_any_kind_of_array_is_taken_by_value_indices(convert):
    builder, table = gpukcsp.ProblemBuilder("min"), np.array([[0, 200, 3], [4, 0, 6]])
    builder.add_variable("p", ["b", "a"])
    builder.add_variable("q", [7, 8, 9])
    builder.add_scores(["p", "q"], convert(table))
    expected, table[0, 1] = table.copy(), -1  # a later change must not reach the builder
    problem = builder.build()
    assert [problem.score({"p": p, "q": q}).objective for p in "ba" for q in (7, 8, 9)] == expected.ravel().tolist()


def test_pairs_of_rows_and_scores_are_not_taken_for_an_array():
    for pairs in ([((0, 1), 5), ((1, 0), None)], np.array([((0, 1), 5), ((1, 0), None)], object)):
        builder = builder_of([2, 2])
        builder.add_scores([0, 1], pairs, default=2)
        assert list(map(builder.build().score, [[0, 0], [0, 1], [1, 0]])) == [(2, 0), (5, 0), (0, 1)]


def test_floats_and_truth_values_are_taken_exactly():
    builder = builder_of([2], "max")
    builder.add_scores([0], np.array([True, False]))
    builder.add_scores([0], np.array([0.1, -np.inf], np.float32))
    assert builder.build().score([0]) == (float(1 + Fraction(float(np.float32(0.1)))), 0)
    assert builder.build().score([1]) == (0, 1)


def test_a_potts_model_lists_only_the_diagonal_and_its_tables_share_a_name():
    builder, pixels = gpukcsp.ProblemBuilder("min"), list(itertools.product(range(2), range(3)))
    builder.add_variables(iter(pixels), iter("rgby"))
    builder.add_score_tables(itertools.pairwise(pixels), 1 - np.eye(4), name="smooth")
    builder.add_score_tables([], np.eye(4))
    problem = builder.build()
    assert (problem.names, len(problem.clauses)) == (pixels, 5 * 4)
    broken = problem.violated(dict(zip(pixels, "rrgggb", strict=True)))
    assert [(row["index"], row["name"], row["lost"]) for row in broken] == [(1, "smooth", 1), (4, "smooth", 1)]


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_names_and_scopes_may_be_arrays(convert):
    builder = gpukcsp.ProblemBuilder()
    builder.add_variables(convert([5, 3, 4]), 2)
    builder.add_score_tables(convert([[3, 4], [4, 5]]), convert([[[0, 1], [2, 3]], [[0, 10], [20, 30]]]))
    assert list(map(type, builder.build().names)) == [int] * 3
    assert builder.build().score({3: 0, 4: 1, 5: 0}).objective == 21


@pytest.mark.parametrize(
    ("add", "cause"),
    [
        (lambda it: it.add_scores([0, 1], np.zeros((3, 2))), r"on \[0, 1\] must have the shape \[2, 3\], not \[3, 2\]"),
        (lambda it: it.add_scores([0], np.zeros((1, 2))), "must have the shape"),
        (lambda it: it.add_scores([0], np.array([1, np.nan])), "finite number"),
        (lambda it: it.add_scores([0], np.array([1, -np.inf])), "finite number"),
        (lambda it: it.add_scores([0], torch.ones(2, dtype=torch.complex64)), "real numbers"),
        (lambda it: it.add_scores([0], np.ma.array([1, 2], mask=[0, 1])), "mask"),
        (lambda it: it.add_scores([0, 1], [[1, 2, 3], [4, 5]]), "differ in length"),
        (lambda it: it.add_score_tables([[0], [1]], np.zeros(2)), r"on \[1\] must have the shape \[3\]"),
        (lambda it: it.add_score_tables([[0], [0]], np.zeros((3, 2))), "3 tables for 2 scopes"),
        (lambda it: it.add_score_tables([[0], [0, 1]], np.zeros(2)), "one length"),
        (lambda it: it.add_score_tables([[0], [7]], np.zeros(2)), "unknown variable 7"),
        (lambda it: it.add_score_tables([0, 1], np.zeros(2)), "a scope must be a list"),
        (lambda it: it.add_score_tables([[0]], {(0,): 1}), "array of real numbers"),
        (lambda it: it.add_variables(["a", "b", "a"], 2), "'a' is already used"),
        (lambda it: it.add_variables("ab", 2), "must be a list"),
        (lambda it: it.add_variables(["a", "b"], []), "is empty"),
    ],
)
def test_what_is_refused_leaves_the_builder_as_it_was(add, cause):
    builder = builder_of([2, 3])
    with pytest.raises(InputError, match=cause):
        add(builder)
    assert (builder.build().variable_count, builder.build().constraint_count) == (2, 0)
