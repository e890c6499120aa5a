"""QUBO files against dimod and plain sums, and graphs against networkx and scipy."""

import io
import itertools

import dimod.serialization.coo
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from texts import read, scores

import gpukcsp
from gpukcsp import InputError

TERMS = "1 1 -4\n1 2 3\n2 3 -0.5"


@pytest.mark.parametrize(
    ("name", "content", "options", "dialect", "sense", "factor", "values"),
    [
        (
            "q",
            "c hi\n# vartype=BINARY\np qubo unconstrained 3 1 2\n0 0 -4\nc pairs\n0 1 3\n1 2 -0.5",
            {},
            "qubo",
            "min",
            1,
            (0, 1),
        ),
        ("q.qubo", "p qubo 0 3 1 2\n0 0 -4\n0 1 3\n1 2 -0.5", {"sense": "max"}, "qubo", "max", 1, (0, 1)),
        ("q.qubo", "# vartype: SPIN\n" + TERMS, {}, "coo", "min", 1, (-1, 1)),
        ("q.qubo", TERMS, {}, "coo", "min", 1, (0, 1)),
        ("q.sparse", "3 3\n" + TERMS, {}, "biqmac", "min", 2, (0, 1)),
        ("q.txt", "# Q\n3 3\n" + TERMS, {"format": "mqlib"}, "mqlib", "max", 2, (0, 1)),
        ("bqp3.txt", "2\n3 3\n" + TERMS + "\n1 1\n1 1 9", {}, "orlib", "max", 2, (0, 1)),
        ("q.qpbo", "3 3\n" + TERMS, {}, "qpbo", "min", 2, (0, 1)),
        ("q.qpbo.gz", "-3 -3\n" + TERMS, {}, "qpbo", "max", 2, (1, -1)),
    ],
)
def test_each_dialect_has_its_own_sense_factor_and_values(name, content, options, dialect, sense, factor, values):
    problem = read(name, content, **options)
    assert (problem.format, problem.sense, tuple(problem.domain(0))) == (dialect, sense, values)
    assert scores(problem) == [
        (-4 * x + factor * (3 * x * y - 0.5 * y * z), 0) for x, y, z in itertools.product(values, repeat=3)
    ]


def test_what_was_assumed_or_left_out_gets_a_warning():
    assert "taken as 0 and 1" in read("q.qubo", TERMS).warnings[0]
    assert "line 4: only the first of the 2" in read("q", "2\n1 1\n1 1 3\n1 1\n1 1 9").warnings[0]
    repeated = read("q.sparse", "2 2\n1 2 3\n2 1 1")
    assert "line 3" in repeated.warnings[0] and repeated.score([1, 1]).objective == 8


@pytest.mark.parametrize(("name", "content"), [("g.gset", "2 1\n1 2 1"), ("q.qpbo", "2 1\n1 2 1")])
def test_a_sense_is_refused_where_the_format_fixes_it(name, content):
    with pytest.raises(InputError, match="sense"):
        read(name, content, sense="max")


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_a_file_that_dimod_wrote_has_dimods_energies(vartype):
    model = dimod.generators.randint(nx.cycle_graph([0, 2, 5, 11]), vartype, low=-5, high=5, seed=1)
    model.offset = 0
    problem = read("model", dimod.serialization.coo.dumps(model, vartype_header=True))
    for sample, energy in dimod.ExactSolver().sample(model).data(["sample", "energy"]):
        assert problem.score({str(name): int(value) for name, value in sample.items()}).objective == energy


def test_a_qubo_takes_the_path_of_a_cut_and_the_result_says_how_it_was_read():
    result = gpukcsp.solve(read("q.sparse", "3 3\n" + TERMS), samples=100, seed=1)
    assert (result.format, result.sense, result.objective, result.status) == ("biqmac", "min", -4, "optimal")


@pytest.mark.parametrize("data", [True, False, ["weight"]])
def test_a_graph_that_networkx_wrote_has_its_cuts(data):
    graph = nx.Graph()
    graph.add_weighted_edges_from([("c", "café", np.float64(2.5)), ("café", "7", -1), ("7", "c", 3), ("007", "7", 1)])
    nx.write_edgelist(graph, stream := io.BytesIO(), data=data)
    problem = gpukcsp.read(io.BytesIO(stream.getvalue()))
    for sides in itertools.product((0, 1), repeat=4):
        assignment = dict(zip(graph, sides, strict=True))
        expected = nx.cut_size(graph, [name for name in graph if assignment[name]], weight="weight" if data else None)
        assert problem.score(assignment).objective == expected


