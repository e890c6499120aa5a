"""Each format written by a plain writer and read back, and the quirks of real files."""

import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import plain_problems, same_score

import gpukcsp
from gpukcsp import InputError
from gpukcsp.formats import native
from gpukcsp.formats.reading import parse
from gpukcsp.formats.text import decode


def read(name, content, evidence=None, **options):
    return parse(decode(content.encode(), name), evidence=evidence and decode(evidence.encode(), "e.evid"), **options)


def scores(problem):
    return [tuple(problem.score(values)) for values in itertools.product(*map(range, problem.sizes))]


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


def xcsp(variables, constraints):
    return (
        f'<instance format="XCSP3" type="CSP">\n<variables>{variables}</variables>\n'
        f"<constraints>{constraints}</constraints></instance>"
    )


@st.composite
def starred_tables(draw):
    scope = draw(st.lists(st.integers(0, 3), min_size=2, max_size=4))
    rows = st.lists(st.tuples(*[st.sampled_from(["*", "*", -3, 0, 7, 5])] * len(scope)), max_size=5)
    return scope, draw(rows), draw(st.sampled_from(["supports", "conflicts"]))


@given(st.lists(starred_tables(), max_size=3))
def test_xcsp3_round_trip_with_overlapping_stars(tables):
    body = "".join(
        f"<extension><list>{' '.join(f'x[{u}]' for u in scope)}</list><{kind}>"
        + "".join("(" + ",".join(map(str, row)) + ")" for row in rows)
        + f"</{kind}></extension>"
        for scope, rows, kind in tables
    )
    problem = read("p.xml", xcsp('<array id="x" size="[4]"> -3 0 7 </array>', body))
    costs = []
    for x in itertools.product((-3, 0, 7), repeat=4):
        listed = [
            any(all(it in ("*", x[u]) for it, u in zip(row, scope, strict=True)) for row in rows)
            for scope, rows, _ in tables
        ]
        costs.append(sum(hit != (kind == "supports") for hit, (_, _, kind) in zip(listed, tables, strict=True)))
        assert problem.score({f"x[{u}]": value for u, value in enumerate(x)}) == (costs[-1], 0)
    assert scores(read("p.json", native.dumps(problem))) == scores(problem)
    result = gpukcsp.solve(problem, samples=1, seed=0)
    assert result.bound <= min(costs) == result.objective


def test_xcsp3_groups_slides_blocks_and_cell_domains():
    differ = "<extension><list>%0 %1</list><conflicts>(0,0)(1,1)</conflicts></extension>"
    problem = read(
        "p.xml",
        xcsp(
            '<array id="x" size="[2][2]"><domain for="x[0][]">0..1</domain><domain for="x[1][0]">0 1</domain></array>'
            '<var id="y"> 1 3 5..6 </var><var id="z" as="y"/>',
            f'<block class="a"><block><slide circular="true"><list>x[][]</list>{differ}</slide></block></block>'
            "<group><extension><list>%0 %...</list><supports>(3,0,1)</supports></extension>"
            "<args>y x[0][0..1]</args></group>"
            '<extension id="small"><list>z</list><supports>0..3</supports></extension>'
            "<instantiation><list>x[][0]</list><values>0x2</values></instantiation>",
        ),
    )
    assert list(problem.names) == ["x[0][0]", "x[0][1]", "x[1][0]", "y", "z"]
    violated = problem.violated({"x[0][0]": 0, "x[0][1]": 1, "x[1][0]": 0, "y": 3, "z": 5})
    assert [row["name"] for row in violated] == ["c2", "small"]


def test_a_starred_row_is_never_expanded():
    row = "(0" + ",*" * 39 + ")"
    problem = read(
        "p.xml",
        xcsp(
            '<array id="x" size="[40]">0..8</array>',
            f"<extension><list>x[]</list><supports>{row}</supports></extension>",
        ),
    )
    assert (len(problem.clauses), problem.score([0] * 40).objective, problem.score([1] * 40).objective) == (1, 0, 1)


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


