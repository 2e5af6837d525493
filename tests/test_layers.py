"""Each layer of the package imports only from those below it."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support.launch import ROOT, run_python

PACKAGE = ROOT / "pjbd"
# The lowest first. Light modules, such as errors.py, lie directly in the package, below them all.
LAYERS = [
    ["parallel"],
    ["pencil"],
    ["inner"],
    ["jbd"],
    ["partial_gsvd", "tikhonov"],
    ["problems", "io"],
    ["api"],
    ["study"],
    ["cli"],
]
LIGHT = sorted(path.stem for path in PACKAGE.glob("[!_]*.py"))
HEIGHT = {name: height for height, layer in enumerate([LIGHT, *LAYERS]) for name in layer}


def parts_imported(source, package):
    """What comes after `pjbd.` in each import, also in those inside functions."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    paths = [[*name.split("."), "__init__"] for name in names]
    return {path[1] for path in paths if path[0] == "pjbd"} - {"__version__"}


@cache
def imports_by_file(part):
    files = [PACKAGE / f"{part}.py"] if part in LIGHT else (PACKAGE / part).rglob("*.py")
    return {
        str(path.relative_to(ROOT)): parts_imported(
            path.read_text("utf-8"), ".".join(path.relative_to(ROOT).parent.parts)
        )
        for path in files
    }


def test_every_form_of_import_is_seen():
    source = "import pjbd, numpy, pjbd.cli.run\nfrom pjbd import api\ndef f(): from ..io import x"
    assert parts_imported(source, "pjbd.jbd") == {"__init__", "cli", "api", "io"}


def test_every_folder_is_a_layer():
    folders = {path.parent.name for path in PACKAGE.glob("*/*.py")}
    assert folders == {name for layer in LAYERS for name in layer}


@pytest.mark.parametrize("part", HEIGHT)
def test_nothing_is_imported_from_above(part):
    # The package's own names are those of its top.
    upward = [
        f"{file} imports {name}"
        for file, names in imports_by_file(part).items()
        for name in sorted(names)
        if HEIGHT.get(name, len(LAYERS) + 1) > HEIGHT[part]
    ]
    assert upward == []


def test_the_parts_of_one_layer_do_not_import_each_other_both_ways():
    graph = {part: set().union(*imports_by_file(part).values()) - {part} for part in HEIGHT}
    assert set(TopologicalSorter(graph).static_order()) == set(HEIGHT)


def test_light_modules_start_neither_mpi_nor_petsc():
    imports = ", ".join(f"pjbd.{name}" for name in LIGHT)
    done = run_python("-c", f"import sys, {imports}; print(*sys.modules)")
    assert done.returncode == 0 and not {"mpi4py", "petsc4py"} & set(done.stdout.split())
