"""Write docs/api.md from the docstrings of the public names: python scripts/dev/api_page.py

Annotations are left out, since their spelling depends on the versions of Python and NumPy.
"""

import inspect
import re
from pathlib import Path
from textwrap import dedent
from typing import Any

import pjbd

PAGE = Path(__file__).resolve().parents[2] / "docs" / "api.md"

OPENING = """\
# The Python interface

Look up any public name of `pjbd` here, with its keywords, result fields and exceptions.
A call is *collective* if every MPI rank must make it. The symbols are those of
[the theory](theory.md#symbols).

`python scripts/dev/api_page.py` writes this page from the docstrings, which `help` shows too."""

# The sections of a NumPy-style docstring that are lists, and what each entry begins with.
LISTS = {"Parameters": "Parameter", "Attributes": "Field", "Returns": "Returns", "Raises": "Raises"}
WIDTH = 100


def escaped(text: str) -> str:
    """For Markdown. Code spans and indented blocks stay as they are."""
    return re.sub(r"(`[^`]*`|^    .*)|([*<])", lambda m: m[1] or "\\" + m[2], text, flags=re.M)


def table(header: list[str], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        joined = (" ".join(escaped(cell.strip()).replace("|", "\\|").split()) for cell in cells)
        return f"| {' | '.join(joined)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def entries(first: str, text: str) -> str:
    """A table of the lines `names : type`, each with the indented text below it."""
    rows = []
    for entry in re.split(r"\n(?=\S)", text):
        head, _, meaning = entry.partition("\n")
        names, _, kind = head.partition(" : ")
        rows.append([", ".join(f"`{name}`" for name in names.split(", ")), kind, dedent(meaning)])
    if any(kind for _, kind, _ in rows):
        return table([first, "Type", "Meaning"], rows)
    return table([first, "Meaning"], [row[::2] for row in rows])


def arguments(item: Any) -> list[str]:
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(item).parameters.values()
        if each.name != "self"
    ]
    named = [str(each) for each in bare if each.kind is each.KEYWORD_ONLY]
    return [str(each) for each in bare[: len(bare) - len(named)]] + ["*"] * bool(named) + named


def signature(name: str, item: Any) -> str:
    lines = [start := f"pjbd.{name}("]
    for argument in arguments(item):
        if len(lines[-1]) + len(argument) >= WIDTH:
            lines.append(" " * len(start))
        lines[-1] += argument + ", "
    return "\n".join(["```text", "\n".join(map(str.rstrip, lines)).rstrip(",") + ")", "```"])


def members(kind: type) -> list[list[str]]:
    """A class's own public methods and properties."""
    return [
        [f"`{name}({', '.join(arguments(item))})`" if callable(item) else f"`{name}`", doc(item)]
        for name, item in vars(kind).items()
        if not name.startswith("_") and (inspect.isfunction(item) or isinstance(item, property))
    ]


def doc(item: Any) -> str:
    return inspect.cleandoc(item.__doc__)


def first_sentence(item: Any) -> str:
    return re.split(r"(?<=\.)\s|\n\n", doc(item))[0]


def section(name: str, item: Any) -> list[str]:
    about, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", doc(item), flags=re.M)
    parts = {heading: text.strip() for heading, text in zip(rest[::2], rest[1::2], strict=True)}
    blocks = [f"## {name}"]
    if inspect.isclass(item) and issubclass(item, Exception):
        blocks.append(f"An exception, derived from `{item.__bases__[0].__name__}`.")
    elif inspect.isfunction(item) or "Parameters" in parts:
        blocks.append(signature(name, item))
    blocks.append(escaped(about.strip()))
    example = parts.pop("Examples", "")
    for heading, text in parts.items():
        blocks.append(entries(LISTS[heading], text) if heading in LISTS else escaped(text))
    if inspect.isclass(item) and (rows := members(item)):
        blocks.append(table(["Member", "Meaning"], rows))
    for paragraph in filter(None, example.split("\n\n")):
        is_code = paragraph.startswith(">>>")
        blocks.append(f"```pycon\n{paragraph}\n```" if is_code else escaped(paragraph))
    return blocks


def page() -> str:
    public = {name: getattr(pjbd, name) for name in pjbd.__all__ if name != "__version__"}

    def place(name: str) -> tuple[bool, bool, str]:
        """Functions, then classes, then exceptions."""
        is_class = inspect.isclass(public[name])
        return is_class, is_class and issubclass(public[name], Exception), name

    names = sorted(public, key=place)
    index = [[f"[`{name}`](#{name.lower()})", first_sentence(public[name])] for name in names]
    index.append(["`__version__`", "The version of pjbd, as a string."])
    sections = (block for name in names for block in section(name, public[name]))
    return "\n\n".join([OPENING, table(["Name", "In short"], index), *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
