"""The native JSON format, read and written."""

import graphlib
import itertools
import json
import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace

from gpukcsp.errors import InputError, shown, whole_number
from gpukcsp.formats import jsontext
from gpukcsp.formats.detection import FORMATS, format_by_name
from gpukcsp.formats.native_sums import SUM_KEYS, SumBuilder, has_only_short_sums, sum_entries
from gpukcsp.formats.text import Text
from gpukcsp.problem.labels import json_keys, json_value
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import MOST_DECIMALS, as_written
from gpukcsp.problem.tables import UNTESTED
from gpukcsp.runtime.files import FORMAT_VERSION, FORMAT_VERSION_WITH_SUMS, Json, PathLike, path_name, write_text
from gpukcsp.runtime.limits import MAX_NESTING

_TOP_KEYS = (
    "variables",
    "constraints",
    "sense",
    "cost_limit",
    "gain_floor",
    "decimals",
    "last_is_hidden",
    "format_version",
)
_CONSTRAINT_KEYS = (
    "clause",
    "scope",
    "allowed",
    "forbidden",
    "scores",
    "cases",
    "default",
    "weight",
    "hard",
    "name",
    *SUM_KEYS,
)
_OTHER_FORMATS = {*FORMATS, "csv", "tsv", "lp", "mps", "fzn", "dimacs", "sol", "npz"} - {"json"}
_MOST_EXPANDED = 16  # rows that are written for one that leaves variables untested


class _Builder(SumBuilder):
    add_listed_scores = SumBuilder._add_listed_scores  # the format has no dense tables

    def add_cases(self, scope: Json, cases: Json, default: Json = 0, name: Json = None) -> None:
        """Add a table as `add_scores` does, with rows that name only the variables that they test."""
        variables = self._variables.scope(scope)
        if len(set(variables)) < len(variables) or not isinstance(cases, list | tuple):
            raise InputError("'cases' must be a list, on a scope of distinct variables")
        columns, rows, gains = {variable: column for column, variable in enumerate(variables)}, [], []
        for case in cases:
            if not (isinstance(case, list | tuple) and len(case) == 2 and isinstance(case[0], Mapping)):
                raise InputError("each case must be a pair: an object of variables and values, and a number or null")
            tested, row = self._variables.scope(list(case[0])), [UNTESTED] * len(variables)
            if not columns.keys() >= set(tested):
                raise InputError(f"the case {shown(case[0])} tests a variable outside the scope")
            for variable, value in zip(tested, self._variables.row(tested, list(case[0].values())), strict=True):
                row[columns[variable]] = value
            rows.append(row)
            gains.append(self._gain_of(case[1]))
        for pair in itertools.pairwise(sorted(rows)):
            if UNTESTED in next((values for values in zip(*pair, strict=True) if values[0] != values[1]), (UNTESTED,)):
                raise InputError("the cases must be the leaves of a decision tree that tests the scope in order")
        self._add(variables, rows, gains, self._gain_of(default), name, stake=0)


def _cost_limit(document: dict[str, Json]) -> Json:
    key, other = ("cost_limit", "gain_floor") if document.get("sense") == "min" else ("gain_floor", "cost_limit")
    if document.get(other) is not None:
        raise InputError("'cost_limit' needs the sense 'min', and 'gain_floor' the sense 'max'")
    limit = document.get(key)
    if limit is not None and (type(limit) not in (int, float) or abs(limit) == math.inf):
        raise InputError(f"{key!r} must be a number")
    return limit if limit is None or key == "cost_limit" else -limit


