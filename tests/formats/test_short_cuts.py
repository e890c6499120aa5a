"""The readers' short cuts for large files must give just what their general paths do."""

import gc
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpukcsp
from gpukcsp.formats.cfn import reader as cfn
from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens
from gpukcsp.formats.xcsp3 import xmltree
from gpukcsp.formats.xcsp3.plain import PlainConstraints


def outcome(content, format):
    """The problem's arrays, or the error."""
    try:
        problem = gpukcsp.read(io.StringIO(content), format=format)
    except gpukcsp.InputError as error:
        return str(error)
    arrays = (problem.clauses.start, problem.clauses.literals, *problem.listed, *problem.default, problem.stakes)
    sums = [part.tolist() for part in vars(problem.sums).values() if isinstance(part, np.ndarray)]
    return [np.asarray(it).tolist() for it in arrays], sums, problem.warnings


NAMES = st.sampled_from(["x[0]", "x[1]", "x[2]", "y", "z", "z", "x[]", "1"])
NUMBERS = st.integers(-2, 3)


def filled(template, *parts):
    return st.tuples(*parts).map(lambda it: template.format(*it))


RELATIONS = st.sampled_from(["lt", "le", "ge", "gt", "eq", "ne"])
XML_CONSTRAINTS = st.one_of(
    filled("<intension>{}(add({},1), {})</intension>", st.sampled_from(["lt", "ne"]), NAMES, NAMES),
    filled("<intension><function>eq(div({},{}),1)</function></intension>", NAMES, NAMES),
    filled("<group><intension>le(%0,%1)</intension><args>{} {}</args><args>{} {}</args></group>", *[NAMES] * 4),
    filled("<extension><list>{} {}</list><supports>({},{})({},1)</supports></extension>", NAMES, NAMES, *[NUMBERS] * 3),
    filled("<extension><list>{} {}</list><conflicts>({},{})</conflicts></extension>", NAMES, NAMES, NUMBERS, NUMBERS),
    filled("<sum><list>{} {}</list><condition>({},{})</condition></sum>", NAMES, NAMES, RELATIONS, NUMBERS),
    filled(
        "<sum><list>{} {}</list><coeffs>{} {}</coeffs><condition>({},{})</condition></sum>",
        *(NAMES, NAMES, NUMBERS, NUMBERS, RELATIONS, NUMBERS),
    ),
)


@given(st.lists(XML_CONSTRAINTS, min_size=1, max_size=6), st.booleans())
def test_plain_xcsp3_constraints(constraints, has_objective):
    variables = '<array id="x" size="[3]">0 1</array><var id="y">-1..2</var><var id="z">1 3</var>'
    objective = "<objectives><minimize>y</minimize></objectives>" * has_objective
    body = "\n".join(constraints * 2)
    sections = f"<variables>{variables}</variables><constraints>{body}</constraints>{objective}"
    content = f'<instance format="XCSP3">{sections}</instance>'
    quick = outcome(content, "xcsp3")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PlainConstraints, "add", lambda *_: False)
        assert quick == outcome(content, "xcsp3")


@pytest.mark.parametrize(
    "prolog", ["", '<?xml version="1.0" encoding="ISO-8859-1"?>\n', '<!DOCTYPE a [<!ENTITY b "1">]>']
)
@pytest.mark.parametrize("attribute", ["", 'xmlns="urn:a"', 'xml:lang="en"', 'a:b="c"'])
@pytest.mark.parametrize("value", ["1", "&#49;", "<![CDATA[1]]>", "1<!-- é -->0", "1<?a b?>0", "&b;", "é", "<"])
def test_both_xml_parsers_give_the_same_problem_or_error(prolog, attribute, value):
    variables = f'<variables {attribute}><var id="x">0 {value}</var></variables>'
    constraints = "<constraints><intension>ne(x,1)</intension></constraints>"
    content = f'{prolog}<instance format="XCSP3">\n{variables}\n{constraints}</instance>'
    quick = outcome(content, "xcsp3")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xmltree, "_usual_tree", lambda _: None)
        assert quick == outcome(content, "xcsp3")


WORDS = st.sampled_from(["0", "1", "1", "1", "2", "a", "b", "inf", "[]"])
CFN_FUNCTIONS = st.one_of(
    filled("scope [{}] costs [{} {}]", WORDS, WORDS, WORDS),
    filled("scope [a] defaultcost {} costs [{} {}]", WORDS, WORDS, WORDS),
    filled("scope [a b] type knapsack params [capacity {} weights [{} 2]]", WORDS, WORDS),
)


