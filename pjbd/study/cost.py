"""What the largest finite value costs, and how good it is, over τ, γ and the preconditioner."""

from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.jbd.process import random_start
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.precision import EPS
from pjbd.study.drawing import BOUND, curve, legend, panels
from pjbd.study.findings import Findings
from pjbd.study.subject import Subject
from pjbd.study.target import largest_finite, nearest_pair

TAUS, STEPS = (1e-4, 1e-8, 1e-12), 300

PRECONDITIONERS = ("none", "jacobi", "cholesky")

COLUMNS = {
    "precond": "{precond}",
    "scale": "{scale:g}",
    "tau": "{tau:g}",
    "kappa": "{kappa:.3g}",
    "steps": "{steps}",
    "inner iterations": "{inner_iterations}",
    "error of sigma": "{sigma_error:.1e}",
}


def _one_run(subject: Subject, projector: Projector, sigma: float, tau: float) -> dict[str, Any]:
    gamma, seed, basis_size = projector.gamma, subject.options.seed, subject.options.basis_size
    c, s = np.array([sigma, gamma]) / np.hypot(sigma, gamma)
    process, before = Recurrence(projector, seed), projector.iterations
    process.start(random_start(projector, seed))
    for step in subject.stepping(process, tau, f"{projector.kind}, scale {gamma:g}"):  # noqa: B007
        ritz = nearest_pair(process, c)
        # The value has stopped moving, so that τ alone decides its error.
        converged = bool(ritz.residual**2 <= EPS * ritz.gap)
        if converged:
            break
        if process.steps == basis_size and process.beta[-1] and process.alpha[-1]:
            left, values, right = subject.small(lambda: np.linalg.svd(process.B))
            kept = slice(basis_size // 2)
            process.restart(left.T[kept], values[kept], right[kept])
    found = gamma * ritz.c / np.sqrt((1 - ritz.c) * (1 + ritz.c)) if ritz.c < 1 else np.inf
    unit = projector.kappa * tau
    claim = f"{projector.kind}, scale {gamma:g}: error of c₁ ≤ κτ"
    subject.findings.check(claim, tau, abs(ritz.c - c), unit, converged)
    return {
        "precond": projector.kind,
        "scale": gamma,
        "tau": tau,
        "kappa": projector.kappa,
        "steps": step,
        "inner_iterations": projector.iterations - before,
        "converged": converged,
        "c_error": abs(ritz.c - c),
        "sigma_error": abs(found - sigma) / sigma,
        # dσ/σ = dc / (c s²)
        "sigma_bound": unit / (c * s**2),
    }


def _one_preconditioner(
    subject: Subject, projector: Projector, name: str, scales: list[float], sigma: float
) -> None:
    for gamma in scales:
        with subject.attempt(f"{name}, scale {gamma:g}"):
            try:
                start_projector(projector, gamma, fixed=True)
            except InputError as error:
                subject.findings.note(f"{name} at scale {gamma:g} is left out: {error}.")
                continue
            for tau in subject.taus:
                with subject.attempt(f"{name}, scale {gamma:g}, τ = {tau:g}"):
                    subject.findings.runs.append(_one_run(subject, projector, sigma, tau))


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
            with destroying(Projector(subject.pair.A, subject.pair.L, name), subject.comm) as inner:
                _one_preconditioner(subject, inner, name, scales, sigma)
        except InputError as error:
            findings.note(f"{name} is left out: {error}.")
    findings.settings |= {"scale": scales, "precond": names, "basis_size": options.basis_size}
    if late := sum(not run["converged"] for run in findings.runs):
        findings.note(f"{late} of the runs ended at the cap on steps, before they had converged.")
    findings.note(f"The largest finite value is {sigma:.6g}. Each run's κ is LSQR's own estimate.")
    subject.sources("values")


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
                runs.sort(key=lambda run: run["tau"])
                taus, colour = [run["tau"] for run in runs], f"C{index}"
                values = [max(run[key], EPS / 2) for run in runs]
                curve(axes, values, colour, x=taus, marker=".", label=f"γ = {gamma:g}")
                late = [v * (not r["converged"]) for v, r in zip(values, runs, strict=True)]
                curve(axes, late, colour, "", taus, marker="x")
                if key == "sigma_error":
                    curve(axes, [run["sigma_bound"] for run in runs], colour, "--", taus)
            axes.set_xscale("log")
    for top, bottom, name in zip(grid[0], grid[-1], names, strict=True):
        top.set_title(f"preconditioner: {name}", fontsize="medium")
        bottom.set_xlabel("τ")
    legend(grid[0, -1], {**BOUND, "not converged": {"linestyle": "", "marker": "x"}})
