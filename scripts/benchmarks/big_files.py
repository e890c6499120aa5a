"""Large generated files, in the formats that the section `growth` reads."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

_CHUNK = 10**5
_TERMS = 4  # of a sum
_VALUES = 40  # of a variable in a dense table


def _scopes(count: int, arity: int) -> np.ndarray:
    """Each has distinct variables, of count / 10."""
    return np.random.default_rng(0).integers(count // 10 // arity, size=(count, arity)) * arity + np.arange(arity)


def _weights(*shape: int) -> np.ndarray:
    return np.random.default_rng(1).integers(1, 10, shape)


def _lines(template: str, *columns: np.ndarray) -> Iterator[str]:
    for first in range(0, len(columns[0]), _CHUNK):
        numbers = np.column_stack([column[first : first + _CHUNK] for column in columns])
        yield template * len(numbers) % tuple(numbers.ravel().tolist())


def _clauses(count: int, as_wcsp: bool) -> Iterator[str]:
    random, variables = np.random.default_rng(0), count // 10
    yield f"random {variables} 2 {count} {10**12}\n{'2 ' * variables}\n" if as_wcsp else ""
    for _ in range(count // _CHUNK):
        scopes = random.integers(variables // 3, size=(_CHUNK, 3)) * 3 + np.arange(3)
        values, weights = random.integers(2, size=(_CHUNK, 3)), random.integers(1, 1000, _CHUNK)
        if as_wcsp:
            yield from _lines("3 %d %d %d 0 1\n%d %d %d %d\n", scopes, values, weights)
        else:
            yield from _lines("%d %d %d %d 0\n", weights, (scopes + 1) * (1 - 2 * values))


def _dense_uai(count: int) -> Iterator[str]:
    yield f"MARKOV\n{count // 10}\n{f'{_VALUES} ' * (count // 10)}\n{count}\n"
    yield from _lines("2 %d %d\n", _scopes(count, 2))
    entries = np.random.default_rng(1).random((count, _VALUES**2)) + 1e-6
    yield from _lines(f"{_VALUES**2}\n" + "%.6f " * _VALUES**2 + "\n", entries)


def _opb_sums(count: int) -> Iterator[str]:
    yield f"* #variable= {count // 10} #constraint= {count}\n"
    yield "min: " + " ".join(f"+1 x{number + 1}" for number in range(count // 10)) + " ;\n"
    terms = np.stack([_weights(count, _TERMS), _scopes(count, _TERMS) + 1], axis=2).reshape(count, -1)
    yield from _lines("+%d x%d " * _TERMS + ">= %d ;\n", terms, _weights(count))


def _xcsp3(count: int, size: int, constraints: Iterator[str]) -> Iterator[str]:
    yield '<instance format="XCSP3" type="CSP">\n<variables>\n'
    yield f'<array id="x" size="[{count // 10}]"> 0..{size - 1} </array>\n</variables>\n<constraints>\n'
    yield from constraints
    yield "</constraints>\n</instance>\n"


def _xcsp3_sums(count: int) -> Iterator[str]:
    parts = f"<list> {'x[%d] ' * _TERMS}</list> <coeffs> {'%d ' * _TERMS}</coeffs> <condition> (ge,%d) </condition>"
    rows = _lines(f"<sum> {parts} </sum>\n", _scopes(count, _TERMS), _weights(count, _TERMS), _weights(count))
    return _xcsp3(count, 2, rows)


def _xcsp3_rules(count: int) -> Iterator[str]:
    rows = _lines(
        "<intension> ne(add(x[%d],%d),x[%d]) </intension>\n", np.insert(_scopes(count, 2), 1, _weights(count) % 3, 1)
    )
    return _xcsp3(count, 4, rows)


def _xcsp3_group(count: int) -> Iterator[str]:
    rows = _lines("<args> x[%d] x[%d] %d </args>\n", _scopes(count, 2), _weights(count) % 3)
    return _xcsp3(count, 4, iter(["<group>\n<intension> gt(dist(%0,%1),%2) </intension>\n", *rows, "</group>\n"]))


def _xcsp3_tables(count: int) -> Iterator[str]:
    parts = "<list> x[%d] x[%d] </list> <conflicts> (0,%d)(1,%d)(2,%d) </conflicts>"
    return _xcsp3(count, 4, _lines(f"<extension> {parts} </extension>\n", _scopes(count, 2), _weights(count, 3) % 4))


def _cfn(count: int, size: int, functions: Iterator[str]) -> Iterator[str]:
    yield '{"problem": {"name": "random", "mustbe": "<1000000000"},\n"variables": {'
    yield ", ".join(f'"x{number}": {size}' for number in range(count // 10)) + '},\n"functions": {\n'
    yield from functions
    yield '"constant": {"scope": [], "costs": [0]}}}\n'


def _cfn_tables(count: int) -> Iterator[str]:
    line = '"f%d": {"scope": ["x%d", "x%d"], "costs": [' + ", ".join(["%d"] * 9) + "]},\n"
    return _cfn(count, 3, _lines(line, np.arange(count), _scopes(count, 2), _weights(count, 9)))


def _cfn_tuples(count: int) -> Iterator[str]:
    line = '"f%d": {"scope": [%d, %d], "defaultcost": 0, "costs": [0, 1, %d, 2, 2, %d]},\n'
    return _cfn(count, 3, _lines(line, np.arange(count), _scopes(count, 2), _weights(count, 2)))


def _cfn_sums(count: int) -> Iterator[str]:
    numbers = ", ".join(["%d"] * _TERMS)
    line = (
        f'"f%d": {{"scope": [{numbers}], "type": "knapsack", "params": {{"capacity": %d, "weights": [{numbers}]}}}},\n'
    )
    return _cfn(
        count, 2, _lines(line, np.arange(count), _scopes(count, _TERMS), _weights(count), _weights(count, _TERMS))
    )


def _dense_qubo(variables: int, has_decimals: bool) -> Iterator[str]:
    """Nearly half of all pairs, with weights from −100 to 100."""
    random, (rows, columns) = np.random.default_rng(0), np.triu_indices(variables, 1)
    kept, diagonal = random.random(len(rows)) < 0.48, np.arange(variables)
    rows, columns = np.append(diagonal, rows[kept]), np.append(diagonal, columns[kept])
    weights = random.uniform(-100, 100, len(rows)) if has_decimals else random.integers(-100, 101, len(rows))
    yield f"p qubo 0 {variables} {variables} {kept.sum()}\n"
    yield from _lines("%d %d %.6f\n" if has_decimals else "%d %d %d\n", rows, columns, weights)


_CONTENTS: dict[str, Callable[[int], Iterator[str]]] = {
    "clauses.wcnf": lambda count: _clauses(count, as_wcsp=False),
    "clauses.wcsp": lambda count: _clauses(count, as_wcsp=True),
    "tables.uai": _dense_uai,
    "sums.opb": _opb_sums,
    "sums.xml": _xcsp3_sums,
    "rules.xml": _xcsp3_rules,
    "group.xml": _xcsp3_group,
    "tables.xml": _xcsp3_tables,
    "tables.cfn": _cfn_tables,
    "tuples.cfn": _cfn_tuples,
    "sums.cfn": _cfn_sums,
    "whole.qubo": lambda count: _dense_qubo(count, has_decimals=False),
    "decimal.qubo": lambda count: _dense_qubo(count, has_decimals=True),
}


def write_file(folder: str, name: str, count: int) -> Path:
    """The count is of constraints, or for a QUBO of variables."""
    with open(path := Path(folder, name), "w") as file:
        file.writelines(_CONTENTS[name](count))
    return path
