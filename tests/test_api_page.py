"""docs/api.md is what the docstrings say now."""

import dataclasses
import inspect

import pytest

import api_page
import pjbd


def test_the_page_is_up_to_date():
    stored = api_page.PAGE.read_text("utf-8")
    assert stored == api_page.page(), "run `python scripts/dev/api_page.py`"


@pytest.mark.parametrize("name", sorted(set(pjbd.__all__) - {"__version__"}))
def test_every_keyword_and_field_is_under_its_name(name):
    item = getattr(pjbd, name)
    section = api_page.page().split(f"\n## {name}\n")[1].split("\n## ")[0]
    if dataclasses.is_dataclass(item):
        wanted = [field.name for field in dataclasses.fields(item)]
    elif inspect.isclass(item) and issubclass(item, Exception):
        wanted = [item.__bases__[0].__name__]
    else:
        wanted = inspect.signature(item).parameters
    assert [each for each in wanted if f"`{each}`" not in section] == []


def test_an_entry_stays_in_its_cell():
    text = "a, b : int\n    |a| < 2*b,\n    or `2*b`.\n\n    More.\nc\n    Last."
    assert api_page.entries("Field", text).splitlines()[2:] == [
        r"| `a`, `b` | int | \|a\| \< 2\*b, or `2*b`. More. |",
        "| `c` |  | Last. |",
    ]
