"""Tables for the command line, and a result as text or as HTML. Imports nothing heavy."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

# A `repr` shows this many rows at each end of a longer table, and so fits a screen.
END_ROWS = 5
WIDTH = 100


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns aligned to the right."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)


def html_block(html: str) -> str:
    """A block in which a notebook does not take text between dollar signs for mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


@dataclass(frozen=True)
class Summary:
    """A title, a table without the middle of its rows if they are many, and remarks."""

    title: str
    columns: Mapping[str, Sequence[str]]
    remarks: Sequence[str] = ()

    def text(self) -> str:
        rows = self._rows()
        lines = [self.title, table(list(self.columns), rows)] if rows else [self.title]
        remarks = (textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in self.remarks)
        return "\n".join([*lines, *filter(None, remarks)])

    def html(self) -> str:
        def each(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        head = f"<thead><tr>{each('th', self.columns)}</tr></thead>"
        body = "".join(f"<tr>{each('td', row)}</tr>" for row in self._rows())
        values = f"<table>{head}<tbody>{body}</tbody></table>" if body else ""
        return html_block(each("p", [self.title]) + values + each("p", filter(None, self.remarks)))

    def _rows(self) -> list[tuple[str, ...]]:
        rows = list(zip(*self.columns.values(), strict=True))
        if len(rows) > 2 * END_ROWS + 1:
            rows[END_ROWS:-END_ROWS] = [tuple("..." * bool(name) for name in self.columns)]
        return rows


class Summarized(ABC):
    """A result that shows its summary: as text in a terminal, and as HTML in a notebook."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def products_line(products: dict[str, int]) -> str:
    if not products:
        return ""
    return "Products: {A} with A and {At} transposed, {L} with L and {Lt} transposed".format(
        **products
    )
