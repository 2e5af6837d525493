"""The Python in the README, in docs/ and in docs/examples/ runs, in an empty folder."""

import os
import re
import runpy
import sys
import textwrap

import pytest
from support.launch import ROOT

SNIPPET = re.compile(r"^( *)```py(?:thon)?\n(.*?)^\1```", re.M | re.S)

PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]
WITH_SNIPPETS = sorted(page for page in PAGES if SNIPPET.search(page.read_text("utf-8")))
FENICSX = ROOT / "docs" / "examples" / "fenicsx_membrane.py"
EXAMPLES = sorted(set(FENICSX.parent.glob("*.py")) - {FENICSX})


def name_of(path):
    return str(path.relative_to(ROOT))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def run_page(page):
    """A page's snippets are one program, as for a reader who types them in order."""
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for snippet in SNIPPET.finditer(text):
        above = "\n" * text.count("\n", 0, snippet.start(2))  # A traceback shows the page's lines.
        exec(compile(above + textwrap.dedent(snippet[2]), str(page), "exec"), names)


@pytest.mark.parametrize("page", WITH_SNIPPETS, ids=name_of)
def test_snippets_run(page):
    run_page(page)


def test_a_broken_snippet_fails_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- Then:\n\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError) as failure:
        run_page(page)
    assert failure.traceback[-1].lineno + 1 == 8


@pytest.mark.parametrize("script", EXAMPLES, ids=name_of)
def test_example_checks_its_own_answer(script, monkeypatch):
    assert re.search(r"\bassert", script.read_text("utf-8")), "an example must check its answer"
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parallel
def test_fenicsx_passes_its_distributed_matrices():
    if os.environ.get("PJBD_PETSC"):
        pytest.skip("dolfinx is linked to the default build of PETSc, and aborts beside another")
    pytest.importorskip("dolfinx")
    runpy.run_path(str(FENICSX), run_name="__main__")


@pytest.mark.parametrize("page", sorted(PAGES), ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#\s]+)(?:#[^)]*)?\)", prose):
        assert (page.parent / target).exists(), target
