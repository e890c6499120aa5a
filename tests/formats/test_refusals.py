"""Bad files, and files that only look like a format."""

import pytest
from texts import read, scores, xcsp

from gpukcsp import InputError

VARIABLE = '<var id="x">0 1</var>'


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("p.wcsp", "", 1, "empty"),
        ("p.wcnf", "", 1, "empty"),
        ("p.wcsp", "p 2 2 1 9\n2 2\n2 0 1 -1 sgcc var 1", 3, "sgcc"),
        ("p.wcsp", "p 2 2 1 9\n2 2\n2 0 1 -1 >= 1", 3, "ends before a parameter"),
        ("p.wcsp", "p 2 2 1 9\n2 2\n1 0 -1 disj 1 1 1", 3, "two variables"),
        ("p.wcsp", "p 2 2 1 9\n2 2\n2 0 1 -1 alldiff 0 1 0 5", 3, "delta costs"),
        ("p.wcsp", "p 2 2 1 9\n2 2\n1 0 -1 knapsackv 1 1 1 1 1", 3, "not in the knapsack's scope"),
        ("p.wcsp", "p 2 2 1 9\n2 2\n1 0 -1 knapsackp 1 1 2 1", 3, "value 2 is outside"),
        ("p.cfn", "{{p <9} [2] {\n{[0] [1 2 3]}}}", 2, "needs 2 costs"),
        ("p.cfn", "{{p <9} [2] {\n{[0] 0 [1 2 1 3]}}}", 2, "listed twice"),
        ("p.cfn", "{{p <9} [2] {\n{[0] [1 2e1]}}}", 2, "no exponent"),
        ("p.cfn", "{{p <9} [2] {\n{[0] g}}}", 2, "no function named 'g'"),
        ("p.cfn", "{{p <9} [2] {\n{[x] [1 2]}}}", 2, "unknown variable"),
        ("p.opb", "+1 x1 >= 1 ;\n+1 x1 +2 >= 1 ;", 2, "expected a term"),
        ("p.opb", "+1 x1 >= 1 ;\n+1 x1 >= 1", 2, "lacks its ';'"),
        ("p.opb", "+1 x1 >= 1 ;\n[2] +1 x1 >= 1 ;", 2, "soft constraint"),
        pytest.param(
            "p.opb",
            "\n" + "+1 x{} x{} ".join([""] * 61).format(*range(1, 121)) + ">= 30;",
            2,
            "c0, a sum of products, is too large",
            id="sum",
        ),
        ("q.qubo", "p qubo 0 2 0 1\n0 2 1", 2, "outside 0..1"),
        ("q", "# vartype=INTEGER\n0 1 1", 1, "BINARY or SPIN"),
        ("g.edgelist", "a b\nc", 2, "two vertices"),
        ("g.edgelist", "a b 1\nb c heavy", 2, "expected a weight"),
        ("m.mtx", "%%MatrixMarket matrix array real general\n1 1\n2", 1, "'array'"),
        ("m.mtx", "%%MatrixMarket matrix coordinate real general\n2 3 1\n1 2 1", 2, "square"),
        ("p.wcsp", "p 1 2 1 9\n2\n1 0 0 2\n1 1", 4, "ends inside"),
        ("p.wcsp", "p 1 2 1 9\n2\n1 0 0 1\n2 1", 4, "value 2 is outside"),
        ("p.wcsp", "p 1 2 1 9\n2\n1 0 0 -1", 3, "shared table"),
        ("p.wcsp", "p 2 3 2 9\n2 3\n-1 0 0 0\n1 1 0 -1", 4, "domain size"),
        ("p.wcsp", "p cnf 2 1\n1 2 0", 1, "looks like cnf"),
        ("p.wcsp", "p 100000000000 2 0 9\n2", 2, "ends before"),
        ("p.cnf", "c only\nc comments", 2, "only comments"),
        ("p.cnf", "p cnf 3 2\nx1 2 3 0\n-1 2 0", 2, "XOR clauses"),
        ("p.wcnf", "3 1 0\n x -1 2 0", 2, "XOR clauses"),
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
        pytest.param("p.xml", "<a>" * 100000 + "</a>" * 100000, 1, "nested", id="deep xml"),
        ("p.xml", '<!DOCTYPE a [\n<!ENTITY b "c">]><a>&b;</a>', 2, "entities"),
        ("p.xml", xcsp(VARIABLE, "\n<circuit>x</circuit>"), 4, "circuit"),
        ("p.xml", xcsp(VARIABLE, "<group><intension>sin(%0)</intension><args>x</args></group>"), 3, "operator"),
        ("p.xml", xcsp(VARIABLE, "").replace("</instance>", "<objectives/></instance>"), 3, "objectives"),
        ("p.xml", "<instance><presentation/></instance>", 1, "XCSP 2.1"),
        ("p.xml", xcsp('<array id="x" size="[100000000000]">0</array>', ""), 2, "limit"),
        ("p.xml", xcsp(VARIABLE, "<sum><list>x</list></sum>"), 3, "needs a <condition>"),
        ("p.xml", xcsp(VARIABLE, "<ordered>x<operator>lt</operator><case/></ordered>"), 3, "<case>"),
        (
            "p.xml",
            xcsp(VARIABLE, "<allDifferent>" + "<list>x x</list>" * 2 + "<except>(0,0)</except></allDifferent>"),
            3,
            "no <except>",
        ),
        ("p.txt", "1 2 0\n-1 2 0", None, "--format"),
    ],
)
def test_bad_files_name_the_file_the_line_and_the_cause(name, content, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(name, content)
    assert (refusal.value.file, refusal.value.line) == (name, line)


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("q.txt", "2 3\n1 2 3\n1 1 -4\n2 2 -5", 3, "diagonal entry points to a QUBO"),
        ("q.qubo", "2 1\n1 2 3", 1, "--format biqmac"),
        ("q.txt", "1 2 3\n2 2 -1", 2, "--format coo"),
        ("edges.gset", "3 1 5\n3 2 1\n1 2 1", 1, "'n m'.* missing"),
        ("m.gset", "%%matrixmarket matrix coordinate real general\n2 2 2\n2 1 1\n1 2 1", 1, "mtx"),
        ("m.mtx", "3 3 2\n2 1 1\n3 1 1", 1, "MatrixMarket"),
    ],
)
def test_what_only_looks_like_a_cut_graph_is_refused_with_the_flags_to_choose_from(name, content, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(name, content)
    assert refusal.value.line == line


@pytest.mark.parametrize(("name", "format"), [("g.gset", None), ("g.rud.xz", None), ("g.sparse", "gset")])
def test_a_file_that_says_it_is_a_graph_keeps_its_self_loops(name, format):
    assert scores(read(name, "2 2\n1 1 -4\n1 2 3", format=format)) == [(0, 0), (3, 0), (3, 0), (0, 0)]
