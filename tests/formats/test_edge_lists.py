"""Edge lists as spreadsheets, pandas and networkx save them, against networkx's own cuts."""

import csv
import io
import itertools
import re
import unicodedata

import networkx as nx
import pytest
from texts import read, scores

from gpukcsp import InputError

NAMES = {
    "numbers": [3, 0, 10, 7],
    "words": ["mill", "port", "café", "inn"],
    "phrases": ["New York", "Room #1", 'the "Inn", Bath', "C#; or F#"],
}


def graph_on(names, weights=(4, 1.5, -2, 1200, 3)):
    a, b, c, d = names
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        (*ends, it) for ends, it in zip([(a, b), (b, c), (c, a), (c, d), (d, a)], weights, strict=True)
    )
    return graph


def assert_same_cuts(problem, graph, weight="weight"):
    assert sorted(problem.names) == sorted(map(str, graph))
    for sides in itertools.product((0, 1), repeat=len(graph)):
        cut = nx.cut_size(graph, list(itertools.compress(graph, sides)), weight=weight)
        assert problem.score(dict(zip(map(str, graph), sides, strict=True))).objective == cut


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("file", ["g.csv", "g.txt", "g.edges"])
def test_what_pandas_saves(names, file):
    graph = graph_on(NAMES[names])
    frame = nx.to_pandas_edgelist(graph)
    for separator, index, quoting, weighted in itertools.product(
        ",;\t| ", (False, True), (csv.QUOTE_MINIMAL, csv.QUOTE_ALL), (False, True)
    ):
        if separator == " " and index and quoting == csv.QUOTE_MINIMAL:
            continue
        columns = ["weight", "target", "source"] if weighted else ["source", "target"]
        decimal = "," if separator == ";" else "."
        problem = read(file, frame[columns].to_csv(sep=separator, index=index, quoting=quoting, decimal=decimal))
        assert_same_cuts(problem, graph, "weight" if weighted else None)
        assert not problem.warnings
    for separator in ",;\t":
        assert_same_cuts(read(file, frame.to_csv(sep=separator, index=False, header=False)), graph)


@pytest.mark.parametrize("data", [True, False, ["weight"]])
@pytest.mark.parametrize("delimiter", " ,;\t")
@pytest.mark.parametrize("names", [NAMES["numbers"], NAMES["words"], [(0, 0), (0, 1), (1, 0), (1, 1)]])
def test_what_networkx_saves(names, delimiter, data):
    graph = graph_on(names)
    nx.set_edge_attributes(graph, "#f00", "colour")
    nx.write_edgelist(graph, stream := io.BytesIO(), delimiter=delimiter, data=data)
    assert_same_cuts(read("g", stream.getvalue().decode()), graph, "weight" if data else None)


