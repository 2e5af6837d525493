"""How far each computed projection of JBD is from the exact one: ‖g̃ᵢ‖ ≤ 3κτ."""

from typing import Any

from pjbd.parallel.agree import norm
from pjbd.study.drawing import BOUND, against_bound, legend, panels
from pjbd.study.findings import Findings
from pjbd.study.subject import Subject

TAUS, STEPS = (1e-9, 1e-12), 50


def measure(subject: Subject) -> None:
    subject.prepare(calibrated=False)
    C, findings = subject.projector.C, subject.findings

    def run(tau: float) -> dict[str, Any]:
        process, errors = subject.process("none"), []
        for _ in subject.stepping(process, tau, "JBD"):
            # g̃ᵢ = P [uᵢ; 0] − C z̄ᵢ. Projecting the residual spares the cancellation.
            residual = C.stack(process.U.vectors[-1], 0.0) - C.apply(process.solution)
            errors.append(norm(subject.comm, subject.reference.project(residual)))
        bound = 3 * findings.kappa * tau
        findings.check("‖g‖ ≤ 3κτ", tau, errors, bound)
        return {"g_norm": errors, "g_bound": bound}

    subject.for_each_tau(run)
    subject.sources("projections")


def draw(figure: Any, findings: Findings) -> None:
    axes = panels(figure, findings, 1, 1)[0, 0]
    title = r"Inner error $\Vert \tilde g_i\Vert$ against $3\kappa\tau$"
    against_bound(axes, findings, "g_norm", "g_bound", title)
    legend(axes, BOUND)
