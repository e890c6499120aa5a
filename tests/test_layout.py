"""The package's own rules: which part may import which, and that what is public is documented."""

import ast
import inspect
from pathlib import Path

import pytest

import gpukcsp

PACKAGE = Path(gpukcsp.__file__).parent
LEAVES = {"arrays", "budget", "children", "compiled", "devices", "errors", "files", "limits", "options", "plotting"}
LEAVES |= {"progress", "torch_state", "containers"}
MAY_IMPORT = {
    **dict.fromkeys(LEAVES, ()),
    "problem": (),
    "formats": ("problem",),
    "sdp": ("problem",),
    "kernels": (),
    "rounding": ("problem", "sdp", "kernels"),
    "search": ("problem",),
    "estimation": ("problem", "formats", "sdp", "kernels", "rounding"),
    "cli": ("public",),
}


def parts_imported_by(part):
    for file in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]:
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                for top, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    if top == "gpukcsp":
                        yield "public" if not rest or rest[0] in gpukcsp.__all__ else rest[0]


@pytest.mark.parametrize("part", sorted(MAY_IMPORT))
def test_imports_point_one_way(part):
    assert set(parts_imported_by(part)) <= {part, *LEAVES, *MAY_IMPORT[part]}


def test_every_package_has_its_row():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= MAY_IMPORT.keys()


@pytest.mark.parametrize("name", gpukcsp.__all__)
def test_public_names_have_docstrings(name):
    thing = getattr(gpukcsp, name)
    assert thing.__doc__
    if inspect.isclass(thing) and name != "Problem":  # its docstring lists the members that are public
        for key, member in vars(thing).items():
            if not key.startswith("_") and (callable(member) or isinstance(member, property)):
                assert member.__doc__, f"{name}.{key}"
