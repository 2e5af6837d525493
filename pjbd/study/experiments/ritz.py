"""Ritz values by step. A ghost is a second copy of a value that the pair has only once."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import svdvals

from pjbd.parallel.runtime import Array
from pjbd.study.drawing import legend, panels
from pjbd.study.findings import Findings
from pjbd.study.subject import METHODS, Subject

TAUS, STEPS = (1e-10,), 150

COUNT = 3
STRATEGIES = ("none", "full")


def _by_step(B: Array, count: int, order: int) -> Array:
    """The extreme singular values of each leading block, one row a value, NaN before its time."""
    values = np.full((count, len(B)), np.nan)
    for k in range(1, len(B) + 1):
        values[: min(k, count), k - 1] = svdvals(B[:k, :k])[::order][:count]
    return values


def ghost_step(ritz: Array, exact: Array, noise: float) -> int | None:
    """The first step at which a Ritz value has left its own value for the one above it.

    With orthogonal vectors, the jth largest Ritz value never exceeds the jth largest value.
    """
    margin = np.maximum(-np.diff(exact) / 2, noise)
    steps = np.flatnonzero((ritz[1:] > (exact[1:] + margin)[:, None]).any(axis=0))
    return int(steps[0]) + 1 if len(steps) else None


def measure(subject: Subject) -> None:
    subject.prepare(calibrated=False)
    findings, exact = subject.findings, subject.reference.largest(COUNT, trivial=True)

    def run(tau: float) -> dict[str, Any]:
        unit = findings.kappa * tau
        found: dict[str, Any] = {"c": exact.c, "s": exact.s}
        for strategy in STRATEGIES:
            process = subject.run(strategy, tau)
            c = subject.small(partial(_by_step, process.B, len(exact.c), 1))
            s = subject.small(partial(_by_step, process.B_hat, len(exact.s), -1))
            # An error in s² of size κτ is as much as its root near s = 0.
            ghosts = ghost_step(c, exact.c, 10 * unit), ghost_step(-s, -exact.s, unit**0.5)
            found[strategy] = {"c": c, "s": s, "ghost_step": ghosts[0], "ghost_step_hat": ghosts[1]}
            seen = [
                f"a ghost in {name} from step {step}"
                for name, step in zip(("B", "B_hat"), ghosts, strict=True)
                if step
            ]
            nothing = f"no ghost in {process.steps} steps"
            findings.note(f"τ = {tau:g}: {METHODS[strategy]} has {' and '.join(seen) or nothing}.")
        excess = np.nan_to_num(found["full"]["c"] - exact.c[:, None]).clip(0)
        findings.check("rJBD: Ritz values ≤ c + κτ", tau, excess, unit)
        return found

    subject.for_each_tau(run)
    subject.sources("values")


def draw(figure: Any, findings: Findings) -> None:
    grid = panels(figure, findings, 2 * len(findings.runs), 2, sharex=True, sharey="row")
    for number, run in enumerate(findings.runs):
        for row, key, matrix in zip(grid[2 * number :], "cs", ("B", r"\hat B"), strict=False):
            row[0].set_ylabel(f"{key}, from ${matrix}_k$")
            for axes, strategy in zip(row, STRATEGIES, strict=True):
                for index, (values, exact) in enumerate(
                    zip(run[strategy][key], run[key], strict=True)
                ):
                    label = f"${key}_{index + 1}^{{(k)}}$"
                    axes.plot(np.arange(1, len(values) + 1), values, linewidth=1.2, label=label)
                    axes.axhline(exact, color="0.3", linestyle="--", linewidth=0.8)
                axes.set_title(f"{METHODS[strategy]}, τ = {run['tau']:g}", fontsize="medium")
            spread = np.ptp(run[key]) or 1e-3
            below, above = (1.0, 0.2) if key == "c" else (0.2, 1.0)
            row[0].set_ylim(run[key].min() - below * spread, run[key].max() + above * spread)
            row[0].ticklabel_format(axis="y", useOffset=False)
            legend(row[1], {"exact": {"linestyle": "--"}})
