"""An opb file never loses a constraint and never gains a variable."""

import itertools
import operator

import pytest
from texts import read, scores

from gpukcsp import InputError

RELATIONS = {">=": "ge", "≥": "ge", "<=": "le", "≤": "le", "!=": "ne", "≠": "ne", "=": "eq", ">": "gt", "<": "lt"}


@pytest.mark.parametrize("space", ["", " "])
@pytest.mark.parametrize("relation", RELATIONS)
def test_all_nine_relations(relation, space):
    problem, holds = read("p", f"+1 x1 +2 x2{space}{relation}{space}2 ;"), getattr(operator, RELATIONS[relation])
    assert scores(problem) == [(0, not holds(x + 2 * y, 2)) for x, y in itertools.product((0, 1), repeat=2)]


@pytest.mark.parametrize(
    "content",
    [
        "min: +1 x1 +1 x2 ; * both\n+1 x1 +1 x2 >= 2 ;",
        "min: +1 x1 +1 x2 ;* both; or x3 >= 1 ;\n+1 x1 +1 x2 >= 2 ; * the end",
        "min: +1 x1\n  * between lines\n+1 x2 ;\n+1 x1 +1 x2 >= 2 ;",
        "min: 1x1 +1*x2 ;\nx1\n+ 1 * x2\n>= 2 ;",
        "min: a + b ;\na\n+ 1 * b\n>= 2 ;",
        "min: +1 e1 +1 e2 ;\n+1 e1 * e2 >= 1 ;",
    ],
)
def test_remarks_and_spellings_change_nothing(content):
    problem = read("p.opb", content)
    assert scores(problem) == [(0, 1), (1, 1), (1, 1), (2, 0)] and not problem.warnings


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("min: -1e+06 x1 +5 x2 ;", 1, "'1e.06' is no coefficient"),
        ("min: 1E6 a ;", 1, "'1E6' is no coefficient"),
        ("min:2e-3 a ;", 1, "'2e-3' is no coefficient"),
        ("min: 1_000 x1 ;", 1, "'1_000' is no coefficient"),
        ("min: 0x10 x1 ;", 1, "'0x10' is no coefficient"),
        ("min: 2.5 x1 ;", 1, "expected a term"),
        ("min: +1 x1 ;\n+inf x1 >= 1 ;", 2, "'inf' seems to be no variable"),
        ("min: +1 x1, +1 x2 ;", 1, "'x1,' seems"),
        ("min: +1 x1 ;\n+1 x1 * first\n+1 x2 >= 1 ;", 2, "'first' seems"),
        ("+1 a * note\n+1 b * note\n>= 1 ;", 1, "'note' seems"),
        ("min: +1 a ;\nc a remark\n+1 a >= 1 ;", 2, "'c' seems"),
        ("+1 x1 * c1\n+1 x2 >= 1 ;", 1, "'c1' seems"),
        ("min: +1 x1\n+1 x1≥1 ;", 1, "expected a term"),
        ("Title\n+1 x1 >= 1 ;", 1, "'Title' seems"),
        ("min: +1 x1 ; # note\n+1 x1 >= 1 ;", 1, "expected a term"),
        ("min: +1 x1\n+1 x1 >= 1 ;", 1, "expected a term"),
        ("+1 x1 >= 1\n+1 x2 >= 1 ;", 1, "expected a constraint"),
        (f"min: +1 x1 ;\n+1{'0' * 120} x1 >= 2 ;", 2, "limit of 100 digits"),
        (f"+1 x1 >= 1{'0' * 5000} ;", 1, "limit of 100 digits"),
    ],
    ids=lambda it: str(it)[:40],
)
def test_what_would_become_a_variable_or_hide_a_constraint_is_refused(content, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read("p.opb", content)
    assert refusal.value.line == line


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("min: +1 x1 ;\n+1 X1 >= 1 ;", "line 2: 'x1' and 'X1' were read as two"),
        ("min: +1 x1 ;\n+1 x01 >= 1 ;", "line 2: 'x1' and 'x01' were read as two"),
        ("min: +1 x1 ;\n+1 x1\u200b >= 1 ;", "were read as two"),
        ("min: 5k x1 ;", "'k' stands only here"),
        ("* #variable= 1\nmin: +1 a +1 b ;", "declares 1 variables, but 2"),
    ],
)
def test_a_variable_that_may_be_a_slip_gets_a_warning(content, warning):
    (given,) = read("p.opb", content).warnings
    assert warning in given
