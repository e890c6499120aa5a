"""Each format written by a plain writer and read back, and the quirks of real files."""

import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import plain_problems, same_score
from texts import read, scores

import gpukcsp
from gpukcsp import InputError
from gpukcsp.formats import native
from gpukcsp.runtime import costs


@given(plain_problems())
def test_native_json_round_trip(plain):
    problem = read("p.json", native.dumps(plain.build()))
    for values in plain.assignments():
        assert same_score(problem.score(values), plain.score(values))


@given(plain_problems(weights=("small", "huge")))
def test_wcsp_round_trip(plain):
    top = 2**60

    def cost(gain):
        return top if gain is None else abs(gain)

    words = ["name", len(plain.sizes), 3, len(plain.constraints), top, *plain.sizes]
    for scope, rows, default in plain.constraints:
        words += [len(scope), *scope, cost(default), len(rows), *(it for row in rows for it in (*row, cost(rows[row])))]
    problem = read("p.wcsp", " ".join(map(str, words)))
    for values in plain.assignments():
        cases = plain.cases(values)
        assert problem.score(values) == (sum(abs(case) for case in cases if case), cases.count(None))


CLAUSES = st.lists(
    st.tuples(
        st.sampled_from([None, 0, 1, 7, 2**63 - 1]), st.lists(st.sampled_from([1, -1, 2, -2, 3, -4]), max_size=4)
    ),
    min_size=1,
    max_size=8,
)


@given(CLAUSES, st.sampled_from(["cnf", "old", "partial", "2022"]), st.sampled_from([" ", "\n", " \t"]))
def test_dimacs_round_trip(clauses, dialect, gap):
    top = 2**64
    clauses = [*clauses, (1, [4])]
    if dialect in ("cnf", "old"):
        clauses = [(1 if dialect == "cnf" or weight is None else weight, literals) for weight, literals in clauses]
    header = {"cnf": "p cnf 4 {}", "old": "p wcnf 4 {}", "partial": f"p wcnf 4 {{}} {top}", "2022": "c{{"}[dialect]
    lines = [header.format(len(clauses))]
    for weight, literals in clauses:
        lead = [] if dialect == "cnf" else [weight] if weight is not None else [top if dialect == "partial" else "h"]
        lines.append(gap.join(map(str, [*lead, *literals, 0])))
    problem = read("p.cnf" if dialect == "cnf" else "p.wcnf", "\n".join(lines))
    assert not problem.warnings
    for values in itertools.product((0, 1), repeat=4):
        false = [weight for weight, literals in clauses if not any(values[abs(it) - 1] == (it > 0) for it in literals)]
        assert problem.score(values) == (sum(filter(None, false)), false.count(None))


EDGES = st.lists(
    st.tuples(st.integers(1, 4), st.integers(1, 4), st.sampled_from([1, -1, 3, 0.5])), min_size=1, max_size=8
)


@given(EDGES, st.integers(1, 3))
def test_graph_round_trips(edges, colors):
    cut = read("g.gset", f"4 {len(edges)}\n" + "\n".join(f"{u} {v} {w}" for u, v, w in edges), colors=colors)
    colouring = read("g.col", f"p edge 4 {len(edges)}\n" + "\n".join(f"e {u} {v}" for u, v, _ in edges), colors=colors)
    for x in itertools.product(range(colors), repeat=4):
        assert cut.score(x).objective == sum(w for u, v, w in edges if x[u - 1] != x[v - 1])
        assert colouring.score(x).objective == len(
            {frozenset((u, v)) for u, v, _ in edges if u != v and x[u - 1] == x[v - 1]}
        )


