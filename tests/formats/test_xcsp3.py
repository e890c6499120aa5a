"""XCSP3 tables: stars, groups, slides and arrays."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from texts import read, scores, xcsp

import gpukcsp
from gpukcsp import InputError
from gpukcsp.formats import native

VARIABLE = '<var id="x">0 1</var>'


TABLE = "<extension{}><list>x</list><supports{}>0</supports></extension>"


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


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ('<var id="x"> </var>', "empty"),
        ('<var id="x">3..1</var>', "range"),
        ('<var id="x" type="symbolic">a b</var>', "only integer"),
        (VARIABLE + VARIABLE, "new, plain id"),
        ('<array id="x" size="3">0</array>', "needs one like"),
        ('<array id="x" size="[0]">0</array>', "no cells"),
        ('<var id="y" as="x"/>', "no earlier variable"),
        ('<array id="x" size="[2]"><domain for="x[0] x[0]">0</domain></array>', "two domains"),
        ('<array id="x" size="[2]"><domain for="x[2]">0</domain></array>', "outside its array"),
        ('<array id="x" size="[2]"><domain for="x[0][0]">0</domain></array>', "needs 1 indices"),
        ('<array id="x" size="[2]"><domain for="z">0</domain></array>', "unknown variable"),
    ],
)
def test_bad_declarations_are_refused_with_their_line(variables, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read("p.xml", xcsp(variables, ""))
    assert refusal.value.line == 2


def test_cells_without_a_domain_of_their_own_take_that_of_the_others():
    domains = '<domain for="x[1]">5 7</domain><domain for="others">1..3</domain>'
    problem = read("p.xml", xcsp(f'<array id="x" size="[3]">{domains}</array>', ""))
    assert [list(problem.domain(u)) for u in range(3)] == [[1, 2, 3], [5, 7], [1, 2, 3]]
