"""A study's report, and its files in the output directory."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial
from typing import Any

from pjbd.api.jobs.task import versions
from pjbd.errors import InputError
from pjbd.io.results import FORMAT, REPORT
from pjbd.io.storage.out_directory import OutDirectory
from pjbd.study.findings import Findings, all_held
from pjbd.study.options import StudyOptions
from pjbd.study.page import PAGE, page
from pjbd.study.paper import Paper
from pjbd.study.single import picture

KINDS = ("png", "pdf")


def sections(found: Findings | Paper) -> dict[str, Findings]:
    """By the name of their figure."""
    return found.sections if isinstance(found, Paper) else {found.study: found}


def report_of(found: Findings | Paper, options: StudyOptions, ranks: int) -> dict[str, Any]:
    if isinstance(found, Findings):
        content = found.report()
    else:
        content = {"study": "paper", **vars(found), "bounds_held": all_held(found.checks)}
        content["sections"] = {name: part.report() for name, part in found.sections.items()}
    failed = any(part.failures for part in sections(found).values())
    return {
        "format": FORMAT,
        "command": "study",
        "status": "not_converged" if failed else "converged",
        **content,
        "options": asdict(options),
        "ranks": ranks,
        "versions": versions(),
    }


def refuse_to_replace(out: OutDirectory, figures: Iterable[str], with_page: bool) -> None:
    """Collective."""
    names = [REPORT, *[PAGE] * with_page, *(f"{name}.{kind}" for name in figures for kind in KINDS)]
    taken = out.existing(names) + ["a checkpoint"] * out.has_checkpoint()
    if taken:
        raise InputError(
            f"{out.path} holds {taken[0]} already: give --overwrite to replace it, or another --out"
        )


def store(out: OutDirectory, found: Findings | Paper, report: dict[str, Any]) -> None:
    """Collective. The numbers go first, so that a failure to draw cannot cost them."""
    files: dict[str, Callable[[], bytes]] = {
        f"{name}.{kind}": partial(picture, part, kind)
        for name, part in sections(found).items()
        for kind in KINDS
        if part.runs
    }
    if isinstance(found, Paper):
        files[PAGE] = partial(page, found)
    report["figures"] = list(files)
    out.store({}, lambda _: report)
    for name, content in files.items():
        out.add_file(name, content)
