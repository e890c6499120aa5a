"""Reading a problem in any format."""

import contextlib
import gc
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from gpukcsp.errors import EmptyFile, InputError, one_of, whole_number
from gpukcsp.formats import dimacs, edges, graphs, matrix_market, native, opb, qubo, uai, wcsp
from gpukcsp.formats.cfn import reader as cfn
from gpukcsp.formats.detection import FORMATS, detect, format_by_flag, format_by_name, unpacked_name
from gpukcsp.formats.text import Source, Text, load
from gpukcsp.formats.xcsp3 import reader as xcsp3
from gpukcsp.problem.model import Problem, Sense
from gpukcsp.runtime.limits import TooLarge

CUT_GRAPHS = ("gset", "edges", "mtx")
_WITH_SUMS = {"wcsp": wcsp.parse, "cfn": cfn.parse, "opb": opb.parse, "wbo": opb.parse, "xcsp3": xcsp3.parse}


def read(
    path: Source,
    *,
    format: str | None = None,
    colors: int | None = None,
    evidence: Source | None = None,
    sense: Sense | None = None,
) -> Problem:
    """Read a problem from a file, which may be compressed: a path, an open file, or "-" for standard input.

    format: json, wcsp, cfn, cnf, wcnf, opb, wbo, gset, col, edges, mtx, qubo, coo, biqmac, mqlib, orlib, qpbo, qs, uai,
        lg or xcsp3; by default it is told from the name and the content.
    colors: the colours of a .col graph, or the parts of a cut graph (2 by default).
    evidence: a file of observed values for a uai network.
    sense: "max" or "min" for a QUBO file, in place of its dialect's.

    Anything odd that did not stop the reading is listed in the problem's `warnings`.
    """
    text = load(path)
    return parse(text, format, colors, None if evidence is None else load(evidence), sense)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A reader makes millions of objects and no cycles, and the collector would walk them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def parse(
    text: Text,
    format: str | None = None,
    colors: int | None = None,
    evidence: Text | None = None,
    sense: Sense | None = None,
) -> Problem:
    try:
        if not text.data:
            raise EmptyFile("the file is empty", text.name, 1)
        declared = format is not None or format_by_name(text.name) in FORMATS
        if format is None:
            format = detect(text)
        format = one_of("format", format_by_flag(format), FORMATS)
        if colors is not None:
            colors = whole_number("the number of colours", colors, 1)
            if format not in (*CUT_GRAPHS, "col"):
                raise text.error(f"--colors is for graphs, and this is a {format} file")
        if evidence is not None and format not in ("uai", "lg"):
            raise text.error(f"--evidence is for uai files, and this is a {format} file")
        if format != "mtx" and matrix_market.BANNER.match(text.data):
            raise text.error(f"this is a Matrix Market file, and no {format} file; use --format mtx", 1)
        if sense is not None and one_of("sense", sense, ("max", "min")) and format not in qubo.DIALECTS:
            raise text.error(f"--maximize and --minimize are for QUBO files, and the {format} format fixes its sense")
        problem = (
            qubo.parse(text, format, sense)
            if format in qubo.DIALECTS
            else _parse_as(format, text, colors, evidence, declared)
        )
    except InputError as error:
        raise (error if error.file else type(error)(error.cause, text.name)) from None
    except MemoryError:
        raise text.error("there is not enough memory to read it") from None
    return replace(
        problem,
        format=problem.format if format in ("opb", "wbo") else format,
        warnings=tuple(dict.fromkeys(text.warnings)),
        read_as_tables=partial(_with_tables, format, text) if problem.sums and format in _WITH_SUMS else None,
    )


@_without_garbage_collection()
def _with_tables(format: str, text: Text) -> Problem | None:
    try:
        return _WITH_SUMS[format](replace(text, warnings=[]), as_tables=True)
    except (TooLarge, MemoryError):
        return None


def _parse_as(format: str, text: Text, colors: int | None, evidence: Text | None, declared: bool) -> Problem:
    if format in _WITH_SUMS:
        return _WITH_SUMS[format](text)
    match format:
        case "json":
            return native.parse(text)
        case "cnf" | "wcnf":
            return dimacs.parse(text, weighted=format == "wcnf")
        case "gset":
            return graphs.parse_gset(text, colors or 2, says_graph=declared)
        case "col":
            return graphs.parse_col(text, colors)
        case "edges":
            return edges.parse(text, colors or 2, format_by_name(text.name), says_graph=declared)
        case "mtx":
            return matrix_market.parse(text, colors or 2)
    beside = unpacked_name(text.name) + ".evid"
    if evidence is None and os.path.exists(beside):
        text.warn(f"the evidence in {beside} was not used; pass it with --evidence")
    return uai.parse(text, format == "lg", evidence)
