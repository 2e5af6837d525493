"""Regularization by the number of steps alone: JBDQR, by Jia and Yang."""

import numpy as np

from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.refinement import ProcessRefiner
from pjbd.tikhonov.subspace import Subspace

# γ as a multiple of Tikhonov's λ. The first step already fits all that lies above γ, so γ must
# be well above λ; and the number of steps grows with it.
ABOVE_LAMBDA = 10.0
# The inner solves' share of the tolerance: nothing corrects their errors, and steps amplify them.
UNCORRECTED_SHARE = 0.01


class Iteration:
    """xₖ minimizes ‖Ax − b‖ over z₁ … zₖ; the first to reach `goal` is taken. Collective."""

    def __init__(self, refiner: ProcessRefiner, b: Array, goal: float, tol: float) -> None:
        self.refiner, self.process, self.goal = refiner, refiner.process, goal
        self.space = Subspace(refiner.projector, b)
        self.tau = refiner.scaling.tau(UNCORRECTED_SHARE * tol)
        self.norms: list[tuple[float, float]] = []
        self.ended = False
        self.cause: Cause | None = None  # Why it ended short of the goal.

    def advance(self) -> None:
        """One step."""
        process = self.process
        if self.norms:
            process.step(self.tau)
            grown = process.beta[-1]
        else:
            process.reset()
            grown = process.start_left(self.space.b, self.tau)
        self.refiner.budget.steps += 1
        if not grown:
            self.ended, self.cause = True, Cause.STALLED
            return
        self.space.add(process.Z[-1])
        self.norms.append(self.space.norms(self.solution()))
        self.ended = self.norms[-1][0] <= self.goal

    def solution(self) -> Array:
        return self.space.least_squares()

    def curve(self) -> dict[str, Array]:
        residual, seminorm = np.reshape(self.norms, (-1, 2)).T
        steps = np.arange(1, len(residual) + 1)
        return {"step": steps, "residual_norm": residual, "seminorm": seminorm}

    def describe(self) -> tuple[float, str]:
        excess = self.norms[-1][0] / self.goal if self.norms else np.inf
        return 1 / excess, f"the residual is {excess:.3g} times its goal"

    def snapshot(self) -> Snapshot:
        state = self.process.snapshot()
        return Snapshot({"norms": list(self.norms)}, state.small, state.vectors)

    def restore(self, saved: Snapshot) -> None:
        self.norms = [tuple(pair) for pair in saved.values["norms"]]
        self.process.restore(saved)
        for z in self.process.Z:
            self.space.add(z)
