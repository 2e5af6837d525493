"""The terms by which rJBD differs from Lanczos bidiagonalizations of Q's two blocks."""

from typing import Any

import numpy as np
import scipy.linalg as la

from pjbd.parallel.agree import total
from pjbd.parallel.runtime import Array
from pjbd.study.drawing import BOUND, against_bound, curve, legend, panels
from pjbd.study.findings import Findings
from pjbd.study.subject import Subject

TAUS, STEPS = (1e-10,), 100

# A θ beyond this is no longer the moderate number that the paper's conclusions assume.
MODERATE = 100


def reflection_errors(B: Array, gram_u: Array) -> Array:
    """‖f₂‖ … ‖fₖ‖: what keeps the reflectors Pᵢ, built on [−eᵢ; uᵢ], from taking Bₖ to [0; UₖBₖ].

    A vector [t; Uₖc] is held as t and c, so that UₖᵀUₖ is all that is needed of Uₖ.
    """
    t, c = B.copy(), np.zeros_like(B)
    for i in reversed(range(len(B))):
        along = gram_u[i] @ c - t[i]
        t[i] += along
        c[i] -= along
    c -= B
    return np.sqrt(abs((t**2 + c * (gram_u @ c)).sum(axis=0)))[1:]


def growth(ratios: Array) -> Array:
    """θᵢ = (β̂ᵢ / α̂ᵢ)(1 + θᵢ₋₁), for i from 0."""
    theta = [0.0]
    for ratio in ratios:
        theta.append(ratio * (1 + theta[-1]))
    return np.array(theta)


def _terms(subject: Subject, tau: float) -> dict[str, Any]:
    process = subject.run("full", tau)
    U, lower = process.U.vectors, process.V[1:, subject.projector.C.bottom]
    gram_u = total(subject.comm, U @ U.T)
    products = total(subject.comm, lower @ process.U_hat.vectors.T)
    # A step that broke down is outside the theory.
    k = process.steps - (0 in (process.alpha[-1], process.alpha_hat[-1]))
    B, B_hat, beta_hat = process.B[:k, :k], process.B_hat[:k, :k], np.array(process.beta_hat[:k])
    unit = subject.findings.kappa * tau

    def compute() -> dict[str, Any]:
        ratios = beta_hat / B_hat.diagonal()
        theta = growth(ratios)
        # Hₖ = BₖᵀBₖ + B̄ₖᵀB̄ₖ − I is diagonal, and H₁ = 0.
        h = abs((B**2 + B_hat**2).sum(axis=0) - 1)
        # v̂ᵢ₊₁ᵀĜᵢ = (−1)ⁱ ṽᵢ₊₁(m+1:m+p)ᵀÛᵢ − β̂ᵢeᵢᵀ
        count = np.count_nonzero(process.beta[:k])
        signs = (-1.0) ** np.arange(1, count + 1)[:, None]
        g_hat = np.tril(signs * products[:count, :count]) - np.diag(beta_hat[:count])
        inverse = la.solve_triangular(B_hat, np.eye(k)) if k else B_hat
        inverse_norm = np.array([la.norm(inverse[:i, :i], 2) for i in range(1, k + 1)])
        return {
            "f_norm": reflection_errors(B, gram_u[:k, :k]),
            "f_bound": unit * np.arange(1, k),
            "H_norm": np.maximum.accumulate(h)[1:],
            "H_bound": unit * np.maximum.accumulate(theta[1:-1]),
            "G_hat_norm": np.linalg.norm(g_hat, axis=1),
            "G_hat_bound": unit * inverse_norm[:count],
            "beta_hat_over_alpha_hat": ratios,
            "theta": theta[1:],
            # θₖ is β̂ₖ times the 1-norm of the last column of B̂ₖ⁻¹.
            "theta_bound": np.sqrt(np.arange(1, k + 1)) * inverse_norm,
        }

    return subject.small(compute)


def measure(subject: Subject) -> None:
    subject.prepare(calibrated=False)
    findings = subject.findings
    claims = {"f": "‖f‖ ≤ lκτ", "H": "‖H‖ ≤ θκτ", "G_hat": "‖vᵀĜ‖ ≤ κτ‖inv(B_hat)‖"}

    def run(tau: float) -> dict[str, Any]:
        terms = _terms(subject, tau)
        for name, claim in claims.items():
            findings.check(claim, tau, terms[f"{name}_norm"], terms[f"{name}_bound"])
        if (theta := terms["theta"].max(initial=0)) > MODERATE:
            largest = terms["H_norm"].max(initial=0) / (findings.kappa * tau)
            findings.note(
                f"τ = {tau:g}: θ is not moderate but grows to {theta:.1e}, and ‖H‖ to "
                f"{largest:.2g} κτ. The recurrence for B_hat "
                "amplifies errors by θ, which grows as the process closes in on a vector that L "
                "maps to zero, or nearly so."
            )
        if (terms["H_norm"] > terms["H_bound"]).any() and terms["theta"].min() < 1:
            findings.note("The paper's θκτ leaves out a term βκτ of H, which counts if θ is small.")
        return terms

    subject.for_each_tau(run)
    subject.sources()


def draw(figure: Any, findings: Findings) -> None:
    grid = panels(figure, findings, 2, 2, sharex=True)
    titles = {
        "f": r"$\Vert f_{l+1}\Vert$ against $l\kappa\tau$",
        "H": r"$\Vert H_{k+1}\Vert$ against $\kappa\tau \, \mathrm{max}_{i \leq k} \theta_i$",
        "G_hat": r"$\Vert \tilde v_{k+1}^T \hat G_k\Vert$ against "
        r"$\Vert \hat B_k^{-1}\Vert \kappa\tau$",
    }
    for axes, (name, title) in zip(grid.flat, titles.items(), strict=False):
        against_bound(axes, findings, f"{name}_norm", f"{name}_bound", title)
    last, title = grid[1, 1], r"$\theta_k$ against $\sqrt{k}\,\Vert \hat B_k^{-1}\Vert$"
    against_bound(last, findings, "theta", "theta_bound", title)
    for index, run in enumerate(findings.runs):
        curve(last, run["beta_hat_over_alpha_hat"], f"C{index}", ":")
    legend(grid[0, 0], BOUND)
    legend(last, {r"$\hat\beta_k / \hat\alpha_k$": {"linestyle": ":"}})
