"""The native JSON format, read and written."""

import itertools
import json
import sys
from collections.abc import Iterator
from dataclasses import replace

from gpukcsp.errors import InputError, shown
from gpukcsp.formats import jsontext
from gpukcsp.formats.text import Text
from gpukcsp.problem.builder import ProblemBuilder
from gpukcsp.problem.labels import json_keys, json_value
from gpukcsp.problem.model import Problem
from gpukcsp.problem.numbers import as_written
from gpukcsp.runtime.files import FORMAT_VERSION, Json, PathLike, write_text
from gpukcsp.runtime.limits import MAX_NESTING

_TOP_KEYS = ("variables", "constraints", "sense", "cost_limit", "format_version")
_CONSTRAINT_KEYS = ("clause", "scope", "allowed", "forbidden", "scores", "default", "weight", "hard", "name")


def parse(text: Text) -> Problem:
    document = jsontext.loads(text)
    jsontext.require_version(text, document)
    jsontext.require_keys(text, document, [], _TOP_KEYS, "the problem")
    for key, kind, description in (("variables", dict, "an object"), ("constraints", list, "a list")):
        if not isinstance(document.get(key), kind):
            raise text.error(f"the problem needs {key!r}, {description}", jsontext.line_of(text, [key]))
    path: list[str | int] = ["sense"]
    try:
        builder = ProblemBuilder(document.get("sense", "max"))
        path, limit = ["cost_limit"], document.get("cost_limit")
        if limit is not None and (type(limit) is not int or document.get("sense") != "min"):
            raise InputError("'cost_limit' must be a whole number, and needs the sense 'min'")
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
    return replace(builder.build(), cost_limit=limit)


def _frozen(value: Json, depth: int = 0) -> Json:
    """Lists as tuples, so that they can be values."""
    if depth > MAX_NESTING:
        raise InputError("the JSON is nested too deeply")
    if isinstance(value, float) and abs(value) == float("inf"):
        raise InputError("a number is too large")
    if isinstance(value, dict):
        return {key: _frozen(part, depth + 1) for key, part in value.items()}
    return tuple(_frozen(part, depth + 1) for part in value) if isinstance(value, list) else value


def _add_constraint(builder: ProblemBuilder, entry: dict[str, Json]) -> None:
    options = {key: entry[key] for key in ("weight", "hard", "name", "default") if key in entry}
    form = entry.keys() - options.keys()
    if "name" in options:
        options["name"] = _frozen(options["name"])
        if isinstance(options["name"], dict):
            raise InputError("a name must be text or a number")
    if form == {"scope", "scores"} and options.keys() <= {"name", "default"}:
        builder.add_scores(entry["scope"], entry["scores"], **options)
    elif form == {"clause"} and "default" not in options:
        builder.add_clause(entry["clause"], **options)
    elif form in ({"scope", "allowed"}, {"scope", "forbidden"}) and "default" not in options:
        builder.add_table(entry["scope"], allowed=entry.get("allowed"), forbidden=entry.get("forbidden"), **options)
    else:
        raise InputError(
            f"the keys {shown(list(entry))} do not make a constraint: give 'clause', or 'scope' with one of "
            "'allowed', 'forbidden' and 'scores' ('default' goes with 'scores'; 'weight' and 'hard' with the others)"
        )


def write(problem: Problem, path: PathLike) -> None:
    """Save a problem as native JSON, or print it ("-"). Every assignment scores the same once it is read back."""
    if path == "-":
        sys.stdout.write(dumps(problem))
    else:
        write_text(path, dumps(problem))


def dumps(problem: Problem) -> str:
    keys = json_keys(problem.names)
    variables = {
        key: [json_value(value) for value in problem.domain(variable)] if variable in problem.labels.domains else size
        for variable, (key, size) in enumerate(zip(keys, problem.sizes.tolist(), strict=True))
    }
    head = {"format_version": FORMAT_VERSION, "sense": problem.sense}
    if problem.cost_limit is not None:
        head["cost_limit"] = problem.cost_limit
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
    first_literal = problem.first_literal.tolist()
    for constraint, (begin, end) in enumerate(itertools.pairwise(problem.first_clause.tolist())):
        rows = [{variable_of[it]: values[it] for it in literals[start[c] : start[c + 1]]} for c in range(begin, end)]
        scope = list(dict.fromkeys(variable for row in rows for variable in row))
        entry: dict[str, Json]
        if problem.never_holds[constraint]:
            entry = {"scope": [], "allowed": [], "weight": problem.stake(constraint)}
        elif len(rows) == 1 and problem.sense == "max" and default[constraint] == 0 and listed[begin] is not None:
            entry = {"clause": {keys[variable]: value for variable, value in rows[0].items()}, "weight": listed[begin]}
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
