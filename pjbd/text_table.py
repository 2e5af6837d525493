"""Aligned text, for the command line and for the `repr` of a result. Imports nothing heavy."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

# A `repr` shows this many rows at each end of a longer table, and so fits a screen.
END_ROWS = 5
WIDTH = 100


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns aligned to the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)


def summary(title: str, columns: Mapping[str, Sequence[str]], remarks: Iterable[str] = ()) -> str:
    """A title, a table without the middle of its rows if they are many, and wrapped remarks."""
    rows = list(zip(*columns.values(), strict=True))
    if len(rows) > 2 * END_ROWS + 1:
        rows[END_ROWS:-END_ROWS] = [tuple("..." * bool(name) for name in columns)]
    lines = [title, table(list(columns), rows)] if rows else [title]
    lines += [textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in remarks if text]
    return "\n".join(lines)