@given(plain_problems(weights=("small", "fractional")), st.booleans())
def test_uai_round_trip(plain, logarithmic):
    plain.sense = "min"
    plain.constraints = [it for it in plain.constraints if len(set(it[0])) == len(it[0])]
    words = ["MARKOV", len(plain.sizes), *plain.sizes, len(plain.constraints)]
    words += [it for scope, _, _ in plain.constraints for it in (len(scope), *scope)]
    for scope, rows, default in plain.constraints:
        gains = [rows.get(row, default) for row in itertools.product(*(range(plain.sizes[u]) for u in scope))]
        logs = [-math.inf if gain is None else gain for gain in gains]
        words += [len(gains), *(logs if logarithmic else map(math.exp, logs))]
    problem = read("p.LG" if logarithmic else "p.uai", " ".join(map(str, words)))
    for values in plain.assignments():
        assert problem.score(values) == pytest.approx(tuple(map(float, plain.score(values))), abs=1e-12)


def test_wcsp_shared_tables_follow_toulbar2_on_defaults():
    low = read("p.wcsp", "p 2 2 2 99  2 2  -1 0 8 1 0 3  1 1 1 -1")
    assert [cost for cost, _ in scores(low)] == [6, 11, 11, 16]
    high = read("p.wcsp", "p 4 2 2 99  2 2 2 2  -4 0 1 2 3 8 1 0 0 0 0 3  4 3 2 1 0 1 -1")
    assert (high.score([0, 0, 0, 0]).objective, high.score([1, 0, 0, 0]).objective) == (6, 9)


def test_wcsp_constants_and_top():
    assert scores(read("p.wcsp", "p 1 2 3 10  2  0 2 0  0 9 1 1  1 0 0 1 1 99")) == [(3, 0), (3, 1)]
    assert scores(read("p.wcsp", "p 1 2 2 10  2  1 0 4 1 1 5  1 0 5 0")) == [(9, 0), (10, 1)]


def test_uai_evidence_in_both_forms_and_tiny_entries():
    network = "BAYES 2 2 3 2 1 0 2 0 1  2 0.25 0.75  6 0.5 0.5 0 1e-400 0.2 0.8"
    for evidence in ("1 0 1", "1\n1 0 1"):
        problem = read("p.uai", network, evidence)
        assert problem.score({"0": 1, "1": 2}).objective == pytest.approx(-math.log(0.75 * 0.8))
        assert problem.score({"0": 1, "1": 0}) == pytest.approx((400 * math.log(10) - math.log(0.75), 0))
        assert "evidence" in problem.warnings[0]
    with pytest.raises(InputError, match="one sample"):
        read("p.uai", network, "2 1 0 1 1 0 0 0")


@pytest.mark.parametrize(
    ("name", "content", "warning", "expected"),
    [
        ("p.cnf", "p cnf 1 1\n1 0\n%\n0\n", None, [1, 0]),
        ("p.cnf", "p cnf 1 1\n1", "closing 0", [1, 0]),
        ("p.cnf", "p cnf 1 3\n1 0", "declares 3 clauses", [1, 0]),
        ("p.cnf", "p cnf 1 1\n2 0", "declares 1 variables", [1, 0, 1, 0]),
        ("p.wcnf", "3 1 0\n", None, [3, 0]),
        ("p.wcsp", "p 1 2 2 9 2 1 0 1 0", "ends after 1", [1, 1]),
        ("p.wcsp", "p 1 2 1 9 2 1 0 1 0 7 7", "were not read", [1, 1]),
        ("G", "2 1 J\n1 2 5", "ignored 'J'", [0, 5, 5, 0]),
        ("g.rud", "2 4\n1 2 5.0", "declares 4 edges", [0, 5, 5, 0]),
        ("g.col", "c\np col 2 2\ne 1 2\ne 2 1", None, [1, 0, 0, 1]),
        ("g.col", "p edges 2 2\ne 1 2\ne 2 2", "self-loop", [1, 0, 0, 1]),
        ("g.col", "p edge 2 1\nn 1 5\ne 1 2", "vertex weights", [1, 0, 0, 1]),
    ],
)
def test_quirks_are_read_and_oddities_warned_of(name, content, warning, expected):
    problem = read(name, content, **({"colors": 2} if name.endswith(".col") else {}))
    assert [objective for objective, _ in scores(problem)] == expected
    assert [warning in it for it in problem.warnings] == ([True] if warning else [])


