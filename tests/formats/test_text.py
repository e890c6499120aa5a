"""Files as people save them, damaged files, and solution files."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import SAMPLES, options

import gpukcsp
from gpukcsp import InputError
from gpukcsp.formats.reading import parse
from gpukcsp.formats.solutions import competition_text, sol_text
from gpukcsp.formats.text import decode

SAVINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "carriage returns": lambda text: text.replace("\n", "\r").encode(),
    "tabs and blank lines": lambda text: ("\n" + text.replace("\n", " \t\n\n\t")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "gz": lambda text: gzip.compress(text.encode()),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "lzma": lambda text: lzma.compress(text.encode(), lzma.FORMAT_ALONE),
}


# The content overrules these extensions, or can be read under them.
ALIKE = {("cfn", "json"), ("edgelist", "coo")} | set(
    itertools.product(("qubo", "coo", "mtx"), ("qubo", "coo", "edgelist"))
)
ALIKE |= {("gset", "edgelist")}
NO_COUNTS = ("wcnf", "coo", "edgelist")


def clean(suffix):
    return parse(decode(SAMPLES[suffix].encode(), f"p.{suffix}"), **options(suffix))


@pytest.mark.parametrize("suffix", SAMPLES)
def test_every_way_of_saving_gives_the_same_problem(suffix, tmp_path):
    expected = clean(suffix)
    for saving, save in SAVINGS.items():
        for name in (f"P.{suffix.upper()}", f"p.{suffix}.gz", "p.txt", "p"):
            (tmp_path / name).write_bytes(save(SAMPLES[suffix]))
            problem = gpukcsp.read(tmp_path / name, **options(suffix))
            assert (problem.fingerprint, problem.names) == (expected.fingerprint, expected.names), (saving, name)


@pytest.mark.parametrize("suffix", SAMPLES)
def test_a_file_in_another_format_is_an_error(suffix):
    for other in SAMPLES:
        if other != suffix and {other, suffix} != {"cnf", "wcnf"} and (other, suffix) not in ALIKE:
            with pytest.raises(InputError):
                parse(decode(SAMPLES[other].encode(), f"p.{suffix}"), **options(suffix))


@pytest.mark.parametrize("suffix", [it for it in SAMPLES if it not in NO_COUNTS])
def test_a_file_cut_short_is_an_error_or_a_warning(suffix):
    data = SAMPLES[suffix].rstrip().encode()
    for length in range(len(data) - 1):
        with contextlib.suppress(InputError):
            assert parse(decode(data[:length], f"p.{suffix}"), **options(suffix)).warnings, data[:length]


PIECES = [
    b"",
    b"0",
    b"-1",
    b"7",
    b"9" * 30,
    b"1e999",
    b"nan",
    b" ",
    b"\n",
    b"*",
    b'"',
    b"[",
    b"]",
    b"{",
    b"<",
    b"%9",
    b"\xff",
    b"null",
]


@settings(max_examples=600)
@given(
    st.sampled_from(list(SAMPLES)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), st.sampled_from(PIECES)), max_size=3),
)
def test_a_mutated_file_gives_a_problem_or_an_input_error(suffix, edits):
    data = SAMPLES[suffix].encode()
    for place, length, piece in edits:
        at = int(place * len(data))
        data = data[:at] + piece + data[at + length :]
    try:
        with gpukcsp.memory_limit(0.05):
            problem = parse(decode(data, f"p.{suffix}"), **options(suffix))
    except InputError as error:
        assert error.file == f"p.{suffix}"
    else:
        assert np.isfinite(float(problem.score(np.zeros(problem.variable_count, int)).objective))


def test_bombs_and_damaged_archives_are_refused(tmp_path):
    path = tmp_path / "p.cnf.gz"
    for content, cause in (
        (gzip.compress(b"1 0\n" * 2**22, 1), "memory limit"),
        (gzip.compress(bytes(2**23), 1), "not a text file"),
        (gzip.compress(SAMPLES["cnf"].encode())[:-9], "cut short"),
    ):
        path.write_bytes(content)
        with gpukcsp.memory_limit(0.1), pytest.raises(InputError, match=cause):
            gpukcsp.read(path)


@pytest.mark.parametrize("suffix", SAMPLES)
def test_our_solution_lines_read_back(suffix, tmp_path):
    problem, path = clean(suffix), tmp_path / "x.sol"
    values = problem.sizes - 1 - np.arange(problem.variable_count) % 2
    for text in (sol_text(problem, values), competition_text(problem, values, 0, "feasible")[0]):
        path.write_text(text)
        assert gpukcsp.read_solution(problem, path) == problem.named(values)


@pytest.mark.parametrize(
    ("suffix", "content", "values"),
    [
        ("cnf", "c hello\no 3\ns SATISFIABLE\nv -1 2\nv -3 0\n", [0, 1, 0]),
        ("cnf", "v 011", [0, 1, 1]),
        ("uai", "MAP\n2 0 0\n-BEGIN-\n2 1 2\n", [1, 2]),
        (
            "xml",
            "s SATISFIABLE\nv <instantiation>\nv <list>x[] y</list>\nv <values> 3x2 1 4 </values>\nv </instantiation>",
            [2, 2, 0, 1],
        ),
        ("json", '{"café": "blue", "x": 2}', [2, 1]),
    ],
)
def test_other_solvers_solutions_are_read(suffix, content, values, tmp_path):
    problem, path = clean(suffix), tmp_path / "x"
    path.write_text(content, "utf-8")
    assert problem.indices(gpukcsp.read_solution(problem, path)).tolist() == values


@pytest.mark.parametrize(
    "content", ["", "0 1", "0 1 2", "v 1 2", "s UNKNOWN", '{"1": 0}', '{"1": 0, "2": 0, "3": 0, "4": 0}']
)
def test_incomplete_solutions_are_refused(content, tmp_path):
    (tmp_path / "x").write_text(content)
    with pytest.raises(InputError) as refusal:
        gpukcsp.read_solution(clean("cnf"), tmp_path / "x")
    assert refusal.value.file == str(tmp_path / "x")


@pytest.mark.parametrize("suffix", SAMPLES)
def test_an_open_file_is_read_whether_it_gives_text_or_bytes(suffix):
    for stream in (io.StringIO(SAMPLES[suffix]), io.BytesIO(gzip.compress(SAMPLES[suffix].encode()))):
        assert gpukcsp.read(stream, format=suffix, **options(suffix)).fingerprint == clean(suffix).fingerprint
        assert not stream.closed


def test_what_is_no_path_and_no_readable_file_is_an_input_error():
    (closed := io.StringIO("p cnf 1 1\n1 0\n")).close()
    for source in (None, 3, ["p.cnf"], closed, "p\0.cnf"):
        with pytest.raises(InputError):
            gpukcsp.read(source)
    with pytest.raises(InputError, match="path"):
        gpukcsp.write(clean("cnf"), None)


@pytest.mark.parametrize("name", [*(f"p.{it}" for it in SAMPLES if it != "json"), "P.WCNF.gz", "p.csv", "p.lp"])
def test_json_is_not_written_under_another_formats_name(name, tmp_path):
    with pytest.raises(InputError, match="only native JSON is written"):
        gpukcsp.write(clean("cnf"), tmp_path / name)
    assert not list(tmp_path.iterdir())
