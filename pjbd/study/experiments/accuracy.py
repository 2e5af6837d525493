"""The final accuracy of rJBD: κτ for c₁ and s₁, and κτ/gap for x₁."""

from typing import Any

import numpy as np
from scipy.linalg import svdvals

from pjbd.parallel.agree import dot, norm
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.study.drawing import BOUND, against_bound, curve, legend, panels
from pjbd.study.findings import Findings
from pjbd.study.reference import Components
from pjbd.study.subject import Subject
from pjbd.study.target import largest_finite, nearest_pair

TAUS, STEPS = (1e-10, 1e-12), 300

# The process has converged when its own error is this small beside τ.
SETTLED = 0.01
# The solves for x cost as much as a step, so they are made only this often.
SOLVE_EVERY = 10
# τ̄ as a multiple of τ.
FACTORS = {"x_error_solved": 1, "x_error_solved_loosely": 100}


def _errors(subject: Subject, exact: Components, tau: float) -> dict[str, Any]:
    projector, comm = subject.projector, subject.comm
    process, size = subject.process("full"), norm(comm, exact.x)
    keys = ("c_error", "s_error", "x_error", "solved_at", *FACTORS)
    found: dict[str, Any] = {key: [] for key in keys}

    def error(x: Array) -> float:
        return norm(comm, np.copysign(1, dot(comm, x, exact.x)) * x - exact.x) / size

    def solve_for_x() -> None:
        # The paper keeps ṽ and not z, so it finds x from Cx = Ṽₖy.
        found["solved_at"].append(process.steps)
        for key, factor in FACTORS.items():
            found[key].append(error(projector.solve(projector.C.apply(x), min(factor * tau, 0.5))))

    for step in subject.stepping(process, tau, "rJBD"):
        ritz = nearest_pair(process, exact.c[0])
        s = subject.small(lambda: svdvals(process.B_hat))[-1 - ritz.index]
        x = ritz.y @ process.Z[:step]
        found["c_error"].append(abs(ritz.c - exact.c[0]))
        found["s_error"].append(abs(s - exact.s[0]))
        found["x_error"].append(error(x))
        found["converged"] = bool(ritz.residual <= max(SETTLED * tau, EPS))
        if found["converged"]:
            break
        if step % SOLVE_EVERY == 0:
            solve_for_x()
    if process.steps not in found["solved_at"]:
        solve_for_x()
    return found


def measure(subject: Subject) -> None:
    subject.prepare(calibrated=False)
    findings, exact = subject.findings, largest_finite(subject.reference, 2)
    c, s = exact.c[0], exact.s[0]
    gap = c - exact.c[1] if len(exact.c) > 1 else c
    if subject.reference.largest(1, trivial=True).s[0] < s / 2:
        gap = min(gap, s**2 / (1 + c))
        findings.note("L has a null space. c₁, s₁ and x₁ belong to the largest finite value.")

    def run(tau: float) -> dict[str, Any]:
        found, unit = _errors(subject, exact, tau), findings.kappa * tau
        x_bound = unit / gap if gap > unit else np.inf
        bounds = {"c_error": ("error of c₁ ≤ κτ", unit), "s_error": ("error of s₁ ≤ κτ", unit)}
        if gap > unit:
            bounds |= {
                "x_error": ("error of x₁ ≤ κτ/gap", x_bound),
                "x_error_solved": ("x₁ solved to τ: the same", x_bound),
                "x_error_solved_loosely": ("x₁ solved to 100τ: that + 100κτ", x_bound + 100 * unit),
            }
        else:
            findings.note(f"τ = {tau:g}: the gap {gap:.1e} is below κτ, so x₁ has no bound.")
        for key, (claim, bound) in bounds.items():
            findings.check(claim, tau, found[key][-1], bound, found["converged"])
        if not found["converged"]:
            findings.note(
                f"τ = {tau:g}: not converged after {len(found['c_error'])} steps. "
                "More --max-steps, or a --scale near the largest value, will help."
            )
        if found["s_error"][-1] > unit >= found["c_error"][-1]:
            findings.note(
                f"An error in c₁ comes back {c / s:.3g} times (c₁/s₁) as large in s₁, and the "
                "recurrence for B_hat adds its own, which backward-error shows."
            )
        return {"c": c, "s": s, "gap": gap, **found, "value_bound": unit, "x_bound": x_bound}

    subject.for_each_tau(run)
    subject.sources("values")


def draw(figure: Any, findings: Findings) -> None:
    axes = panels(figure, findings, 1, 3, sharey=True)[0]
    for place, name in zip(axes, "cs", strict=False):
        title = rf"Error of ${name}_1$ against $\kappa\tau$"
        against_bound(place, findings, f"{name}_error", "value_bound", title)
    title = r"Relative error of $x_1$ against $\kappa\tau$ / gap"
    against_bound(axes[2], findings, "x_error", "x_bound", title)
    styles = {}
    for (key, factor), marker in zip(FACTORS.items(), "ox", strict=True):
        style = {"marker": marker, "markersize": 5, "markerfacecolor": "none"}
        styles[f"solved to {f'{factor}τ' if factor > 1 else 'τ'}"] = {"linestyle": "", **style}
        for index, run in enumerate(findings.runs):
            curve(axes[2], run[key], f"C{index}", "", run["solved_at"], **style)
    legend(axes[0], BOUND)
    legend(axes[2], styles)
