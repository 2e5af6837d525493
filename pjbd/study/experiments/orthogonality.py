"""The loss of orthogonality under each strategy, beside what the recurrences predict."""

from functools import partial
from typing import Any

import numpy as np

from pjbd.jbd.partial import Loss
from pjbd.parallel.agree import total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.study.drawing import BOUND, curve, legend, panels
from pjbd.study.findings import Findings
from pjbd.study.subject import METHODS, Subject

TAUS, STEPS = (1e-9, 1e-12), 100

BASES = {"V": r"\tilde V", "U": "U", "U_hat": r"\hat U"}


def levels(gram: Array) -> list[float]:
    """‖I − WₖᵀWₖ‖₂ for each k, from the lower triangle of WᵀW."""
    error = gram - np.eye(len(gram))
    return [abs(np.linalg.eigvalsh(error[:k, :k])).max() for k in range(1, len(gram) + 1)]


def _one_strategy(subject: Subject, strategy: str, tau: float) -> dict[str, Any]:
    process = subject.process(strategy)
    loss = process.partial.loss if process.partial else Loss()
    rows: dict[str, list[Array]] = {"V": [np.ones(1)], "U": []}
    if strategy == "full":
        del rows["V"]  # Nothing is left to predict.
    work = []
    for _ in subject.stepping(process, tau, METHODS[strategy]):
        if not process.partial:
            loss.advance(process, loss.next_mu(process, process.alpha[-1]), process.beta[-1])
        if strategy == "full":
            loss.nu[:-1] = EPS
        else:
            rows["V"].append(loss.nu.copy())
        rows["U"].append(loss.mu.copy())
        work.append(process.reorthogonalizations)

    k, found = process.steps, {"reorthogonalizations": work}
    vectors = (process.V[:k], process.U.vectors, process.U_hat.vectors)
    for name, block in zip(BASES, vectors, strict=True):
        gram = total(subject.comm, block @ block.T)
        found[name] = subject.small(partial(levels, gram))
        if name in rows:
            predicted = np.array([np.pad(row, (0, k - len(row))) for row in rows[name][:k]])
            found[f"{name}_predicted"] = subject.small(partial(levels, predicted))
    return found


def measure(subject: Subject) -> None:
    subject.prepare(calibrated=True)
    findings = subject.findings

    def run(tau: float) -> dict[str, Any]:
        found = {strategy: _one_strategy(subject, strategy, tau) for strategy in METHODS}
        steps = len(found["full"]["V"])
        # Forming ṽ = Cz costs up to κ(C) roundings, whatever the preconditioner.
        found["full"]["V_bound"] = EPS * (10 + steps) * subject.reference.kappa
        found["partial"]["V_bound"] = (findings.kappa * tau) ** 0.5
        claims = {"full": "rJBD: loss of V ≤ rounding", "partial": "partial: loss of V ≤ √(κτ)"}
        for strategy, claim in claims.items():
            findings.check(claim, tau, found[strategy]["V"], found[strategy]["V_bound"])
        some, every = (found[name]["reorthogonalizations"][-1] for name in ("partial", "full"))
        saving = 1 - some / max(every, 1)
        findings.note(
            f"τ = {tau:g}: JBD's loss of V reaches {found['none']['V'][-1]:.1e}. "
            f"Partial reorthogonalization keeps that to {found['partial']['V'][-1]:.1e} with "
            f"{some} inner products where rJBD takes {every}."
        )
        return {**found, "saving": saving}

    subject.for_each_tau(run)
    subject.sources()


def draw(figure: Any, findings: Findings) -> None:
    grid = panels(figure, findings, 3, 3, sharex=True, sharey=True)
    for row, (name, symbol) in zip(grid, BASES.items(), strict=True):
        row[0].set_ylabel(rf"$\Vert I - {symbol}_k^T {symbol}_k\Vert$")
        for axes, strategy in zip(row, METHODS, strict=True):
            for index, run in enumerate(findings.runs):
                found, colour, label = run[strategy], f"C{index}", f"τ = {run['tau']:g}"
                if strategy == "partial":
                    label += f", {1 - run['saving']:.0%} of rJBD's work"
                curve(axes, found[name], colour, label=label)
                curve(axes, found.get(f"{name}_predicted", []), colour, ":")
                if f"{name}_bound" in found:
                    curve(axes, [found[f"{name}_bound"]] * len(found[name]), colour, "--")
    grid[0, 0].set_ylim(3e-17, 30)
    for axes, method in zip(grid[0], METHODS.values(), strict=True):
        axes.set_title(method, fontsize="medium")
    legend(grid[0, 1])
    legend(grid[0, 2], {"predicted, at worst": {"linestyle": ":"}, **BOUND})
