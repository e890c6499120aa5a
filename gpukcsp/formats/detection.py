"""Telling a file's format from its name and its content."""

import itertools
import re
from pathlib import PurePath

from gpukcsp.errors import InputError
from gpukcsp.formats import edges, matrix_market, opb, qubo
from gpukcsp.formats.cells import table_of
from gpukcsp.formats.edge_columns import names_both_ends
from gpukcsp.formats.text import COMPRESSED_SUFFIXES, Text

FORMATS = (
    "json",
    "wcsp",
    "cfn",
    "cnf",
    "wcnf",
    "opb",
    "wbo",
    "gset",
    "col",
    "edges",
    "mtx",
    *qubo.DIALECTS,
    "uai",
    "lg",
    "xcsp3",
)
ALIASES = {"rud": "gset", "rudy": "gset", "xml": "xcsp3", "xcsp": "xcsp3", "edgelist": "edges", "qbsolv": "qubo"}
_EXTENSIONS = {**ALIASES, "sparse": "biqmac"}
_SAME_READER = {"wcnf": "cnf", "lg": "uai", "wbo": "opb"}
_LIKE_GSET = ("biqmac", "mqlib", "qpbo", "qs", "edges", "coo")
_NUMBER = re.compile(rb"[-+.0-9][-+.0-9eE]*")
_SAMPLE_BYTES = 2**16
_CFN = re.compile(rb'(?:\s|#[^\n]*\n|//[^\n]*\n)*+[{\[]\s*(?:"?problem\b|[{\[][^{}\[\]]*[<>])')
_OPB = re.compile(
    rb"(?:\s|\*[^\n]*\n)*+(?:(?:min|max|soft)\s*+:|[-+~*\w\s\[\]]++(?:%b)\s*+[-+]?\s*+[0-9]++\s*+;)"
    % opb.RELATION.encode()
)


def unpacked_name(name: str) -> str:
    while name.lower().endswith(COMPRESSED_SUFFIXES):
        name = name.rpartition(".")[0]
    return name


def format_by_name(name: str) -> str:
    """The format that the extension stands for, or else the extension itself."""
    suffix = PurePath(unpacked_name(name)).suffix.lower()[1:]
    return _EXTENSIONS.get(suffix, suffix)


def format_by_flag(word: object) -> str:
    """The format that --format stands for, or else that word in lower case."""
    return ALIASES.get(str(word).lower(), str(word).lower())


def detect(text: Text) -> str:
    by_name, by_content = format_by_name(text.name), _sniff(text.data)
    if by_content == "qs" and by_name in ("biqmac", "mqlib", "qpbo"):  # these read the offset too
        return by_name
    if by_content in ("mtx", "qs", "qubo", "coo", "orlib") and by_name in (*qubo.DIALECTS, "edges"):
        return by_content
    if by_name == "qubo" and by_content in (None, "gset", "edges"):  # this extension settles no dialect
        if len(next(iter(_first_lines(text.data)), [])) == 2:
            raise text.error("nothing says of which dialect this QUBO is: choose --format biqmac, mqlib or qpbo", 1)
        return "coo"
    if by_name not in FORMATS:
        if by_content is None and by_name not in edges.SEPARATOR_OF_EXTENSION:
            raise text.error(f"cannot tell the format; name it with --format ({', '.join(FORMATS)})")
        return by_content or "edges"
    # A wcsp file starts with any token at all, and a vertex may have any name, so they can look like anything.
    if by_content in (None, "edges") or (by_name == "wcsp" and _opens_like_wcsp(text.data)):
        return by_name
    if (by_content == "gset" and by_name in _LIKE_GSET) or (by_name == "edges" and _is_edge_list(text.data)):
        return by_name
    if (by_name, by_content) == ("json", "cfn"):
        return by_content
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
    """Below what may be a header: pairs throughout, with or without attributes, or one number of weighted columns."""
    start = re.match(rb"(?:[ \t]*+(?:[#%][^\n]*+)?\n)*+", data)
    assert start is not None
    sample = data[start.end() : start.end() + _SAMPLE_BYTES]
    if start.end() + len(sample) < len(data):
        sample = sample.rpartition(b"\n")[0]
    try:
        rows = list(itertools.islice(table_of(Text("", sample), sample.decode()), 1000))
    except InputError:
        return False
    if len(rows) < 2:
        return False
    if names_both_ends(rows[0]):
        return True
    if all(len(cells) == 2 or (len(cells) > 2 and cells[2].startswith("{")) for _, cells in rows):
        return True
    if not all(len(cells) == len(rows[0].cells) in (3, 4) for _, cells in rows):
        return False
    has_weights = all(_NUMBER.fullmatch(cells[2].replace(",", ".").encode()) for _, cells in rows[1:])
    return has_weights and not all(cells[-1] == "0" for _, cells in rows)


def _sniff(data: bytes) -> str | None:
    """The format that the content can only be, if there is one."""
    lines = _first_lines(data)
    opening = data[:4096].lstrip()
    first_line = opening.partition(b"\n")[0].split()
    end = len(data) if b";" in data else _SAMPLE_BYTES  # the mark of opb would run through a whole file of numbers
    for format, mark in (("mtx", matrix_market.BANNER), ("cfn", _CFN), ("opb", _OPB)):
        if mark.match(data, 0, end if format == "opb" else len(data)):
            return format
    if opening[:1] in (b"{", b"<"):
        return "json" if opening[:1] == b"{" else "xcsp3"
    if not lines:
        return "edges" if _is_edge_list(data) else None
    head = lines[0]
    if head[0] == b"p" and len(head) > 1 and head[1] in (b"cnf", b"wcnf", b"edge", b"edges", b"col"):
        return head[1].decode() if head[1].endswith(b"cnf") else "col"
    if head[:2] == [b"p", b"qubo"]:
        return "qubo"
    if qubo.VARTYPE.search(data, 0, qubo.MARKED_BYTES):
        return "coo"
    if len(head) == 2 and qubo.QS_MARK.search(data, 0, qubo.MARKED_BYTES):
        return "qs"
    if len(lines) > 2 and [len(line) for line in lines[:3]] == [1, 2, 3] and all(map(bytes.isdigit, head + lines[1])):
        return "orlib"
    if head[0] in (b"markov", b"bayes"):
        return "uai"
    if any(line[0] == b"h" and line[-1] == b"0" for line in lines):
        return "wcnf"
    all_end_in_zero = all(line[-1] == b"0" for line in lines)
    named = re.fullmatch(rb"[+-]?[0-9]+|[cChH#%]", first_line[0] if first_line else b"c") is None
    if _opens_like_wcsp(data) and not all_end_in_zero and (named or (len(first_line) == 5 and first_line[4] != b"0")):
        return "wcsp"
    counts = len(head) in (2, 3) and head[0].isdigit() and head[1].isdigit() and head[-1] != b"0"
    is_header = counts and (len(head) == 2 or not (_NUMBER.fullmatch(head[2]) or head[2].startswith(b"{")))
    if is_header and len(lines) > 1 and all(len(line) == 3 for line in lines[1:-1] or lines[1:]):
        return "gset"
    return "edges" if _is_edge_list(data) else None
