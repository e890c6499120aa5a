"""Choosing the reader for a file, by its name and its content."""

import os
import re
from dataclasses import replace
from pathlib import PurePath

from gpukcsp.errors import InputError, one_of, whole_number
from gpukcsp.formats import dimacs, graphs, lookalikes, native, uai, wcsp
from gpukcsp.formats.text import COMPRESSED_SUFFIXES, Source, Text, load
from gpukcsp.formats.xcsp3 import reader as xcsp3
from gpukcsp.problem.model import Problem

FORMATS = ("json", "wcsp", "cnf", "wcnf", "gset", "col", "uai", "lg", "xcsp3")
_ALIASES = {"rud": "gset", "rudy": "gset", "xml": "xcsp3", "xcsp": "xcsp3"}
_SAME_READER = {"wcnf": "cnf", "lg": "uai"}


def read(
    path: Source, *, format: str | None = None, colors: int | None = None, evidence: Source | None = None
) -> Problem:
    """Read a problem from a file, which may be compressed: a path, an open file, or "-" for standard input.

    format: json, wcsp, cnf, wcnf, gset, col, uai, lg or xcsp3; by default it is told from the name and the content.
    colors: the colours of a .col graph, or the parts of a cut graph (2 by default).
    evidence: a file of observed values for a uai network.

    Anything odd that did not stop the reading is listed in the problem's `warnings`.
    """
    text = load(path)
    return parse(text, format, colors, None if evidence is None else load(evidence))


def parse(text: Text, format: str | None = None, colors: int | None = None, evidence: Text | None = None) -> Problem:
    try:
        if not text.data:
            raise text.error("the file is empty", 1)
        lookalikes.refuse_matrix_market(text)
        declared = format is not None or _format_by_name(text) in FORMATS
        if format is None:
            format = _detect(text)
        format = one_of("format", _ALIASES.get(str(format).lower(), str(format).lower()), FORMATS)
        if colors is not None:
            colors = whole_number("the number of colours", colors, 1)
            if format not in ("gset", "col"):
                raise text.error(f"--colors is for graphs, and this is a {format} file")
        if evidence is not None and format not in ("uai", "lg"):
            raise text.error(f"--evidence is for uai files, and this is a {format} file")
        problem = _parse_as(format, text, colors, evidence, declared)
    except InputError as error:
        raise (error if error.file else type(error)(error.cause, text.name)) from None
    except MemoryError:
        raise text.error("there is not enough memory to read it") from None
    return replace(problem, format=format, warnings=tuple(text.warnings))


def _parse_as(format: str, text: Text, colors: int | None, evidence: Text | None, declared: bool) -> Problem:
    match format:
        case "json":
            return native.parse(text)
        case "wcsp":
            return wcsp.parse(text)
        case "cnf" | "wcnf":
            return dimacs.parse(text, weighted=format == "wcnf")
        case "gset":
            return graphs.parse_gset(text, colors or 2, says_graph=declared)
        case "col":
            return graphs.parse_col(text, colors)
        case "xcsp3":
            return xcsp3.parse(text)
    beside = _unpacked_name(text.name) + ".evid"
    if evidence is None and os.path.exists(beside):
        text.warn(f"the evidence in {beside} was not used; pass it with --evidence")
    return uai.parse(text, format == "lg", evidence)


def _unpacked_name(name: str) -> str:
    while name.lower().endswith(COMPRESSED_SUFFIXES):
        name = name.rpartition(".")[0]
    return name


def _format_by_name(text: Text) -> str:
    """The format that the extension stands for, or else the extension itself."""
    suffix = PurePath(_unpacked_name(text.name)).suffix.lower()[1:]
    return _ALIASES.get(suffix, suffix)


def _detect(text: Text) -> str:
    by_name, by_content = _format_by_name(text), _sniff(text.data)
    if by_name not in FORMATS:
        if by_content in (None, "gset"):
            lookalikes.refuse_by_marks(text, by_name)
        if by_content is None:
            if _is_edge_list(text.data):
                raise text.error(lookalikes.NO_HEADER, 1)
            raise text.error(f"cannot tell the format; name it with --format ({', '.join(FORMATS)})")
        return by_content
    # A wcsp file starts with any token at all, so it can look like anything.
    if by_content is None or (by_name == "wcsp" and _opens_like_wcsp(text.data)):
        return by_name
    if _SAME_READER.get(by_content, by_content) != _SAME_READER.get(by_name, by_name):
        raise text.error(f"the name says {by_name}, but the content looks like {by_content}; choose with --format", 1)
    return by_name


def _opens_like_wcsp(data: bytes) -> bool:
    return re.match(rb"\s*\S+(\s+[0-9]+){4}(\s|$)", data[:4096]) is not None


def _first_lines(data: bytes) -> list[list[bytes]]:
    """The words of each, in lower case, leaving out comments."""
    lines = []
    for match in re.finditer(rb"^[ \t]*([^\scC#%][^\n]{0,400})", data, re.MULTILINE):
        lines.append(match[1].lower().split())
        if len(lines) == 1000:
            break
    return lines


def _is_edge_list(data: bytes) -> bool:
    """Pairs throughout, or pairs with attributes, or triples that cannot be clauses."""
    lines = _first_lines(data)
    pairs = all(len(line) == 2 or (len(line) > 2 and line[2].startswith(b"{")) for line in lines)
    triples = all(len(line) == 3 for line in lines)
    return len(lines) > 1 and (pairs or triples) and not all(line[-1] == b"0" for line in lines)


def _sniff(data: bytes) -> str | None:
    """The format that the content can only be, if there is one."""
    lines = _first_lines(data)
    opening = data[:4096].lstrip()
    first_line = opening.partition(b"\n")[0].split()
    if opening[:1] in (b"{", b"<"):
        return "json" if opening[:1] == b"{" else "xcsp3"
    if not lines:
        return None
    head = lines[0]
    if head[0] == b"p" and len(head) > 1 and head[1] in (b"cnf", b"wcnf", b"edge", b"edges", b"col"):
        return head[1].decode() if head[1].endswith(b"cnf") else "col"
    if head[0] in (b"markov", b"bayes"):
        return "uai"
    if any(line[0] == b"h" and line[-1] == b"0" for line in lines):
        return "wcnf"
    all_end_in_zero = all(line[-1] == b"0" for line in lines)
    named = re.fullmatch(rb"[+-]?[0-9]+|[cChH#%]", first_line[0] if first_line else b"c") is None
    if _opens_like_wcsp(data) and not all_end_in_zero and (named or (len(first_line) == 5 and first_line[4] != b"0")):
        return "wcsp"
    counts = len(head) in (2, 3) and head[0].isdigit() and head[1].isdigit() and head[-1] != b"0"
    if counts and len(lines) > 1 and all(len(line) == 3 for line in lines[1:-1] or lines[1:]):
        return "gset"
    return None