@pytest.mark.parametrize(
    ("name", "content", "largest_cut", "warning"),
    [
        ("g.csv", "1, 2\n2, 3\n3, 1", 2, None),
        ("g.tsv", "source\ttarget\n1\t2\n2\t3\n3\t1", 2, None),
        ("g.csv", "source,target,weight\nmill,port,4\nport,depot,1\ndepot,mill,2", 6, None),
        ("g.csv", "sep=;\nFrom ;To ;Cost;\n a ;b;2,5;\n;;;\nb;c;1;\nc;a;1;\n;;;", 3.5, None),
        ("g.csv", '"a" , "b"\n"b", c\nc,"a"', 2, None),
        ("g.csv", ",0,1\n0,5,6\n1,6,7\n2,7,5", 2, None),
        ("g.csv", "0,1\na,b\nb,c\nc,a", 2, None),
        ("g.csv", "from,to\n1,2\n2,3\nfrom,to\n3,1", 2, None),
        ("g.csv", "1E+00,2\n2.0e0,３\n3,1", 2, None),
        ("g.csv", "1,2\n2,3\n3,NaN", 3, "line 3: 'NaN' was read as a vertex"),
        ("g.csv", "1,2.0\n2,3.0\n3,1.0", 2, None),
        ("g.csv", f"café,b\nb,c\nc,{unicodedata.normalize('NFD', 'café')}\u200b", 2, None),
        ("g.tsv", "New York\tBath\nBath\tSan José\nSan José\tNew York # back", 2, None),
        ("g.edges", "0,0 0,1\n0,1 1,1\n1,1 0,0", 2, None),
        ("g.edges", "a b\t4\nb c\t1\nc a\t2", 6, None),
        ("g.edges", "a\t\tb\t4\nb\tc\t1\n\tc\ta\t2", 6, None),
        ("g.edges", "a b 4,5\nb c 1,5\nc a 2,5", 7, None),
        ("g.edges", "u v\nv w\nw u", 2, None),
        ("g.edges", "source target 4\na b 1", 5, None),
        ("g.csv", "v1,v2\nv3,v4\nv4,v5", 3, None),
        ("g.csv", "u,v\na,b\nb,c\nc,a", 2, "line 1: this line was taken as a header"),
        ("g.tsv", "Gene\tProtein\n1\t2\n2\t3\n3\t1", 2, "line 1: this line was taken as a header"),
        ("g.edges", "Gene Protein\na b\nb c\nc a", 3, "line 1: .* may be a header"),
        ("g.tsv", "a\tb\nc\td", 2, "line 1: .* may be a header"),
        ("g.csv", "Von,Nach,km\na,b,4\nb,c,1\nc,a,2", 6, "'km' was taken as the weight"),
        ("g.csv", "Source,Target,Type,Id,Weight\na,b,Mixed,0,4\nb,c,Mixed,1,1", 5, "not read: 'Type', 'Id'"),
        ("g.csv", "source,target,year\na,b,1999\nb,c,2001", 2, "not read: 'year'"),
        ("g.csv", "Roads,,\n,,\nfrom,to,cost\na,b,4\nb,c,1", 5, "line 3: the lines above"),
        ("g.csv", "a,b,4\nb,c,\nc,a,2", 6, "line 2: this edge has no weight"),
        ("g.csv", "mill,port\nport,inn\ninn,Mill", 3, "line 3: 'mill' and 'Mill' were read as two"),
        ("g.csv", "a,b\n#1,b\nb,c", 2, "line 2: this line was taken as a comment"),
        ("g.csv", "a,b,3\nb,c,1\na,b,3", 4, "line 3: 1 edge.s. are listed again"),
        ("g.csv", "a;b;1.250\nb;c;2", 3.25, "read as a decimal point"),
        ("g.csv", "0,1,2\n5,6,1\n6,7,1", 4, "may number the columns"),
        ("g.csv", "0,5,6\n1,6,7\n2,7,5", 18, "may number the rows"),
    ],
)
def test_the_largest_cut_is_that_of_the_file_and_each_guess_gets_a_warning(name, content, largest_cut, warning):
    problem = read(name, content)
    assert max(scores(problem))[0] == largest_cut
    assert len(problem.warnings) == (warning is not None)
    assert warning is None or re.search(warning, problem.warnings[0])


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("Gene,Protein\na,b\nb,c", 1, "may be a header or an edge.*source, target"),
        (",2\n2,3\n3,1", 1, "two vertices"),
        ("from\tto\n#REF!\t2\n2\t3", 2, "a spreadsheet's error"),
        ("source,target", 1, "no edge follows"),
        ("target,weight\n5,1\n6,2", 1, "two columns of vertices"),
        ("from,to,km,hours\na,b,4,1", 1, "both 'km' and 'hours'"),
        ("nr,von,nach,km\n1,a,b,4", 1, "which columns hold the vertices"),
        ("from,to,weight\na,b,4\nTotal,,4", 3, "two vertices"),
        ("a\tb\t4\nb\t\t1", 2, "two vertices"),
        ("from,to,weight\na,b,4,5", 2, "4 cells"),
        ("a,b,4\nb,c,4,5", 2, "4 cells"),
        ("a;b;1,250\nb;c;2", 1, "decimals or thousands"),
        ("a;b;1.250\nb;c;2,5", 2, "decimals or thousands"),
        ("from,to,weight\na,b,#DIV/0!", 2, "expected a weight"),
        ('from,to,note\na,b,"open\nb,c,x', 2, "quote"),
        ("1 2\n2, 3\n3 1", 2, "one separator"),
        ("1,2 5\n2,3 6", 1, "one separator"),
        ("1,2\n2,3\nfrom,to", 3, "must come first"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0", 1, "adjacency matrix"),
        ("0,1,1\n1,0,2\n1,2,0", 1, "adjacency matrix"),
        ("3,2\n1,2,1\n2,3,1", 1, "count the vertices"),
        ("i,j,q\n0,0,-1\n0,1,2", 2, "points to a QUBO"),
    ],
)
def test_what_cannot_be_told_is_refused_with_the_cause(content, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read("g.csv", content)
    assert refusal.value.line == line