VARIABLE = '<var id="x">0 1</var>'


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("p.wcsp", "", 1, "empty"),
        ("p.wcsp", "p 2 2 1 9\n2 2\n2 0 1 -1 salldiff var 1", 3, "salldiff"),
        ("p.wcsp", "p 1 2 0 9\n-5", 2, "interval"),
        ("p.wcsp", "p 1 2 1 9\n2\n1 0 0 2\n1 1", 4, "ends inside"),
        ("p.wcsp", "p 1 2 1 9\n2\n1 0 0 1\n2 1", 4, "value 2 is outside"),
        ("p.wcsp", "p 1 2 1 9\n2\n1 0 0 -1", 3, "shared table"),
        ("p.wcsp", "p 2 3 2 9\n2 3\n-1 0 0 0\n1 1 0 -1", 4, "domain size"),
        ("p.wcsp", "p cnf 2 1\n1 2 0", 1, "looks like cnf"),
        ("p.wcsp", "p 100000000000 2 0 9\n2", 2, "ends before"),
        ("p.cnf", "c only\nc comments", 2, "only comments"),
        ("p.cnf", "p cnf 3 2\n", 1, "none follow"),
        ("p.cnf", "p cnf 2 1\nc\n1 x 0", 3, "found 'x'"),
        ("p.cnf", "p cnf 100000000000 1\n1 0", None, "limit"),
        ("p.wcnf", "h 1 0\n-2 1 0", 2, "negative"),
        ("p.wcnf", "3 2\n1 2 1\n2 3 1", 1, "looks like gset"),
        ("g.gset", "2 1\n1 3 1", 2, "outside 1..2"),
        ("g.gset", "2 2\n1 2 1\n1 2", 3, "two vertices and a weight"),
        ("g.gset", "2 1\n1 2 nan", 2, "a weight"),
        ("g.col", "p edge 2 1\ne 1 2", None, "--colors"),
        ("p.uai", "MARKOV 1 2 1 1 0\n2 0.5 -1", 2, "negative"),
        ("p.uai", "MARKOV 1 2 1 1 0\n3 1 1 1", 2, "needs 2 entries"),
        ("p.uai", "MARKOV 1 2 1\n2 0 0 4 1 1 1 1", 2, "twice"),
        ("p.uai", "MARKOV 1 2 1 1 0\n2 1", 2, "cut short"),
        ("p.json", '{"variables": {},\n"constraint": []}', 2, "did you mean 'constraints'"),
        ("p.json", '{"variables": {"x": 2,\n"x": 3}, "constraints": []}', 2, "repeated"),
        ("p.json", '{"variables": {"x": 2}, "constraints": [\n{"clause": {},\n"weight": NaN}]}', 3, "NaN"),
        ("p.json", '{"variables": {"x": 2}, "constraints": [{"clause": {}},\n{"clause": {"x": 2}}]}', 2, "outside"),
        ("p.json", '{"variables": {"x": 2}, "constraints": [\n{"clause": {}, "wieght": 1}]}', 2, "mean 'weight'"),
        ("p.json", '{"variables": {"x": 2},\n"constraints": [', 2, "invalid JSON"),
        ("p.json", '{"format_version": 99}', 1, "upgrade"),
        pytest.param("p.json", "[" * 100000, 1, "nested", id="deep json"),
        pytest.param("p.xml", "<a>" * 100000, 1, "nested", id="deep xml"),
        ("p.xml", '<!DOCTYPE a [\n<!ENTITY b "c">]><a>&b;</a>', 2, "entities"),
        ("p.xml", xcsp(VARIABLE, "\n<allDifferent>x</allDifferent>"), 4, "allDifferent"),
        ("p.xml", xcsp(VARIABLE, "<group><intension>x</intension></group>"), 3, "intension"),
        ("p.xml", xcsp(VARIABLE, "").replace("</instance>", "<objectives/></instance>"), 3, "objectives"),
        ("p.xml", "<instance><presentation/></instance>", 1, "XCSP 2.1"),
        ("p.xml", xcsp('<array id="x" size="[100000000000]">0</array>', ""), 2, "limit"),
        ("p.txt", "1 2 0\n-1 2 0", None, "--format"),
    ],
)
def test_bad_files_name_the_file_the_line_and_the_cause(name, content, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(name, content)
    assert (refusal.value.file, refusal.value.line) == (name, line)


def test_stars_that_overlap_without_end_are_refused():
    rows = "".join("(" + ",".join("0" if column == row else "*" for column in range(40)) + ")" for row in range(40))
    with pytest.raises(InputError, match="starred tuples"):
        read(
            "p.xml",
            xcsp(
                '<array id="x" size="[40]">0..8</array>',
                f"<extension><list>x[]</list><supports>{rows}</supports></extension>",
            ),
        )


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
    ("name", "content", "line", "cause"),
    [
        ("q.txt", "2 3\n1 2 3\n1 1 -4\n2 2 -5", 3, "diagonal entry points to a QUBO"),
        ("q.sparse", "2 1\n1 2 3", 1, "QUBO"),
        ("q.qpbo.gz", "-2 -1\n1 2 3", 1, "QUBO"),
        ("q", "c made by hand\np qubo 0 2 0 1\n0 1 3", 2, "QUBO"),
        ("q", "# vartype=SPIN\n1 2 3\n1 2 3", 1, "QUBO"),
        ("edges.txt", "3 1 5\n3 2 1\n1 2 1", 1, "'n m'.* missing"),
        ("edges.txt", "3 2 0.5\n3 1 1\n1 2 1", 1, "'n m'.* missing"),
        ("edges.gset", "3 1 5\n3 2 1\n1 2 1", 1, "'n m'.* missing"),
        ("edges", "# Nodes: 3\n0 1\n1 2", 1, "'n m'.* missing"),
        ("edges", "a b {'weight': 2}\nb d {}", 1, "'n m'.* missing"),
        ("edges", "1 2 {}\n2 3 {}", 1, "'n m'.* missing"),
        ("m.txt", "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 1 1", 1, "Matrix Market"),
        ("m.gset", "%%matrixmarket matrix coordinate real general\n2 2 2\n2 1 1\n1 2 1", 1, "Matrix Market"),
        ("m.mtx", "3 3 2\n2 1 1\n3 1 1", 1, "Matrix Market"),
    ],
)
def test_what_only_looks_like_a_cut_graph_is_refused_by_its_own_name(name, content, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(name, content)
    assert refusal.value.line == line


@pytest.mark.parametrize(("name", "format"), [("g.gset", None), ("g.rud.xz", None), ("g.sparse", "gset")])
def test_a_file_that_says_it_is_a_graph_keeps_its_self_loops(name, format):
    assert scores(read(name, "2 2\n1 1 -4\n1 2 3", format=format)) == [(0, 0), (3, 0), (3, 0), (0, 0)]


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


TABLE = "<extension{}><list>x</list><supports{}>0</supports></extension>"


@pytest.mark.parametrize(
    ("constraints", "attribute"),
    [
        (TABLE.format(' type="soft" violationCost="5"', ""), "type"),
        (TABLE.format(' violationCost="5"', ""), "violationCost"),
        (TABLE.format(' reifiedBy="x"', ""), "reifiedBy"),
        (TABLE.format("", ' cost="3"'), "cost"),
        (f'<block hreifiedTo="x">{TABLE.format("", "")}</block>', "hreifiedTo"),
        (f'<group type="soft">{TABLE.format("", "")}<args/></group>', "type"),
    ],
)
def test_an_xcsp3_attribute_that_changes_the_meaning_is_refused_by_name(constraints, attribute):
    with pytest.raises(InputError, match=f"line 3: the attribute {attribute}="):
        read("p.xml", xcsp(VARIABLE, constraints))
    assert read("p.xml", xcsp(VARIABLE, TABLE.format(' id="a" note="b" class="c"', ""))).constraint_count == 1
