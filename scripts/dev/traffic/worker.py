"""Count the traffic of solves that are cut short, and split it between steps and iterations."""

import json
import sys

import numpy as np

import pjbd
from pjbd.parallel.runtime import MPI, Array
from pjbd.problems.pairs import KnownPair, build_pair
from traffic import counters

# Two lengths take out the set-up and the final check, and have a restart between them.
STEPS = (5, 45)
# Two inner tolerances give two mixes of outer steps and inner iterations.
TAUS = (1e-4, 1e-6)


def cut_short(pair: KnownPair, precond: str, tau: float, steps: int) -> Array:
    """Outer steps, inner iterations, and then this rank's counts."""
    before = np.array(counters.read())
    try:
        # The unscaled pair converges slowly, so every run ends at its cap.
        pjbd.gsvd(pair.A, pair.L, precond=precond, tau=tau, scale=1.0, max_steps=steps)
    except pjbd.NotConverged as stop:
        return np.r_[stop.result.steps, stop.result.inner_iterations, counters.read() - before]
    raise pjbd.InputError(f"{pair.name} is solved within {steps} steps; choose a larger --share")


def split(differences: Array) -> Array:
    """From rows of (steps, iterations, counts...), the counts of a step and of an iteration."""
    work, counts = differences[:, :2], differences[:, 2:]
    if np.linalg.matrix_rank(work) < 2:
        raise pjbd.InputError(
            "τ does not change the number of inner iterations here, so they cannot be told from "
            "outer steps; choose a weaker --precond or another --share"
        )
    return np.linalg.solve(work, counts)


def measure(problem: str, precond: str) -> dict[str, object]:
    comm = MPI.COMM_WORLD
    pair = build_pair(problem, comm)
    cut_short(pair, precond, TAUS[0], 2)  # The first products set up their exchanges.
    runs = np.array([[cut_short(pair, precond, tau, steps) for steps in STEPS] for tau in TAUS])
    outer, inner = np.max(comm.allgather(split(runs[:, 1] - runs[:, 0])), axis=0)
    return {"outer": outer.tolist(), "inner": inner.tolist()}


if __name__ == "__main__":
    try:
        answer = measure(*sys.argv[1:])
    except pjbd.InputError as error:
        answer = {"error": str(error)}
    except Exception:
        sys.excepthook(*sys.exc_info())
        MPI.COMM_WORLD.Abort(1)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
