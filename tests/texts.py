"""Problems from text in memory."""

import itertools

from gpukcsp.formats.reading import parse
from gpukcsp.formats.text import decode


def read(name, content, evidence=None, **options):
    return parse(decode(content.encode(), name), evidence=evidence and decode(evidence.encode(), "e.evid"), **options)


def scores(problem):
    return [tuple(problem.score(values)) for values in itertools.product(*map(range, problem.sizes))]


def xcsp(variables, constraints):
    return (
        f'<instance format="XCSP3" type="CSP">\n<variables>{variables}</variables>\n'
        f"<constraints>{constraints}</constraints></instance>"
    )
