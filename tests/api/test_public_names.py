"""The library explains itself: to editors, to `help`, and when a result is printed."""

import ast
import dataclasses
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import pjbd

PUBLIC = {name: getattr(pjbd, name) for name in pjbd.__all__}
RESULTS = [name for name, item in PUBLIC.items() if dataclasses.is_dataclass(item)]
CALLS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]
CALLS.append("JointBidiagonalization")


def entries(item, heading):
    """The names that a section of a NumPy-style docstring explains."""
    sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item), flags=re.M)
    text = dict(zip(sections[1::2], sections[2::2], strict=True)).get(heading, "")
    explained = re.findall(r"^(\w+(?:, \w+)*)(?: :.*)?\n +\S", text, re.M)
    return {name for names in explained for name in names.split(", ")}


@pytest.mark.parametrize("name", CALLS)
def test_every_keyword_is_documented(name):
    assert entries(PUBLIC[name], "Parameters") == set(inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize("name", RESULTS)
def test_every_field_is_documented(name):
    fields = {item.name for item in dataclasses.fields(PUBLIC[name])}
    assert fields - entries(PUBLIC[name], "Attributes") == set()


@pytest.mark.parametrize("name", CALLS)
def test_the_example_in_the_docstring_is_right(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed


def test_editors_see_the_same_objects_as_programs():
    source = Path(pjbd.__file__)
    assert source.with_name("py.typed").exists()
    declared = {
        alias.name: getattr(import_module(node.module), alias.name)
        for node in ast.walk(ast.parse(source.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pjbd.")
        for alias in node.names
    }
    for name in PUBLIC.keys() - {"__version__"}:
        assert inspect.unwrap(PUBLIC[name]) is inspect.unwrap(declared[name])


def test_a_result_prints_as_a_short_table(tmp_path):
    result = pjbd.gsvd(np.diag(np.arange(1.0, 41)), "identity", k=30, out=tmp_path)
    for item, column in ((result, 1), (pjbd.load_result(tmp_path), 0)):
        title, header, *rows = repr(item).splitlines()
        assert "converged" in title and "sigma" in header
        assert set(rows.pop(5).split()) == {"..."} and len(rows) == 10
        values = [float(row.split()[column]) for row in rows]
        assert values == pytest.approx([*range(40, 35, -1), *range(15, 10, -1)], rel=1e-8)
        assert {len(row) for row in rows} == {len(header)}


def test_a_printed_result_shows_what_fell_short():
    with pytest.raises(pjbd.NotConverged) as capped:
        pjbd.gsvd(np.diag(np.arange(1.0, 201)), "identity", k=2, max_steps=4)
    text = repr(capped.value.result)
    assert "not converged after" in text and "max_steps" in text
    assert max(map(len, text.splitlines())) <= 100