@pytest.mark.parametrize("cut", [0, 1, 6])
def test_long_runs_of_like_wcsp_functions_are_read_whole(tmp_path, cut):
    kinds = ["1 0 1 1 1 5"] * 700 + ["1 1 0 2 0 3 1 4"] * 324 + ["2 0 1 0 1 1 1 2"] * 9000 + ["1 0 1 1 1 5"] * 600
    tokens = f"runs 2 2 {len(kinds)} 999999 2 2 {' '.join(kinds)}".split()
    (path := tmp_path / "runs.wcsp").write_text(" ".join(tokens[: len(tokens) - cut]))
    if cut == 1:
        with pytest.raises(InputError, match="ends inside"):
            gpukcsp.read(path)
    else:
        problem = gpukcsp.read(path)
        assert problem.score([1, 1]).objective == 5 * (1300 - bool(cut)) + 4 * 324 + 2 * 9000
        assert len(problem.warnings) == bool(cut)


def test_json_with_a_size_of_3_point_0_and_accents_in_two_encodings(tmp_path):
    (path := tmp_path / "p.json").write_text(
        '{"variables": {"caf\\u00e9": ["e\\u0301", "b"], "x": 3.0},'
        ' "constraints": [{"clause": {"cafe\\u0301": "\\u00e9", "x": 2.0}}]}'
    )
    assert gpukcsp.read(path).score({"caf\u00e9": "e\u0301", "x": 2}).objective == 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("p wcnf 1 2\n0.5 1 0\n1.25 -1 0", [(0.5, 0), (1.25, 0)]),
        ("p wcnf 1 2 1.25\n0.5 1 0\n1.25 -1 0", [(0.5, 0), (0, 1)]),
        (f"p wcnf 1 3 {2**60 + 1}\n0.5 1 0\n{2**60} -1 0\n{2**60 + 1} 1 0", [(0.5, 1), (2**60, 0)]),
        (f"{2**60 + 1} 1 0\n2.0 -1 0", [(2**60 + 1, 0), (2, 0)]),
    ],
)
def test_wcnf_weights_may_be_fractions_and_whole_ones_stay_exact(content, expected):
    assert scores(read("p.wcnf", content)) == expected


def test_a_hash_starts_a_comment_anywhere_in_a_uai_file():
    problem = read("p.uai", "MARKOV# kind\n1 # variables\n2\n1\n1 0\n2\n0.25 0.5#end", "1 # observed\n0 1")
    assert problem.score({"0": 1}).objective == pytest.approx(math.log(2))


@pytest.mark.parametrize("suffix", ["wcsp", "wcnf"])
def test_a_problem_does_not_depend_on_how_many_tables_are_read_at_once(suffix, tmp_path, monkeypatch):
    texts = {
        "wcsp": "t 3 3 5 99\n2 3 3\n-2 0 1 0 2\n0 1 4\n1 2 99\n1 2 1 1\n0 0\n2 0 2 0 -1\n0 7 0\n2 1 2 3 1\n2 2 0\n",
        "wcnf": "h 1 2 0\n3 -1 0\n4 2 -3 0\n5 1 2 3 0\n6 -2 -1 0\n",
    }
    (path := tmp_path / f"problem.{suffix}").write_text(texts[suffix])
    whole = gpukcsp.read(path)
    monkeypatch.setattr(costs, "TABLE_BATCH_ENTRIES", 1)
    assert gpukcsp.read(path).fingerprint == whole.fingerprint and len(whole.clauses) >= 5


def test_a_top_that_makes_clauses_of_different_weights_all_hard_gets_a_warning():
    problem = read("p.wcnf", "p wcnf 2 3 1\n1 1 0\n1 2 0\n3 -1 -2 0")
    assert all(violations for _, violations in scores(problem))
    assert problem.warnings == ("p.wcnf: line 1: the weights differ, yet the top of 1 makes every clause hard",)
    assert not read("p.wcnf", "p wcnf 2 2 3\n3 1 0\n3 2 0").warnings


def test_a_wcnf_file_of_comments_is_an_empty_problem():
    problem = read("p.wcnf", "c only a comment")
    assert scores(problem) == [(0, 0)] and "no clause" in problem.warnings[0]
