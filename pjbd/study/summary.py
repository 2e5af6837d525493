"""Findings in words and tables, for a terminal and for a web page alike."""

from collections.abc import Sequence
from dataclasses import dataclass

from pjbd.study.experiments import cost
from pjbd.study.findings import CHECK_COLUMNS, Findings, conclusion
from pjbd.study.options import STUDIES
from pjbd.study.paper import Paper


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Picture:
    name: str


# A plain string is a paragraph.
Block = Heading | Table | Picture | str


def _section(findings: Findings, figure: str) -> list[Block]:
    pair = findings.pair
    facts = [f"m = {pair['m']}, p = {pair['p']}, n = {pair['n']}"]
    if findings.study != "cost":
        facts += ["scale {scale:g}, precond {precond}".format(**findings.settings)]
    if sources := findings.reference:
        facts += [f"κ = {findings.kappa:.5g} by {sources['kappa']}"]
        facts += [f"exact {kind} by {how}" for kind, how in sources.items() if kind != "kappa"]
    blocks: list[Block] = [
        Heading(f"{findings.study} on {findings.label}: {STUDIES[findings.study]}"),
        "; ".join(facts) + ".",
    ]
    if findings.runs:
        blocks += [Picture(figure), _table(findings)]
    return blocks + [*findings.notes, *(f"Failed, {text}." for text in findings.failures)]


def _table(findings: Findings) -> Table:
    if findings.study != "cost":
        return Table(CHECK_COLUMNS, [check.row() for check in findings.checks])
    rows = [
        [*(cell.format(**run) for cell in cost.COLUMNS.values()), *check.row()[2:]]
        for run, check in zip(findings.runs, findings.checks, strict=True)
    ]
    return Table([*cost.COLUMNS, "error of c / κτ", ""], rows)


def of_study(findings: Findings) -> list[Block]:
    return [*_section(findings, findings.study), conclusion(findings.checks)]


def of_paper(paper: Paper) -> tuple[list[Block], list[Block]]:
    """The studies, and the overall result."""
    order = list(STUDIES)
    sections = sorted(paper.sections.items(), key=lambda item: order.index(item[1].study))
    cells = ("{pair}", "{m}", "{p}", "{n}", "{kappa:.1f}", "{paper:.1f}", "{source}")
    rows = [[cell.format(**row) for cell in cells] for row in paper.table]
    result: list[Block] = [
        Heading("The pairs"),
        Table(("pair", "m", "p", "n", "κ(C)", "in the paper", "by"), rows),
        *paper.notes,
        Heading("Differences from the paper"),
        *(paper.differences or ["None."]),
        conclusion(paper.checks),
    ]
    return [block for name, found in sections for block in _section(found, name)], result
