"""Solution files: ours, and those that other solvers write."""

import itertools
import re
from xml.sax.saxutils import escape

import numpy as np

from gpukcsp.errors import InputError, shown
from gpukcsp.formats import jsontext
from gpukcsp.formats.text import Source, Text, load
from gpukcsp.formats.tokens import Tokens
from gpukcsp.formats.xcsp3 import instantiation
from gpukcsp.formats.xcsp3.variables import INTEGER
from gpukcsp.problem.fixing import UNSET, partial_indices
from gpukcsp.problem.labels import Label
from gpukcsp.problem.model import Assignment, Problem
from gpukcsp.problem.numbers import Number
from gpukcsp.runtime.arrays import Integers
from gpukcsp.runtime.files import PathLike, write_text

_MAXSAT_STATUS = {
    "optimal": ("OPTIMUM FOUND", 30),
    "infeasible": ("UNSATISFIABLE", 20),
    "feasible": ("SATISFIABLE", 10),
    "unknown": ("UNKNOWN", 0),
}


def read_solution(problem: Problem, path: Source, partial: bool = False) -> dict[Label, Label]:
    """The assignment in a solution file, as a mapping of names to values.

    It reads our JSON results, a JSON object of names and values, a line of value indices (.sol), MaxSAT `v` lines,
    opb `v` lines, wcsp and qbsolv logs, UAI MPE files and XCSP3 instantiations.
    partial: a file that names its variables may leave some out, as `initial` and `fixed` may.
    """
    text = load(path)
    try:
        assignment = _assignment(problem, text, partial)
        if not partial:
            return problem.named(problem.indices(assignment))
        indices = partial_indices(problem, assignment)[: problem.variable_count]
        return dict(itertools.compress(problem.named(np.maximum(indices, 0)).items(), indices != UNSET))
    except InputError as error:
        raise (error if error.file else text.error(error.cause)) from None


def write_solution(problem: Problem, assignment: Assignment, path: PathLike) -> None:
    """Write an assignment, given by names or as value indices, as a .sol file. The write is atomic."""
    write_text(path, sol_text(problem, problem.indices(assignment)))


def _assignment(problem: Problem, text: Text, partial: bool) -> Assignment:
    if text.data.lstrip().startswith(b"{"):
        document = jsontext.loads(text)
        if not isinstance(document.get("assignment"), dict):
            return document
        jsontext.require_version(text, document)
        return document["assignment"]
    if b"<instantiation" in text.data:
        return instantiation.parse(problem, text, partial)
    if b"Energy of solution" in text.data:
        lines = re.findall(rb"^[ \t]*([01]+)\s*$", text.data, re.MULTILINE)
        return [int(digit) for digit in lines[-1].decode()] if lines else []
    if re.search(rb"^[ \t]*[vs]\b", text.data, re.MULTILINE):
        return _v_lines(problem, text, partial)
    if re.search(rb"^(Optimum|Primal bound):", text.data, re.MULTILINE):  # a log: its last line of numbers counts
        lines = re.findall(rb"^[ \t]*[0-9][0-9 \t]*$", text.data, re.MULTILINE)
        return [int(word[:30]) for word in lines[-1].split()] if lines else []
    tokens = Tokens(text)
    first = 0
    if tokens.word(0).upper() in ("MPE", "MAP"):
        first = int(np.flatnonzero(~tokens.is_integer)[-1]) + 1  # the solution after the last -BEGIN- counts
        first += 2 if len(tokens) - first == problem.variable_count + 2 and tokens.values[first] == 1 else 1
        if tokens.integer(first - 1, "the number of variables") != problem.variable_count:
            raise tokens.error(first - 1, f"the problem has {problem.variable_count} variables")
    indices = np.arange(first, len(tokens))
    values = tokens.integers(indices, "a value index")
    if len(values) != problem.variable_count:
        raise tokens.error(len(tokens), f"expected {problem.variable_count} values, but found {len(values)}")
    if problem.format in ("uai", "lg"):  # an observed variable is written with its value in the network
        return dict(zip(problem.names, values.tolist(), strict=True))
    tokens.refuse((values < 0) | (values >= problem.sizes), indices, "the value {} is outside its variable's domain")
    return values


