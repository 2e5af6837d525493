"""Choosing among preconditioners: by predicted time, corrected by trial."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pjbd.inner.preconditioning.calibration import Calibration
from pjbd.inner.preconditioning.preconditioner import Preconditioner

Builder = Callable[[], Preconditioner]

# Iterations that show how a preconditioner does, and settle the norm of C M^(-1/2) to a percent.
BUDGET = 25
# A nearly exact one needs no more than these, even to bring out a null vector of C. Nor does one
# that is far off in a single direction, but that shows in κ.
GAMBLE_BUDGET, GAMBLE_KAPPA = 4, 2
# A preconditioner that works is kept unless another promises to be this much faster.
SWITCH = 1.2
# What has served the last γ is likely to serve this one, whatever the predictions say.
FAVOUR = 4
# A second trial gets this many times the iterations of the first, so that the first is not missed.
LONGER = 4
# A short first trial may take this share of the next candidate's time. Its forecast is poor while
# the iterations dwell on one far outlier, as they do beside a null vector of L.
SHORT_SHARE = 0.04


@dataclass(frozen=True)
class Demand:
    """A run needs the iterations of so many `solves` to eight digits, and at least so many."""

    solves: float = 30
    least: float = 50
    cross: bool = False  # Most of them need not go through A and L.
    # With more iterations in a solve, the run falls back on the recurrence, and the default holds.
    loose_iterations: float = np.inf


@dataclass(frozen=True)
class Candidate:
    name: str
    build: Builder
    setup: float = 0.0  # Seconds, like the next.
    iteration: float = 1.0
    expected: float = 1.0  # Iterations for eight digits, if it suits the pair.
    factored: bool = False
    quick: bool = False  # To build, so that a short first trial wastes nothing.
    fallback: bool = False  # Worse than the one before it, unless that breaks down.
    # Nearly exact, or useless at any γ. A short trial tells, and another's success rules it out.
    gamble: bool = False
    # Gives it anew with better predictions, which take work; or None if it turns out not to fit.
    checked: "Callable[[], Candidate | None] | None" = None

    def seconds(self, iterations: float, demand: Demand) -> float:
        solves = demand.solves
        if iterations > demand.loose_iterations:
            solves = max(solves, Demand().solves)
        return self.setup + self.iteration * max(solves * iterations, demand.least)


def choose(
    candidates: list[Candidate],
    trial: Callable[[Builder, float], Calibration],
    limit: int,
    favourite: str | None,
    demand: Demand,
    affordable: float = np.inf,
) -> tuple[str, float] | None:
    """Collective. Run `trial` until the last one tried is the one to use, and return its name
    and the seconds that a run with it should take. None if that exceeds `affordable`.

    The most promising candidate gets as many iterations as would make it lose to the next. One
    that does not finish goes back in line with what it has shown, so little time is wasted.
    """
    candidates = list(candidates)
    queue = [
        (each.seconds(each.expected, demand) / (FAVOUR if each.name == favourite else 1), i, 0.0)
        for i, each in enumerate(candidates)
        if not (each.fallback and i and candidates[i - 1].factored)
        if not each.gamble or favourite in (None, each.name)
    ]
    heapq.heapify(queue)
    while queue:
        predicted, i, earlier = heapq.heappop(queue)
        if predicted > affordable:
            break
        candidate = candidates[i]
        if candidate.checked:
            if better := candidate.checked():
                before, after = (c.seconds(c.expected, demand) for c in (candidate, better))
                candidates[i] = better
                heapq.heappush(queue, (predicted * after / before, i, earlier))
            continue
        rival = SWITCH * queue[0][0] if queue else np.inf
        even = (min(rival, affordable) - candidate.setup) / (demand.solves * candidate.iteration)
        budget = min(max(even, BUDGET, LONGER * earlier), limit)
        if candidate.quick and queue and not earlier:
            budget = min(budget, max(BUDGET, SHORT_SHARE * rival / candidate.iteration))
        found = trial(candidate.build, GAMBLE_BUDGET if candidate.gamble else budget)
        if candidate.gamble and not (found.complete and found.kappa < GAMBLE_KAPPA):
            continue
        seconds = candidate.seconds(found.iterations, demand)
        as_expected = found.iterations <= max(candidate.expected, earlier)
        if found.complete and (seconds - candidate.setup <= rival or as_expected):
            return candidate.name, seconds
        if found.complete:
            heapq.heappush(queue, (seconds, i, budget))
        elif found.cut_short and budget < limit:
            heapq.heappush(queue, (candidate.seconds(2 * found.iterations, demand), i, budget))
        elif found.cut_short:
            # Those that have done worse than this one will not finish either.
            queue = [entry for entry in queue if not entry[2] or entry[0] < seconds]
            heapq.heapify(queue)
        elif i + 1 < len(candidates) and (following := candidates[i + 1]).fallback:
            heapq.heappush(queue, (following.seconds(following.expected, demand), i + 1, 0.0))
    return None
