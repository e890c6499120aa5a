"""Problems from text in memory."""

import itertools

from gpukcsp.formats.reading import parse
from gpukcsp.formats.text import decode

BEYOND_TABLES = {
    "a limit on the total": (
        "p.wcsp",
        "p 3 4 4 6\n4 4 4\n3 0 1 2 -1 salldiff var 6\n1 0 0 2 1 2 2 5\n1 1 0 1 0 3\n1 2 1 1 3 4",
    ),
    "a hidden variable": (
        "p.xml",
        '<instance format="XCSP3" type="COP"><variables><array id="x" size="[3]">0..3</array></variables>'
        "<constraints><allDifferent>x[]</allDifferent></constraints>"
        '<objectives><minimize type="maximum">x[]</minimize></objectives></instance>',
    ),
}


def read(name, content, evidence=None, **options):
    return parse(decode(content.encode(), name), evidence=evidence and decode(evidence.encode(), "e.evid"), **options)


def scores(problem):
    return [tuple(problem.score(values)) for values in itertools.product(*map(range, problem.sizes))]


def xcsp(variables, constraints):
    return (
        f'<instance format="XCSP3" type="CSP">\n<variables>{variables}</variables>\n'
        f"<constraints>{constraints}</constraints></instance>"
    )
