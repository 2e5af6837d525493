"""The code, tests and sources that docs/theory.md points to exist."""

import re

from support.launch import ROOT

TEXT = (ROOT / "docs" / "theory.md").read_text("utf-8")
# A path from the root, and then perhaps `::` and a function or class in that file.
POINTERS = re.findall(r"`([\w/]+(?:\.py|/))(?:::(\w+))?`", TEXT)


def exists(path, name):
    if not (name and (ROOT / path).is_file()):
        return not name and (ROOT / path).exists()
    return re.search(rf"^ *(def|class) {name}\b", (ROOT / path).read_text("utf-8"), re.M)


def test_every_file_and_name_exists():
    assert [pointer for pointer in POINTERS if not exists(*pointer)] == []


def test_no_pointer_escapes_that_check():
    assert len(re.findall(r"\.py\b", TEXT)) == sum(path.endswith(".py") for path, _ in POINTERS) > 0
    assert len(re.findall(r"(?<![\w/])test_", TEXT)) == sum(
        name.startswith("test_") for _, name in POINTERS
    )


def test_the_sources_are_those_that_are_cited():
    body, sources = TEXT.split("\n## Sources\n")
    assert set(re.findall(r"\[(\d+)\]", body)) == set(re.findall(r"^(\d+)\. ", sources, re.M))
