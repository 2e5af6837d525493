"""One study on one pair."""

from functools import partial
from importlib import import_module
from types import ModuleType

from pjbd.api.jobs.job_control import Listener
from pjbd.api.operands import NamedPair
from pjbd.io.figures import render
from pjbd.parallel.cleanup import destroying
from pjbd.study.findings import Findings
from pjbd.study.options import StudyOptions
from pjbd.study.subject import Subject


def study_module(name: str) -> ModuleType:
    return import_module(f"pjbd.study.experiments.{name.replace('-', '_')}")


def run_study(pair: NamedPair, options: StudyOptions, listener: Listener) -> Findings:
    """Collective. Inner solves that fail are recorded in the findings."""
    module = study_module(options.name)
    subject = Subject(pair, options, listener, module.TAUS, module.STEPS)
    with destroying(subject, subject.comm), subject.attempt("set-up"):
        module.measure(subject)
    return subject.findings


def picture(findings: Findings, kind: str) -> bytes:
    """The study's figure as a "png" or "pdf" file."""
    return render(partial(study_module(findings.study).draw, findings=findings), kind)