def parse(text: Text) -> Problem:
    document = jsontext.loads(text)
    jsontext.require_version(text, document, FORMAT_VERSION_WITH_SUMS)
    jsontext.require_keys(text, document, [], _TOP_KEYS, "the problem")
    for key, kind, description in (("variables", dict, "an object"), ("constraints", list, "a list")):
        if not isinstance(document.get(key), kind):
            raise text.error(f"the problem needs {key!r}, {description}", jsontext.line_of(text, [key]))
    path: list[str | int] = ["sense"]
    try:
        builder = _Builder(document.get("sense", "max"))
        path = ["gain_floor" if "gain_floor" in document else "cost_limit"]
        limit = _cost_limit(document)
        has_tuples = False
        for name, domain in document["variables"].items():
            path = ["variables", name]
            if isinstance(domain, list):
                has_tuples |= any(isinstance(value, list) for value in domain)
            builder.add_variable(name, _frozen(domain))
        for index, entry in enumerate(document["constraints"]):
            path = ["constraints", index]
            jsontext.require_keys(text, entry, path, _CONSTRAINT_KEYS, "a constraint")
            _add_constraint(builder, {key: _frozen(part) for key, part in entry.items()} if has_tuples else entry)
    except InputError as error:
        if error.file:
            raise
        place = f"constraint {path[1]}: " if path[0] == "constraints" else ""
        raise text.error(place + error.cause, jsontext.line_of(text, path)) from None
    problem = replace(builder.build(), cost_limit=limit)
    if "decimals" in document:
        with text.locating(lambda: jsontext.line_of(text, ["decimals"])):
            problem = problem.in_decimals(whole_number("'decimals'", document["decimals"], 0, MOST_DECIMALS))
    hides = document.get("last_is_hidden", False)
    if type(hides) is not bool or (hides and not problem.variable_count):
        raise text.error(
            "'last_is_hidden' must be true or false, and needs a variable", jsontext.line_of(text, ["last_is_hidden"])
        )
    if hides and problem.sums and not _hides_apart_from_sums(problem):
        raise text.error(
            "a hidden variable must stand in no sum, and its constraints after them all",
            jsontext.line_of(text, ["last_is_hidden"]),
        )
    return problem.hiding_last_variable() if hides else problem


def _hides_apart_from_sums(problem: Problem) -> bool:
    hidden, clauses, sums = problem.first_literal[-2], problem.clauses, problem.sums
    on_hidden = clauses.constraint[clauses.owners()[clauses.literals >= hidden]]
    return bool((sums.literals < hidden).all() and (on_hidden > sums.constraint[-1]).all())


def _frozen(value: Json, depth: int = 0) -> Json:
    """Lists as tuples, so that they can be values."""
    if depth > MAX_NESTING:
        raise InputError("the JSON is nested too deeply")
    if isinstance(value, float) and abs(value) == float("inf"):
        raise InputError("a number is too large")
    if isinstance(value, dict):
        return {key: _frozen(part, depth + 1) for key, part in value.items()}
    return tuple(_frozen(part, depth + 1) for part in value) if isinstance(value, list) else value


def _add_constraint(builder: _Builder, entry: dict[str, Json]) -> None:
    options = {key: entry[key] for key in ("weight", "hard", "name", "default") if key in entry}
    form = entry.keys() - options.keys()
    if "name" in options:
        options["name"] = _frozen(options["name"])
        if isinstance(options["name"], dict):
            raise InputError("a name must be text or a number")
    if form & {"sum", "count"}:
        builder.add_sum_entry(entry | options)
    elif form == {"scope", "scores"} and options.keys() <= {"name", "default"}:
        builder.add_listed_scores(entry["scope"], entry["scores"], **options)
    elif form == {"scope", "cases"} and options.keys() <= {"name", "default"}:
        builder.add_cases(entry["scope"], entry["cases"], **options)
    elif form == {"clause"} and "default" not in options:
        builder.add_clause(entry["clause"], **options)
    elif form in ({"scope", "allowed"}, {"scope", "forbidden"}) and "default" not in options:
        builder.add_table(entry["scope"], allowed=entry.get("allowed"), forbidden=entry.get("forbidden"), **options)
    else:
        raise InputError(
            f"the keys {shown(list(entry))} do not make a constraint: give 'clause', or 'scope' with one of "
            "'allowed', 'forbidden', 'scores' and 'cases' ('default' goes with the last two, and 'weight' and 'hard' "
            "with the others), or 'sum' or 'count'"
        )


