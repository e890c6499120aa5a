"""Files that would pass for a cut graph and are none, each refused by its own name."""

import re

import numpy as np

from gpukcsp.formats.text import Text
from gpukcsp.formats.tokens import Tokens

_QUBO_SUFFIXES = ("qubo", "qpbo", "sparse")
_QUBO_MARK = re.compile(rb"^[ \t]*(p[ \t]+qubo\b|#[ \t]*vartype[ \t]*[=:])", re.MULTILINE | re.IGNORECASE)
_MATRIX_MARKET_MARK = re.compile(rb"\s*%+[ \t]*MatrixMarket\b", re.IGNORECASE)
_NUMBER_OR_ATTRIBUTES = re.compile(r"[+-]?\.?[0-9]|\{")
_NO_QUBO = "QUBO files cannot be read yet. If this is a graph to cut, say so with --format gset"
_NO_MATRIX_MARKET = (
    "Matrix Market files cannot be read yet; write the graph as a line 'n m' and then lines 'u v weight'"
)
NO_HEADER = "the line 'n m' with the numbers of vertices and edges is missing; bare edge lists cannot be read yet"


def refuse_matrix_market(text: Text) -> None:
    if mark := _MATRIX_MARKET_MARK.match(text.data):
        raise text.error(_NO_MATRIX_MARKET, text.line_at(mark.end()))


def refuse_by_marks(text: Text, suffix: str) -> None:
    """For a file that neither its name nor its reader's options declare to be of a format that we read."""
    if mark := _QUBO_MARK.search(text.data):
        raise text.error(f"this line marks a QUBO, and {_NO_QUBO}", text.line_at(mark.end()))
    if suffix in _QUBO_SUFFIXES:
        raise text.error(f"the extension .{suffix} marks a QUBO, and {_NO_QUBO}", 1)
    if suffix == "mtx":
        raise text.error(_NO_MATRIX_MARKET, 1)


def refuse_edge_list(tokens: Tokens, line_starts: np.ndarray, says_graph: bool) -> None:
    """A first line that reads as an edge is one. If the file says it is a graph, a right edge count overrules."""
    if len(line_starts) < 2 or line_starts[1] < 3 or not _NUMBER_OR_ATTRIBUTES.match(tokens.word(2)):
        return
    if not (says_graph and tokens.values[1] == len(line_starts) - 2):
        raise tokens.error(0, NO_HEADER)


def refuse_diagonal(tokens: Tokens, lines: np.ndarray, edges: np.ndarray) -> None:
    """QUBO files share the layout of cut graphs, and only their diagonal tells them apart."""
    tokens.refuse(edges[:, 0] == edges[:, 1], lines, f"a diagonal entry points to a QUBO, and {_NO_QUBO}")
