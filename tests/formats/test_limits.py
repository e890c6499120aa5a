"""A small file cannot take much memory, or keep a reader busy for long before it is refused."""

import sys
import tracemalloc

import pytest
from processes import run
from texts import read, xcsp

import gpukcsp
from gpukcsp.problem.rules import expressions


def on_bits(count, constraint):
    return "p.xml", xcsp(f'<array id="x" size="[{count}]">0 1</array>', constraint)


def by_keyword(count, keyword):
    return "p.wcsp", f"p {count} 2 1 99\n{'2 ' * count}\n{count} {' '.join(map(str, range(count)))} -1 {keyword}"


EXPLOSIVE = {
    "allDifferent": on_bits(20_000, "<allDifferent>x[]</allDifferent>"),
    "different lists": on_bits(2, "<allDifferent>" + "<list>x[]</list>" * 20_000 + "</allDifferent>"),
    "count": on_bits(3000, "<count><list>x[]</list><values>x[]</values><condition>(le,1)</condition></count>"),
    "ne": on_bits(5000, "<intension>ne(" + ",".join(f"x[{at}]" for at in range(5000)) + ")</intension>"),
    "hard salldiff": by_keyword(20_000, "salldiff var 99"),
    "soft salldiff": by_keyword(20_000, "salldiff var 1"),
    "alldiff": by_keyword(20_000, "alldiff 0 0"),
}


@pytest.mark.parametrize("case", EXPLOSIVE)
def test_millions_of_terms_are_refused_before_they_are_made(case, monkeypatch):
    made, applied = iter(range(200_000)), expressions.applied

    def counted(*arguments, **options):
        assert next(made, None) is not None, "too many terms were made"
        return applied(*arguments, **options)

    monkeypatch.setattr(expressions, "applied", counted)
    with gpukcsp.memory_limit(16), pytest.raises(gpukcsp.InputError, match="too large"):
        read(*EXPLOSIVE[case])


LONG_RUNS = """
import contextlib, re, resource, samples, texts, gpukcsp
resource.setrlimit(resource.RLIMIT_CPU, (150, 150))  # work in the square of a run's length would take hours
for suffix in ("opb", "edgelist", "coo"):
    text = samples.SAMPLES[suffix]
    for place in [match.end() for match in re.finditer(r"\\S+", text)][-12:]:
        for run in (" " * 300_000 + "?", "1" * 300_000 + "x"):
            with contextlib.suppress(gpukcsp.InputError):
                texts.read(f"p.{suffix}", text[:place] + run + text[place:])
print("read")
"""


def test_a_long_run_of_spaces_or_digits_is_passed_once(request):
    folder = request.config.rootpath / "tests"
    assert run(LONG_RUNS, command=[sys.executable, "-c"], cwd=folder).stdout == "read\n"


def on_a_pair(expression):
    return xcsp('<array id="x" size="[2]">0..299</array>', f"<intension>{expression}</intension>")


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_variable_takes_memory_once_however_often_it_is_mentioned():
    members = range(0, 750, 3)
    content, problems = on_a_pair(f"in(dist(x[0],x[1]),set({','.join(map(str, members))}))"), []
    with gpukcsp.memory_limit(0.05):
        assert peak_bytes(lambda: problems.append(read("p.xml", content))) < 0.05e9
    assert [problems[0].score([7, other]).objective for other in (1, 2, 10)] == [0, 1, 0]


def test_a_rule_with_many_terms_to_keep_is_refused_within_the_limit():
    content = on_a_pair("or(" + ",".join(f"eq(add(x[0],{step}),x[1])" for step in range(250)) + ")")

    def refuse():
        with gpukcsp.memory_limit(0.05), pytest.raises(gpukcsp.InputError, match="decision tree needs about"):
            read("p.xml", content)

    assert peak_bytes(refuse) < 0.05e9


def test_the_work_of_a_rules_last_variable_is_limited_too(monkeypatch):
    monkeypatch.setattr("gpukcsp.problem.rules.tree.most_rule_work", lambda arity: 2 * 10**6)
    assert read("p.xml", on_a_pair("in(dist(x[0],x[1]),set(1,2))")).constraint_count == 1
    with pytest.raises(gpukcsp.InputError, match="too large"):
        read("p.xml", on_a_pair(f"in(dist(x[0],x[1]),set({','.join(map(str, range(0, 200, 2)))}))"))
