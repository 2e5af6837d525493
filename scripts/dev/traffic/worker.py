"""Count the traffic of a whole solve, or split that of cut ones between steps and iterations."""

import json
import math
import sys
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

import pjbd
from bench.orders import shuffled
from pjbd.api.jobs import job_control
from pjbd.parallel.agree import on_root
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.convert import as_pair
from pjbd.parallel.runtime import MPI, Array
from pjbd.partial_gsvd.sweep.sweeper import Sweeper
from pjbd.problems.pairs import KnownPair, build_pair
from traffic import counters

# Two lengths take out the set-up and the final check, and have a restart between them.
STEPS = (5, 45)
# Two inner tolerances give two mixes of outer steps and inner iterations.
TAUS = (1e-4, 1e-6)


def counted(pair: KnownPair, **options: Any) -> tuple[str, Array]:
    """The status; and outer steps, inner iterations, and then this rank's counts."""
    before = np.array(counters.read())
    try:
        result = pjbd.gsvd(pair.A, pair.L, **options)
    except pjbd.NotConverged as stop:
        result = stop.result
    return result.status, np.r_[result.steps, result.inner_iterations, counters.read() - before]


def cut_short(pair: KnownPair, precond: str, tau: float, steps: int) -> Array:
    # The unscaled pair converges slowly, so every run ends at its cap.
    status, counts = counted(pair, precond=precond, tau=tau, scale=1.0, max_steps=steps)
    if status == "converged":
        raise pjbd.InputError(f"{pair.name} is solved within {steps} steps; raise --share")
    return counts


def split(differences: Array) -> Array:
    """From rows of (steps, iterations, counts...), the counts of a step and of an iteration."""
    work, counts = differences[:, :2], differences[:, 2:]
    if np.linalg.matrix_rank(work) < 2:
        raise pjbd.InputError(
            "τ does not change the number of inner iterations here, so they cannot be told from "
            "outer steps; choose a weaker --precond or another --share"
        )
    return np.linalg.solve(work, counts)


def by_parts(pair: KnownPair, precond: str) -> dict[str, object]:
    cut_short(pair, precond, TAUS[0], 2)  # The first products set up their exchanges.
    runs = np.array([[cut_short(pair, precond, tau, steps) for steps in STEPS] for tau in TAUS])
    outer, inner = np.max(MPI.COMM_WORLD.allgather(split(runs[:, 1] - runs[:, 0])), axis=0)
    return {"outer": outer.tolist(), "inner": inner.tolist()}


def steps_alone(name: str, precond: str) -> int:
    """On one rank, and in the grid's own order."""
    pair = build_pair(name, MPI.COMM_SELF)
    return pjbd.gsvd(pair.A, pair.L, precond=precond).steps


def shuffled_pair(name: str) -> KnownPair:
    """Every rank builds the whole pair, which is small here, and keeps its share."""
    whole = build_pair(name, MPI.COMM_SELF)
    pair = as_pair(*shuffled(local_rows(whole.A), local_rows(whole.L), seed=0))
    return replace(whole, A=pair.A, L=pair.L)


def whole_solve(pair: KnownPair, precond: str) -> dict[str, object]:
    """Every other option is left to pjbd, so this holds for whichever form it chooses."""
    in_steps, converge = np.zeros(len(counters.KINDS)), Sweeper.converge

    def counting(*arguments: Any) -> Any:
        before = np.array(counters.read())
        outcome = converge(*arguments)
        in_steps[:] += counters.read() - before
        return outcome

    with patch.object(Sweeper, "converge", counting):
        status, whole = counted(pair, precond=precond)
    if status != "converged":
        raise pjbd.InputError(f"{pair.name} does not converge with --precond {precond}")
    own = {"whole": whole[2:], "outside": whole[2:] - in_steps, "step": in_steps / whole[0]}
    counts = {name: np.max(MPI.COMM_WORLD.allgather(each), axis=0) for name, each in own.items()}
    alone = on_root(MPI.COMM_WORLD, lambda: steps_alone(pair.name, precond))
    counts["work"] = np.append(whole[:2], alone)
    return {name: values.tolist() for name, values in counts.items()}


if __name__ == "__main__":
    # Ranks that share a core make every iteration slow, and would confer at each.
    job_control.CHECK_SECONDS = math.inf
    try:
        problem, precond, kind, order = sys.argv[1:]
        measure = whole_solve if kind == "whole" else by_parts
        pair = build_pair(problem, MPI.COMM_WORLD) if order == "given" else shuffled_pair(problem)
        answer = measure(pair, precond)
    except pjbd.InputError as error:
        answer = {"error": str(error)}
    except Exception:
        sys.excepthook(*sys.exc_info())
        MPI.COMM_WORLD.Abort(1)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
