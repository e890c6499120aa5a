"""Problems from arrays, from the builder and from the generator."""

import itertools

import numpy as np
import pytest
import torch
from texts import read

import gpukcsp
from gpukcsp import InputError, Problem, ProblemBuilder


def test_from_clauses_takes_arrays_tensors_and_ragged_rows():
    dense = Problem.from_clauses(
        torch.tensor([2, 3]), np.array([[0, 1], [1, 1], [0, 0]]), [[1, 2], [0, 0], [0, 1]], [5, 2, 9]
    )
    assert [dense.score(values).objective for values in ([1, 2], [0, 0], [0, 1])] == [5, 2, 0]
    ragged = Problem.from_clauses([2, 3], [[0], [0, 1], []], [[1], [1, 2], []], [2**70, 1, 3])
    assert ragged.score([1, 2]).objective == 2**70 + 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([2], [[1]], [[0]]), "variable 1 is outside"),
        (([2], [[0]], [[2]]), "value 2 is outside"),
        (([2], [[0]], [[-1]]), "value -1 is outside"),
        (([0], [[0]], [[0]]), "at least 1"),
        (([2], [[0]], [[0, 1]]), "same shape"),
        (([2], [[0]], [[0.5]]), "integers"),
        (([2], [[0]], [[0]], [float("nan")]), "finite"),
        (([2], [[0]], [[0]], np.array([np.inf])), "finite"),
        (([2], [[0]], [[0]], [1, 2]), "1 weights"),
        (([10**11], [[0]], [[0]]), "limit"),
    ],
)
def test_from_clauses_refuses_bad_arrays(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Problem.from_clauses(*arguments)


def test_builder_keeps_names_and_values_as_given():
    builder = ProblemBuilder()
    builder.add_variable(("cell", 1), range(1, 10))
    builder.add_variable(np.int64(7), {-3, 0, 7})
    builder.add_variable("pair", [(0, 1), (1, 0)])
    builder.add_predicate([("cell", 1), 7], lambda a, b: a + b == 6, weight=3)
    builder.add_clause({7: np.int32(-3), "pair": (1, 0)})
    result = gpukcsp.solve(builder.build(), samples=500, seed=1, sdp="none")
    assert result.assignment == {("cell", 1): 9, 7: -3, "pair": (1, 0)}
    assert result.objective == 4


def test_min_sense_counts_the_weight_of_violated_constraints():
    builder = ProblemBuilder("min")
    builder.add_variable("x", 3)
    builder.add_table(["x"], allowed=[[0], [1]], weight=5)
    builder.add_clause({"x": 2}, weight=2)
    builder.add_table(["x"], forbidden=[[1]], hard=True)
    assert [tuple(builder.build().score([x])) for x in range(3)] == [(2, 0), (2, 1), (5, 0)]


def test_builder_errors_name_the_fix():
    builder = ProblemBuilder()
    for name in ["room", *range(40)]:
        builder.add_variable(name, 9)
    with pytest.raises(InputError, match="did you mean 'room'"):
        builder.add_clause({"rooms": 0})
    with pytest.raises(InputError, match="outside the domain"):
        builder.add_clause({"room": 9})
    with pytest.raises(InputError, match="rows, and the limit is"):
        builder.add_predicate(range(40), lambda *values: True)
    with pytest.raises(InputError, match="already used"):
        builder.add_variable("room", 2)
    assert builder.build().constraint_count == 0


def test_planted_clauses_hold_and_scopes_have_distinct_variables():
    problem, hidden = gpukcsp.generate(9, 5, 8, 200, planted=0.25, seed=3)
    assert problem.score(hidden).objective == 50
    assert (problem.clauses.lengths == 8).all()
    assert problem.fingerprint == gpukcsp.generate(9, 5, 8, 200, planted=0.25, seed=3)[0].fingerprint


@pytest.mark.parametrize(
    ("domain", "cause"),
    [("abc", "size or a list"), ([], "empty"), ([1, 1], "distinct"), ([float("nan")], "NaN"), (2**40, "limit")],
)
def test_bad_domains_are_refused(domain, cause):
    with pytest.raises(InputError, match=cause):
        ProblemBuilder().add_variable("x", domain)


def test_a_set_of_values_gets_the_same_order_on_every_run():
    builder = ProblemBuilder()
    builder.add_variable("x", {"pear", 10, "apple", 9})
    assert list(builder.build().domain(0)) == [9, 10, "apple", "pear"]


@pytest.mark.parametrize(("assignment", "cause"), [([0], "2 whole"), ([0.5, 1], "2 whole"), ([0, 3], "outside")])
def test_bad_assignments_are_refused(assignment, cause):
    with pytest.raises(InputError, match=cause):
        Problem.from_clauses([2, 3], [[0, 1]], [[1, 1]]).score(assignment)


def test_a_predicate_that_returns_a_cost_is_taken_as_true_or_false_with_a_warning():
    builder = gpukcsp.ProblemBuilder()
    builder.add_variable("a", 3)
    builder.add_variable("b", 3)
    for truthful in (lambda a, b: np.less(a, b), lambda a, b: (a + b) % 2, lambda a, b: {a} & {b}):
        builder.add_predicate(["a", "b"], truthful, weight=0)
    assert not builder.build().warnings
    with pytest.warns(UserWarning, match="returned 2.*add_scores") as caught:
        builder.add_predicate(["a", "b"], lambda a, b: abs(a - b))
    problem = builder.build()
    assert [problem.score([0, b]).objective for b in range(3)] == [0, 1, 1]
    assert problem.warnings == (str(caught[0].message),) and caught[0].filename == __file__


def test_the_names_of_each_source_are_as_the_manual_says():
    matrix = [[0, 1], [1, 0]]
    assert list(gpukcsp.Problem.from_clauses([2, 2], [[0, 1]], [[1, 1]]).names) == ["0", "1"]
    assert list(gpukcsp.generate(2, 2, 2, 1)[0].names) == ["0", "1"]
    assert list(gpukcsp.Problem.from_qubo(matrix).names) == list(gpukcsp.Problem.from_graph(matrix).names) == [0, 1]
    for name, content, names in (
        ("p.wcsp", "p 2 2 0 9\n2 2", ["0", "1"]),
        ("p.uai", "MARKOV 2 2 2 0", ["0", "1"]),
        ("p.qubo", "p qubo 0 2 0 1\n0 1 1", ["0", "1"]),
        ("p.cnf", "p cnf 2 1\n1 2 0", ["1", "2"]),
        ("p.gset", "2 1\n1 2 1", ["1", "2"]),
        ("p.sparse", "2 1\n1 2 1", ["1", "2"]),
        ("p.edges", "7 3\n3 7", ["3", "7"]),
    ):
        assert list(read(name, content).names) == names


def test_a_predicate_is_tabulated_once_for_each_pair_of_domains_if_that_is_asked_for():
    builder, calls = gpukcsp.ProblemBuilder(), []
    for name, domain in zip("abcde", ([0, 1], [0, 1], [0, 1], [1, 0], [False, True]), strict=True):
        builder.add_variable(name, domain)

    def spelt_lower(one, other):
        calls.append(one)
        return str(one) < str(other)

    for weight, scope in enumerate(["ab", "bc", "ac", "ad", "ae"]):
        builder.add_predicate(list(scope), spelt_lower, weight=10**weight, cache=True)
    assert len(calls) == 3 * 4
    assert builder.build().score({"a": 0, "b": 1, "c": 1, "d": 0, "e": False}).objective == 10101


def test_a_predicate_that_reads_a_loop_variable_is_tabulated_each_time():
    builder = gpukcsp.ProblemBuilder()
    builder.add_variable("x", 4)

    def is_high(value):
        return value >= level

    for level in range(4):
        builder.add_predicate(["x"], is_high)
        builder.add_predicate(["x"], lambda value, least=level: value >= least, weight=10, cache=True)
        builder.add_predicate(["x"], lambda value: value == 0, weight=100, cache=True)
    assert [builder.build().score([value]).objective for value in range(4)] == [411, 22, 33, 44]


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("spin", [False, True])
@pytest.mark.parametrize("offset", [0.25, -7, 2**70 + 1])
def test_a_qubo_has_its_offset_in_every_score(sense, spin, offset):
    problem = gpukcsp.Problem.from_qubo([[1, -3], [0, 2]], sense, spin, offset=offset)
    for x, y in itertools.product([-1, 1] if spin else [0, 1], repeat=2):
        assert problem.score({0: x, 1: y}).objective == x - 3 * x * y + 2 * y + offset