def _v_lines(problem: Problem, text: Text, partial: bool) -> Assignment:
    matches = list(re.finditer(rb"^[ \t]*v\b(.*)", text.data, re.MULTILINE))
    if not matches:
        raise text.error("there is no 'v' line with an assignment")
    line = text.line_at(matches[0].start())
    words = b" ".join(match[1] for match in matches).decode().split()
    count, joined = problem.variable_count, "".join(words)
    if len(joined) == count and set(joined) <= {"0", "1"}:
        return [int(digit) for digit in joined]
    if problem.format in ("opb", "wbo"):
        values = {word.lstrip("-~"): int(word[0] not in "-~") for word in words}
        if len(values) < len(words):
            raise text.error("the 'v' lines must give each variable once", line)
        return values
    if not all(re.fullmatch(INTEGER, word) for word in words):
        raise text.error(f"expected {count} digits 0 or 1, or signed literals, but found {shown(joined)}", line)
    numbers = list(map(int, words))
    if problem.format not in ("cnf", "wcnf"):
        return numbers
    literals = [number for number in numbers if number]
    if partial and len(set(map(abs, literals))) == len(literals):
        return {str(abs(literal)): int(literal > 0) for literal in literals}
    if sorted(map(abs, literals)) != list(range(1, count + 1)):
        raise text.error(f"the 'v' lines must give each of the {count} variables once", line)
    return [int(literal > 0) for literal in sorted(literals, key=abs)]


def sol_text(problem: Problem, indices: Integers) -> str:
    """One line of value indices. XCSP3, whose solutions hold values, gets an instantiation."""
    if problem.format == "xcsp3":
        names, values = escape(" ".join(map(str, problem.names))), " ".join(map(str, problem.labels.values(indices)))
        return f"<instantiation> <list> {names} </list> <values> {values} </values> </instantiation>\n"
    numbers = problem.labels.values(indices) if problem.format in ("uai", "lg") else indices.tolist()
    return " ".join(map(str, numbers)) + "\n"


def competition_text(
    problem: Problem, indices: Integers, objective: Number, status: str, bound: Number = 0
) -> tuple[str, int | None]:
    """The lines that solvers of the problem's format print, and that format's exit code if it has its own."""
    solved = status in ("optimal", "feasible")
    line = sol_text(problem, indices)
    verdict, code = _MAXSAT_STATUS[status]
    match problem.format:
        case "cnf" | "wcnf":
            return f"o {objective}\ns {verdict}\nv {line.replace(' ', '')}" if solved else f"s {verdict}\n", code
        case "opb" | "wbo" if solved:
            literals = " ".join(f"{'' if value else '-'}{name}" for name, value in problem.named(indices).items())
            return (
                f"o {objective}\ns {verdict}\n" if problem.has_objective else "s SATISFIABLE\n"
            ) + f"v {literals}\n", None
        case "qubo":
            return f"{line.replace(' ', '')}{objective} Energy of solution\n", None
        case "xcsp3" if not problem.has_objective and objective == 0:
            return f"o 0\ns SATISFIABLE\nv {line}", None
        case "xcsp3" if not problem.has_objective:  # the objective counts the constraints that are broken
            return f"o {objective}\ns {'UNSATISFIABLE' if bound > 0 else 'UNKNOWN'}\n", None
        case "uai" | "lg":
            return f"MPE\n{problem.variable_count} {line}", None
        case "wcsp" | "cfn" if solved:
            return f"{line}{'Optimum' if status == 'optimal' else 'Primal bound'}: {objective}\n", None
        case "wcsp" | "cfn":
            return "No solution\n" if status == "infeasible" else "No solution found\n", None
    return f"o {objective}\ns {verdict}\nv {line}" if solved else f"s {verdict}\n", None


def unsolved_text(format: str, is_unsupported: bool) -> tuple[str, int | None]:
    """Return the competition's lines for a run that ended before it had a problem."""
    if format in ("wcsp", "cfn", "uai", "lg", "qubo"):  # their solvers print no status line
        return "", None
    if is_unsupported and format in ("xcsp3", "opb", "wbo"):
        return "s UNSUPPORTED\n", None
    verdict, code = _MAXSAT_STATUS["unknown"]
    return f"s {verdict}\n", code if format in ("cnf", "wcnf") else None
