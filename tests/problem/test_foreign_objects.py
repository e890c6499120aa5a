"""QUBOs and graphs from other libraries, and what notebooks and pandas get back."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from texts import scores

import gpukcsp
from gpukcsp import InputError, Problem

Q = np.array([[1, 100, 0], [100, -2, 0], [-3, 0, 0]], np.int8)


@pytest.mark.parametrize(
    "given",
    [
        Q,
        Q.tolist(),
        scipy.sparse.csr_array(Q),
        scipy.sparse.dok_array(Q),
        torch.tensor(Q).bfloat16(),
        torch.tensor(Q).to_sparse(),
        pd.DataFrame(Q, list("abc"), list("abc"))[["c", "a", "b"]],
        {(u, v): Q[u, v] for u in range(3) for v in range(3)},
    ],
    ids=lambda given: type(given).__name__,
)
def test_a_qubo_is_its_quadratic_form(given):
    rows = np.array(list(itertools.product((0, 1), repeat=3)))
    assert scores(Problem.from_qubo(given)) == [(x @ Q.astype(int) @ x, 0) for x in rows]


def test_spins_keep_their_names_and_have_fields_on_the_diagonal():
    problem = Problem.from_qubo({("a", "a"): 2, ("a", (1, 2)): -0.5}, sense="max", spin=True)
    assert problem.sense == "max" and problem.score({"a": -1, (1, 2): 1}).objective == -1.5


@pytest.mark.parametrize(
    "given", [np.ones((2, 3)), [[1, float("nan")], [0, 1]], {"a": 1}, pd.DataFrame(Q, list("abc")), "Q", None]
)
def test_what_is_no_qubo_is_refused(given):
    with pytest.raises(InputError):
        Problem.from_qubo(given)


def test_a_graph_and_its_adjacency_matrix_have_the_same_cuts():
    graph = nx.Graph([("a", "b", {"weight": 2.5}), ("b", "c", {}), ("c", "c", {})])
    graph.add_node("alone")
    sides = itertools.product((0, 1), repeat=4)
    expected = [(nx.cut_size(graph, set(itertools.compress(graph, it)), weight="weight"), 0) for it in sides]
    for given in (
        graph,
        nx.to_scipy_sparse_array(graph),
        np.triu(nx.to_numpy_array(graph)),
        nx.to_pandas_adjacency(graph),
    ):
        assert scores(Problem.from_graph(given)) == expected
    assert list(Problem.from_graph(graph).names) == list(graph)
    with pytest.raises(InputError, match="symmetric"):
        Problem.from_graph([[0, 1], [2, 0]])


def test_an_odd_cycle_needs_three_colours():
    problems = [Problem.from_graph(nx.cycle_graph(5), colors, "coloring") for colors in (2, 3)]
    assert [min(scores(problem))[0] for problem in problems] == [1, 0]


def test_all_different_compares_values_and_not_their_places():
    builder, domains = gpukcsp.ProblemBuilder("min"), (["x", "y"], ["y", "z"], ["z", "y"])
    for name, domain in enumerate(domains):
        builder.add_variable(name, domain)
    builder.add_all_different(range(3), weight=2)
    clashes = [sum(a == b for a, b in itertools.combinations(row, 2)) for row in itertools.product(*domains)]
    assert scores(builder.build()) == [(2 * count, 0) for count in clashes]


def test_notebooks_get_escaped_names_and_pandas_a_row_for_each_constraint():
    builder = gpukcsp.ProblemBuilder()
    builder.add_variable("<script>", ["<script>", "b"])
    builder.add_clause({"<script>": "<script>"}, name="<script>")
    problem = builder.build()
    table = gpukcsp.estimate(problem, scheme="random", samples=100, seed=1)
    for thing in (problem, gpukcsp.solve(problem, samples=10, seed=1), table):
        assert "&lt;script&gt;" in thing._repr_html_() and "<script>" not in thing._repr_html_()
    assert table.to_pandas()[["name", "hits", "exact"]].values.tolist() == [["<script>", table.hits[0], table.exact[0]]]