def test_a_pair_counts_once_with_its_last_weight():
    problem = read("g.edges", "10 9 1\n9 9 4\n9 10 5 # again\n2 9 1")
    assert list(problem.names) == ["2", "9", "10"] and problem.score([0, 0, 1]).objective == 5
    assert [warning.split(": ")[1] for warning in problem.warnings] == ["line 2", "line 1"]


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_a_matrix_that_scipy_wrote_has_its_cuts(symmetry):
    matrix = np.array([[1, 2, 0], [2, 0, -3], [0, -3, 0]])
    scipy.io.mmwrite(stream := io.BytesIO(), scipy.sparse.coo_array(matrix), symmetry=symmetry)
    expected = [(2 * (x != y) - 3 * (y != z), 0) for x, y, z in itertools.product(range(3), repeat=3)]
    assert scores(gpukcsp.read(io.BytesIO(stream.getvalue()), colors=3)) == expected


def test_scipys_unsigned_matrices_are_read():
    scipy.io.mmwrite(stream := io.BytesIO(), scipy.sparse.coo_array(np.array([[0, 3], [3, 0]], np.uint64)))
    assert b"unsigned-integer" in stream.getvalue()
    assert scores(gpukcsp.read(io.BytesIO(stream.getvalue()))) == [(0, 0), (3, 0), (3, 0), (0, 0)]


@pytest.mark.parametrize(
    "content",
    [
        "integer symmetric\n2 2 2\n2 1 3\n2 1 3",
        "real symmetric\n2 2 2\n2 1 0.5\n1 2 3",
        "pattern symmetric\n2 2 2\n2 1\n2 1",
        "integer general\n2 2 3\n2 1 3\n1 2 7\n2 1 4",
    ],
)
def test_repeated_entries_of_a_matrix_add_up_as_in_scipy(content):
    content = f"%%MatrixMarket matrix coordinate {content}\n"
    problem = read("m.mtx", content)
    assert problem.score([0, 1]).objective == scipy.io.mmread(io.StringIO(content)).toarray()[1, 0]
    assert len(problem.warnings) == 1 and "listed again" in problem.warnings[0]


@pytest.mark.parametrize(
    ("format", "content", "energy", "warning"),
    [
        ("qubo", "p qubo 0 2 2 2\n0 0 5\n0 0 1\n0 1 -7\n0 1 -2", 1 - 2, "as in qbsolv, the last counts"),
        ("mqlib", "2 4\n1 1 5\n1 1 1\n1 2 -7\n1 2 -2", 1 + 2 * (-7 - 2), "as in MQLib, the last counts"),
        ("coo", "# vartype=BINARY\n0 0 5\n0 0 1\n0 1 -7\n0 1 -2", 5 + 1 - 7 - 2, "were added"),
    ],
)
def test_repeated_terms_count_as_in_the_dialects_own_solver(format, content, energy, warning):
    problem = read("q", content, format=format)
    assert problem.score([1, 1]).objective == energy and warning in problem.warnings[0]


@pytest.mark.parametrize("offset", [7, -2.5, 0.0, 10**30 + 1])
@pytest.mark.parametrize(("name", "format"), [("q.qs", None), ("q.txt", None), ("q.qubo", None), ("q.qs", "biqmac")])
@pytest.mark.parametrize("matrix", [[[-3, 2, 0], [2, -1, 0], [0, 0, 5]], [[0, 2, 0], [2, 0, -1], [0, -1, 0]]])
def test_a_qoblib_file_is_a_symmetric_matrix_and_an_offset(matrix, name, format, offset):
    terms = [f"{i + 1} {j + 1} {float(q)}" for (i, j), q in np.ndenumerate(np.triu(matrix)) if q]
    problem = read(name, "\n".join([f"# ObjectiveOffset {offset}", f"3 {len(terms)}", *terms]), format=format)
    rows = map(np.array, itertools.product((0, 1), repeat=3))
    assert scores(problem) == [(int(x @ matrix @ x) + offset, 0) for x in rows]
    assert (problem.format, problem.sense, problem.warnings) == (format or "qs", "min", ())


@pytest.mark.parametrize("offset", ["", "seven", "7 8", "1,5", "7\n# ObjectiveOffset 8"])
def test_an_offset_that_is_no_number_is_refused(offset):
    with pytest.raises(InputError, match="ffset") as refusal:
        read("q.qs", f"# Q\n# ObjectiveOffset {offset}\n1 1\n1 1 -3")
    assert refusal.value.line == 2 + offset.count("\n")