def write(problem: Problem, path: PathLike) -> None:
    """Save a problem as native JSON, or print it ("-"). Every assignment scores the same once it is read back."""
    if path == "-":
        sys.stdout.write(dumps(problem))
        return
    name = path_name(path)
    if format_by_name(name) in _OTHER_FORMATS:
        raise InputError("only native JSON is written, and this name promises another format; end it in .json", name)
    write_text(path, dumps(problem))


def dumps(problem: Problem) -> str:
    # A file whose sums are all short keeps to version 1, which every release can read.
    problem = problem.for_solving if has_only_short_sums(problem) else problem.with_hidden
    keys = json_keys(problem.names)
    variables = {
        key: [json_value(value) for value in problem.domain(variable)] if variable in problem.labels.domains else size
        for variable, (key, size) in enumerate(zip(keys, problem.sizes.tolist(), strict=True))
    }
    head: dict[str, Json] = {
        "format_version": FORMAT_VERSION_WITH_SUMS if problem.sums else FORMAT_VERSION,
        "sense": problem.sense,
    }
    if problem.cost_limit is not None:
        head["cost_limit" if problem.sense == "min" else "gain_floor"] = -problem.signed(problem.cost_limit)
    if problem.decimals:
        head["decimals"] = problem.decimals
    if problem.hides_last:
        head["last_is_hidden"] = True
    constraints = ",\n  ".join(map(json.dumps, _constraints(problem, keys)))
    return f'{json.dumps(head)[:-1]},\n "variables": {json.dumps(variables)},\n "constraints": [\n  {constraints}]}}\n'


def _constraints(problem: Problem, keys: list[str]) -> Iterator[dict[str, Json]]:
    clauses = problem.clauses
    values = [json_value(value) for variable in range(problem.variable_count) for value in problem.domain(variable)]
    literals, start, variable_of = clauses.literals.tolist(), clauses.start.tolist(), problem.variable_of.tolist()
    listed, default = (
        [
            None if no else as_written(score)
            for score, no in zip(problem.signed(gain).tolist(), forbidden.tolist(), strict=True)
        ]
        for gain, forbidden in (problem.listed, problem.default)
    )
    first_literal, sizes = problem.first_literal.tolist(), problem.sizes.tolist()
    sums = dict(sum_entries(problem, keys, values))
    for constraint, (begin, end) in enumerate(itertools.pairwise(problem.first_clause.tolist())):
        rows = [{variable_of[it]: values[it] for it in literals[start[c] : start[c + 1]]} for c in range(begin, end)]
        scope = list(dict.fromkeys(variable for row in rows for variable in row))
        entry: dict[str, Json]
        if constraint in sums:
            entry = sums[constraint]
        elif problem.never_holds[constraint]:
            entry = {"scope": [], "allowed": [], "weight": problem.stake(constraint)}
        elif len(rows) == 1 and problem.sense == "max" and default[constraint] == 0 and listed[begin] is not None:
            entry = {"clause": {keys[variable]: value for variable, value in rows[0].items()}, "weight": listed[begin]}
        elif any(math.prod(sizes[u] for u in scope if u not in row) > _MOST_EXPANDED for row in rows):
            cases = [
                [{keys[u]: value for u, value in row.items()}, score]
                for row, score in zip(rows, listed[begin:end], strict=True)
            ]
            entry = {
                "scope": [keys[u] for u in _in_testing_order(rows)],
                "cases": cases,
                "default": default[constraint],
            }
        else:
            scores = [
                [full, score]
                for row, score in zip(rows, listed[begin:end], strict=True)
                for full in itertools.product(
                    *([row[u]] if u in row else values[first_literal[u] : first_literal[u + 1]] for u in scope)
                )
            ]
            entry = {"scope": [keys[variable] for variable in scope], "scores": scores, "default": default[constraint]}
        if constraint in problem.labels.constraint_names:
            entry["name"] = json_value(problem.constraint_name(constraint))
        yield entry


def _in_testing_order(rows: list[dict[int, Json]]) -> list[int]:
    order = graphlib.TopologicalSorter[int]({variable: () for row in rows for variable in row})
    for earlier, later in {pair for row in rows for pair in itertools.pairwise(row)}:
        order.add(later, earlier)
    return list(order.static_order())
