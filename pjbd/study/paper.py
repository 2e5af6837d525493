"""Every experiment of the paper, with its pairs and tolerances."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pjbd.api.jobs.job_control import Listener
from pjbd.api.operands import NamedPair, built_in_pair, load_pair
from pjbd.errors import InputError
from pjbd.parallel.agree import on_root
from pjbd.parallel.runtime import Comm
from pjbd.study.experiments.backward_error import MODERATE
from pjbd.study.findings import Check, Findings
from pjbd.study.options import StudyOptions
from pjbd.study.single import run_study

COLLECTION = "the SuiteSparse Matrix Collection (https://sparse.tamu.edu)"
# As the collection offers a matrix, and as unpacking leaves it.
FILE_NAMES = ("{}.mtx", "{0}/{0}.mtx", "{}.mtx.gz", "{}.tar.gz", "{}.mat", "{}.rb", "{}.petsc")


@dataclass(frozen=True)
class PaperPair:
    """A built-in problem, or the names of two matrices. The studies have their τ and steps."""

    names: tuple[str, ...]
    kappa: float  # As the paper prints it, to one decimal.
    studies: dict[str, tuple[tuple[float, ...], int]]

    @property
    def files(self) -> list[str]:
        return [name for name in self.names if len(self.names) > 1 and "*" not in name]


PAIRS = {
    "illc1850": PaperPair(
        ("illc1850", "well1850"),
        38.6,
        {
            "inner-error": ((1e-12, 1e-9), 100),
            "orthogonality": ((1e-12, 1e-9), 150),
            "backward-error": ((1e-10, 1e-12), 150),
            "cost": ((1e-4, 1e-8, 1e-12), 300),
        },
    ),
    "dw2048": PaperPair(
        ("dw2048", "rdb2048"),
        261.0,
        {
            "inner-error": ((1e-10, 1e-8), 50),
            "orthogonality": ((1e-10, 1e-8), 50),
            "backward-error": ((1e-9,), 50),
        },
    ),
    "swang1": PaperPair(
        ("swang1", "0.1*diff1"),
        45.0,
        {"inner-error": ((1e-12, 1e-9), 100), "backward-error": ((1e-8,), 150)},
    ),
    # An inner solve takes about n iterations here, hence the few steps.
    "a1": PaperPair(
        ("a1",), 1e5, {"inner-error": ((1e-10, 1e-8), 10), "backward-error": ((1e-7,), 20)}
    ),
    "a2": PaperPair(("a2",), 10.0, {"ritz": ((1e-10,), 150), "accuracy": ((1e-10, 1e-12), 300)}),
}
# Without the collection, a2 stands in where no other pair would show a study.
STAND_INS = {"orthogonality": ((1e-12, 1e-9), 100), "cost": ((1e-4, 1e-8, 1e-12), 300)}


@dataclass
class Paper:
    sections: dict[str, Findings] = field(default_factory=dict)  # By the name of their figure.
    table: list[dict[str, Any]] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)  # From what the paper reports.
    notes: list[str] = field(default_factory=list)

    @property
    def checks(self) -> list[Check]:
        return [check for findings in self.sections.values() for check in findings.checks]


def _find_files(data: str | None) -> dict[str, str]:
    if data is None:
        return {}
    wanted = [name for pair in PAIRS.values() for name in pair.files]
    paths = [(name, Path(data, form.format(name))) for form in FILE_NAMES[::-1] for name in wanted]
    found = {name: str(path) for name, path in paths if path.is_file()}
    if not found:
        cause = "holds none of the matrices" if Path(data).is_dir() else "is not a directory with"
        raise InputError(f"--data {data} {cause} {', '.join(wanted)}; they are in {COLLECTION}")
    return found


def plan(data: str | None, comm: Comm) -> tuple[dict[str, PaperPair], dict[str, str]]:
    """Collective. The pairs that can be had, and the files of their matrices."""
    files = on_root(comm, lambda: _find_files(data))
    pairs = {key: pair for key, pair in PAIRS.items() if set(pair.files) <= set(files)}
    shown = {study for pair in pairs.values() for study in pair.studies}
    extra = {study: settings for study, settings in STAND_INS.items() if study not in shown}
    pairs["a2"] = replace(pairs["a2"], studies=pairs["a2"].studies | extra)
    return pairs, files


def figure_names(pairs: dict[str, PaperPair]) -> list[str]:
    return [f"{study}-{key}" for key, pair in pairs.items() for study in pair.studies]


def _open(pair: PaperPair, files: dict[str, str], comm: Comm) -> AbstractContextManager[NamedPair]:
    if not pair.files:
        return built_in_pair(pair.names[0], comm)
    first, second = (files.get(name, name) for name in pair.names)
    return load_pair(first, second, comm)


def run_paper(options: StudyOptions, comm: Comm, listener: Listener) -> Paper:
    """Collective."""
    pairs, files = plan(options.data, comm)
    paper = Paper()
    if missing := [name for pair in PAIRS.values() for name in pair.files if name not in files]:
        paper.notes.append(
            f"The pairs with {', '.join(missing)} are left out. These matrices are published in "
            f"{COLLECTION}: put them in a directory, and give it as --data."
        )
    paper.notes.append(
        "The start vector and the numbers of steps are pjbd's own, so the curves differ from the "
        "paper's in detail. Each O(·) of the paper is drawn with the constant 1."
    )
    for pair in pairs.values():
        with _open(pair, files, comm):
            pass  # A damaged file is refused before any time is spent.
    for key, pair in pairs.items():
        with _open(pair, files, comm) as opened:
            if pair.files:
                opened = replace(opened, names=dict(zip("AL", pair.names, strict=True)))
            for name, (taus, steps) in pair.studies.items():
                steps = options.max_steps or steps
                one = StudyOptions(name, taus, max_steps=steps, seed=options.seed)
                findings = paper.sections[f"{name}-{key}"] = run_study(opened, one, listener)
                paper.differences += _differences(findings)
        source = findings.reference.get("kappa", "")
        row = {"pair": findings.label, **{size: findings.pair[size] for size in "mpn"}}
        paper.table.append(row | {"kappa": findings.kappa, "paper": pair.kappa, "source": source})
        # An estimate is good to about four digits.
        if not abs(findings.kappa - pair.kappa) <= max(0.05, 1e-4 * pair.kappa):
            paper.differences.append(
                f"κ(C) of {findings.label} is {findings.kappa:.6g}; the paper has {pair.kappa:g}."
            )
    return paper


def _differences(findings: Findings) -> list[str]:
    where = f"{findings.study} on {findings.label}"
    found = [
        f"{where}, τ = {check.tau:g}: “{check.claim}” is exceeded {check.ratio:.3g} times."
        for check in findings.checks
        if check.held is False
    ]
    for run in findings.runs:
        if (theta := max(run.get("theta", ()), default=0)) > MODERATE:
            found.append(f"{where}: θ grows to {theta:.0f}; the paper takes it to stay moderate.")
        if findings.study != "ritz":
            continue
        if not run["none"]["ghost_step"]:
            found.append(f"{where}: JBD shows no ghost, and in the paper it does.")
        if run["full"]["ghost_step"] or run["full"]["ghost_step_hat"]:
            found.append(f"{where}: rJBD shows a ghost, and in the paper it does not.")
    return found