@given(st.lists(CFN_FUNCTIONS, min_size=1, max_size=2))
def test_usual_cfn_functions(functions):
    body = "\n".join(f"f{at} [{it}]" for at, it in enumerate(functions))
    content = f"[problem [name p mustbe <9] variables [a 2 b 2] functions [\n{body}]]"
    quick = outcome(content, "cfn")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cfn._Reader, "_usual_function", lambda *_: None)
        patch.setattr(cfn.UsualKnapsacks, "add", lambda *_: False)
        general = outcome(content, "cfn")
    assert quick == general or ("[]" in body and isinstance(quick, str) and isinstance(general, str))


BITS_AND_OTHERS = st.sampled_from(["a", "b", "a", "b", "fixed", "ternary"])
AMOUNTS = st.sampled_from([-3, 0, 1, 2, 5, 2**70])
KNAPSACKS = filled(
    "[scope [{} {}] type knapsack params [capacity {} weights [{} {}]]]", *[BITS_AND_OTHERS] * 2, *[AMOUNTS] * 3
)


@given(st.lists(KNAPSACKS, min_size=1, max_size=3))
def test_usual_knapsacks_on_any_domains_and_past_64_bits(knapsacks):
    body = "\n".join(knapsacks)
    content = f"[problem [name p mustbe <9] variables [a 2 b 2 fixed 1 ternary 3] functions [\n{body}]]"
    quick = outcome(content, "cfn")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cfn.UsualKnapsacks, "add", lambda *_: False)
        assert quick == outcome(content, "cfn")


def test_a_long_cfn_file_keeps_odd_names_and_knows_its_lines():
    functions = "f [scope [a\\n] costs [0 1]]\n" * 5000
    content = f"[problem [name p mustbe <9999] variables [a\\n 2] functions [\n{functions}LAST]]"
    problem = gpukcsp.read(io.StringIO(content.replace("LAST", "")), format="cfn")
    assert problem.score({"a\\n": 1}).objective == 5000
    assert "line 5002: this table needs 2" in outcome(content.replace("LAST", "g [scope [0] costs [1]]"), "cfn")


@given(
    st.lists(st.from_regex(r"[+-]?([0-9]{1,22}(\.0*|\.[0-9]{1,20})?|\.[0-9])(e-?[0-9]0?)?", fullmatch=True), min_size=1)
)
def test_numbers_in_bulk_are_those_of_python(words):
    tokens = Tokens(Text("t", " ".join(words).encode()))
    assert tokens.reals(np.arange(len(words)), "it").tolist() == list(map(float, words))
    assert tokens.is_integer.tolist() == list(map(_is_whole, words))


def test_decimals_of_up_to_18_digits_are_rounded_correctly():
    random = np.random.default_rng(0)
    digits = [str(number) for number in random.integers(10**18, size=200_000)]
    words = [f"{it[:point]}.{it[point:]}" for it, point in zip(digits, random.integers(1, 9, len(digits)), strict=True)]
    tokens = Tokens(Text("t", " ".join(words).encode()))
    assert tokens.reals(np.arange(len(words)), "it").tolist() == list(map(float, words))


def _is_whole(word):
    whole, _, fraction = word.lstrip("+-").partition(".")
    return whole.isdigit() and not fraction.strip("0")


@pytest.mark.parametrize("word", ["1_0", "nan", "1.2.0", "1..0", "1.0.0", "1.-2", "-.", "1.5x", ".", "0x1", "-"])
def test_what_is_no_number_is_refused_among_numbers(word):
    with pytest.raises(gpukcsp.InputError, match="line 2"):
        Tokens(Text("t", f"0.5\n{word} 1.5".encode())).reals(np.arange(3), "it")


def test_the_garbage_collector_runs_again_after_an_error():
    assert "line 1" in outcome("[", "cfn") and gc.isenabled()


def test_cfn_costs_past_the_remembered_ones_are_read_alike(monkeypatch):
    content = "[problem [name p mustbe <99] variables [a 5] functions [[scope [a] costs [4 7 9 7 9]]]]"
    monkeypatch.setattr(cfn, "REMEMBERED_NUMBERS", 1)
    problem = gpukcsp.read(io.StringIO(content), format="cfn")
    assert [problem.score({"a": value}).objective for value in range(5)] == [4, 7, 9, 7, 9]
