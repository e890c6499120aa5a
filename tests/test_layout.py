"""The package's own rules: which part may import which, and that what is public is documented."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import gpukcsp

PACKAGE = Path(gpukcsp.__file__).parent
TESTS = Path(__file__).parent
# Each part imports only from those before it.
ORDER = [
    "errors",
    "runtime",
    "problem",
    "formats",
    "layouts",
    "presolve",
    "kernels",
    "scoring",
    "scheduling",
    "search",
    "bounds",
    "conflicts",
    "relaxation",
    "rounding",
    "solving",
    "estimation",
    "diagnostics",
    "interop",
    "cli",
]


def module_of(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_of(file): file for file in PACKAGE.rglob("*.py")}


def imported_by(module):
    """Our modules that it imports anywhere, in functions and for types too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner in FILES else node.module)
    return found & FILES.keys()


def part_of(module):
    return module.split(".")[1]


def test_there_is_no_loose_module_and_every_package_has_its_place():
    assert {file.stem for file in PACKAGE.glob("*.py")} == {"__init__", "__main__", "errors"}
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} <= set(ORDER)


def test_imports_point_one_way_and_only_the_command_line_uses_the_front_door():
    for module in FILES.keys() - {"gpukcsp", "gpukcsp.__main__"}:
        for other in imported_by(module):
            if other == "gpukcsp":
                assert part_of(module) == "cli", f"{module} imports gpukcsp itself"
            else:
                assert ORDER.index(part_of(other)) <= ORDER.index(part_of(module)), f"{module} imports {other}"


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imported_by(module) for module in FILES}).static_order()
    assert set(order) == FILES.keys()


def test_the_tests_mirror_the_packages():
    packages = {file.parent.name for file in PACKAGE.glob("*/__init__.py")}
    assert {file.parent.name for file in TESTS.glob("*/test_*.py")} == packages


@pytest.mark.parametrize("name", gpukcsp.__all__)
def test_public_names_have_docstrings(name):
    thing = getattr(gpukcsp, name)
    assert thing.__doc__
    if inspect.isclass(thing) and name != "Problem":  # its docstring lists the members that are public
        for key, member in vars(thing).items():
            if not key.startswith("_") and (callable(member) or isinstance(member, property)):
                assert member.__doc__, f"{name}.{key}"


def test_any_stands_only_behind_a_few_named_aliases():
    for module, file in FILES.items():
        for statement in ast.parse(file.read_text("utf-8")).body:
            names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
            assert "Any" not in names or isinstance(statement, ast.Assign), f"{module}, line {statement.lineno}"
