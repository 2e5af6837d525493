"""What the largest finite value costs, and how good it is, over τ, γ and the preconditioner:
by the paper's recurrence, and by the residual form."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.jbd.basis import Basis
from pjbd.jbd.forms.form import Materials
from pjbd.jbd.forms.residual import Residual
from pjbd.jbd.process import random_start
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Progress
from pjbd.parallel.precision import EPS
from pjbd.pencil.pencil import Pencil
from pjbd.study.drawing import BOUND, curve, legend, panels
from pjbd.study.findings import Findings
from pjbd.study.subject import Subject
from pjbd.study.target import largest_finite, nearest_pair

TAUS, STEPS = (1e-4, 1e-8, 1e-12), 300

PRECONDITIONERS = ("none", "jacobi", "cholesky")

# Each method's line and marker.
STYLES = {"rjbd": ("-", "."), "residual": (":", "s")}

COLUMNS = {
    "precond": "{precond}",
    "scale": "{scale:g}",
    "method": "{method}",
    "tau": "{tau:g}",
    "kappa": "{kappa:.3g}",
    "steps": "{steps}",
    "inner iterations": "{inner_iterations}",
    "error of sigma": "{sigma_error:.1e}",
}


# After each step: the Ritz value that approximates c, its residual, and its gap to the others.
Steps = Iterator[tuple[float, float, float]]


def _recurrence(subject: Subject, projector: Projector, c: float, tau: float, text: str) -> Steps:
    seed, basis_size = subject.options.seed, subject.options.basis_size
    process = Recurrence(projector, seed)
    process.start(random_start(projector, seed))
    for _ in subject.stepping(process, tau, text):
        ritz = nearest_pair(process, c)
        yield ritz.c, ritz.residual, ritz.gap
        if process.steps == basis_size and process.beta[-1] and process.alpha[-1]:
            left, values, right = subject.small(lambda: np.linalg.svd(process.B))
            kept = slice(basis_size // 2)
            process.restart(left.T[kept], values[kept], right[kept])


def _residual(subject: Subject, projector: Projector, c: float, tau: float, text: str) -> Steps:
    seed, basis_size = subject.options.seed, subject.options.basis_size
    text = f"cost, {subject.findings.label}, {text}, tau {tau:g}"
    form = Residual(
        Materials(
            projector, projector.pencil.adopt(Basis(projector.pencil.A)), seed, exact=True, tau=tau
        )
    )
    start = random_start(projector, seed)[None]
    form.start(start[:0], start, basis_size or 0)

    def nearest() -> tuple[int, tuple[float, float, float]]:
        ritz = form.ritz(np.empty(0))
        # Ritz values that are nearer to 1 than to c belong to infinite values.
        index = int(np.argmin(np.where(ritz.c > (1 + c) / 2, np.inf, abs(ritz.c - c))))
        gap = abs(np.delete(ritz.c, index) - ritz.c[index]).min(initial=1.0)
        return index, (ritz.c[index], ritz.residual[index], gap)

    focus = 0
    for step in range(1, subject.steps + 1):
        form.expand(0.0, [focus])
        subject.listener.progress(Progress(step, projector.iterations, step / subject.steps, text))
        focus, reached = subject.small(nearest)
        yield reached
        if form.size == basis_size:
            form.restart(np.arange(max(form.size // 2, focus + 1)))


METHODS = {"rjbd": _recurrence, "residual": _residual}


def _one_run(
    subject: Subject, projector: Projector, sigma: float, method: str, tau: float
) -> dict[str, Any]:
    gamma, before = projector.gamma, projector.iterations
    c, s = np.array([sigma, gamma]) / np.hypot(sigma, gamma)
    text = f"{projector.selector.kind}, scale {gamma:g}, {method}"
    steps = 0
    for value, residual, gap in METHODS[method](subject, projector, c, tau, text):  # noqa: B007
        steps += 1
        # The value has stopped moving, so that more steps would not lessen its error.
        if converged := bool(residual**2 <= EPS * gap):
            break
    found = gamma * value / np.sqrt((1 - value) * (1 + value)) if value < 1 else np.inf
    unit = projector.kappa * tau
    subject.findings.check(f"{text}: error of c₁ ≤ κτ", tau, abs(value - c), unit, converged)
    return {
        "precond": projector.selector.kind,
        "scale": gamma,
        "method": method,
        "tau": tau,
        "kappa": projector.kappa,
        "steps": steps,
        "inner_iterations": projector.iterations - before,
        "converged": converged,
        "c_error": abs(value - c),
        "sigma_error": abs(found - sigma) / sigma,
        # dσ/σ = dc / (c s²)
        "sigma_bound": unit / (c * s**2),
    }


def _one_preconditioner(
    subject: Subject, projector: Projector, name: str, scales: list[float], sigma: float
) -> None:
    projector.always_lsqr = True  # As under --method rjbd.
    for gamma in scales:
        with subject.attempt(f"{name}, scale {gamma:g}"):
            try:
                start_projector(projector, gamma, fixed=True)
            except InputError as error:
                subject.findings.note(f"{name} at scale {gamma:g} is left out: {error}.")
                continue
            for method, tau in product(METHODS, subject.taus):
                with subject.attempt(f"{name}, scale {gamma:g}, {method}, τ = {tau:g}"):
                    subject.findings.runs.append(_one_run(subject, projector, sigma, method, tau))


def measure(subject: Subject) -> None:
    subject.prepare(calibrated=False)
    options, findings = subject.options, subject.findings
    exact = largest_finite(subject.reference, 1)
    sigma = subject.gamma * exact.c[0] / exact.s[0]
    decade = round(np.log10(sigma))
    scales = sorted({1.0, *(10.0 ** (decade + shift) for shift in (-1, 0, 1))})
    scales = [subject.gamma] if options.scale else scales
    names = [options.precond] if options.precond else list(PRECONDITIONERS)
    for name in names:
        try:
            with destroying(
                Projector(Pencil(subject.pair.A, subject.pair.L), name), subject.comm
            ) as inner:
                _one_preconditioner(subject, inner, name, scales, sigma)
        except InputError as error:
            findings.note(f"{name} is left out: {error}.")
    findings.settings |= {"scale": scales, "precond": names, "basis_size": options.basis_size}
    if late := sum(not run["converged"] for run in findings.runs):
        findings.note(f"{late} of the runs ended at the cap on steps, before they had converged.")
    findings.note(f"The largest finite value is {sigma:.6g}. Each run's κ is LSQR's own estimate.")
    subject.sources("values")


def _curves(axes: Any, runs: list[dict[str, Any]], key: str, colour: str) -> None:
    """Of one preconditioner and γ."""
    for method, (style, marker) in STYLES.items():
        own = [run for run in runs if run["method"] == method]
        own.sort(key=lambda run: run["tau"])
        taus, values = [run["tau"] for run in own], [max(run[key], EPS / 2) for run in own]
        curve(axes, values, colour, style, taus, marker=marker, markerfacecolor="none")
        late = [value * (not run["converged"]) for value, run in zip(values, own, strict=True)]
        curve(axes, late, colour, "", taus, marker="x")
        if key == "sigma_error" and method == "rjbd":
            curve(axes, [run["sigma_bound"] for run in own], colour, "--", taus)


def draw(figure: Any, findings: Findings) -> None:
    names = list(dict.fromkeys(run["precond"] for run in findings.runs))
    scales = sorted({run["scale"] for run in findings.runs})
    grid = panels(figure, findings, 3, len(names), sharex=True, sharey="row")
    keys = {
        "inner_iterations": "inner iterations in all",
        "steps": "outer steps",
        "sigma_error": r"relative error of $\sigma_1$",
    }
    for row, (key, label) in zip(grid, keys.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, name in zip(row, names, strict=True):
            for index, gamma in enumerate(scales):
                runs = [r for r in findings.runs if (r["precond"], r["scale"]) == (name, gamma)]
                _curves(axes, runs, key, f"C{index}")
                axes.plot([], [], f"C{index}", label=f"γ = {gamma:g}")
            axes.set_xscale("log")
    for top, bottom, name in zip(grid[0], grid[-1], names, strict=True):
        top.set_title(f"preconditioner: {name}", fontsize="medium")
        bottom.set_xlabel("τ")
    forms = {name: {"linestyle": line, "marker": mark} for name, (line, mark) in STYLES.items()}
    legend(grid[0, -1], {**forms, **BOUND, "not converged": {"linestyle": "", "marker": "x"}})
