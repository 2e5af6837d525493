"""What to do next: find values, check them, change γ, or search for missed ones.

The pair is oriented so that the largest values are wanted. Every decision rests on reduced or
broadcast numbers, so all ranks take the same one.
"""

import numpy as np

from pjbd.inner.calibration import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.ritz import Action, Verdict
from pjbd.partial_gsvd.scaling import Scale
from pjbd.partial_gsvd.search import Leftover, begin_search, search_bar
from pjbd.partial_gsvd.sweeps import Cause, Stop, Sweeper
from pjbd.partial_gsvd.trivial import Purified, probe_remainder, purify, rank_bound

# Times that the value in each of the k places is computed again.
MOST_TRIES = 3
# Up to this multiple of γ, the process can still converge to a value.
NEAR = 1e4
# Null vectors of L worth deflating: more, and the null space is likely too large to hold.
MOST_INFINITE = 4
# The probe for further values must see at least down to this c·s for "none" to be claimed.
COARSEST_FLOOR = 1e-9
# For that it needs the found values to this tolerance, as it sees their errors squared.
PROBE_TOL = 1e-6


class Strategy:
    """Methods are collective, and raise Stop or InnerFailure when the solve cannot go on."""

    def __init__(self, sweeper: Sweeper, fixed_scale: float | None) -> None:
        self.sweeper, self.fixed, self.scale = sweeper, fixed_scale, Scale(sweeper, fixed_scale)
        self.projector, self.found, self.options = sweeper.projector, sweeper.found, sweeper.options
        A, L = self.projector.A, self.projector.L
        self.least_infinite = max(self.projector.dimension - L.rank_bound, 0)
        self.least_zero = max(self.projector.dimension - A.rank_bound, 0)
        self.rough = self.found.X  # The best vectors at hand while γ changes.

    def prepare(self) -> None:
        self.scale.start(many_infinite=self.least_infinite > MOST_INFINITE)

    def run(self) -> None:
        sweeper, state = self.sweeper, self.sweeper.state
        leftover = None
        while sweeper.sweep is not None or self._plan(leftover):
            if sweeper.process.exhausted and not sweeper.process.steps:
                raise Stop(Cause.UNDECIDED)
            verdict = sweeper.run(self.scale.freedom())
            sweeper.sweep = leftover = None
            if verdict.action is Action.CONVERGED:
                leftover = self._harvest(verdict)
            elif verdict.action is Action.RESCALE:
                self.rough = sweeper.ritz_vectors(verdict, np.arange(verdict.wanted[-1] + 1))
                start = self.rough.sum(axis=0)
                self.rough = self.rough[-len(verdict.wanted) :]
                self._move(self.projector.gamma * verdict.factor, start)
            elif verdict.action is Action.CLEARED:
                state.cleared = state.bar
                if verdict.ghosts:
                    self._examine_null_space()
        if self.options.include_trivial:
            self._list_trivial()

    def _missing(self) -> int:
        listed = len(self.found.infinite) if self.options.include_trivial else 0
        return self.options.k - listed - len(self.found)

    def _all_counted(self) -> bool:
        trivial = max(self.least_infinite, len(self.found.infinite)) + self.least_zero
        return len(self.found) + trivial >= self.projector.dimension

    def _plan(self, leftover: Leftover | None) -> bool:
        """Begin the next sweep, if there is to be one."""
        sweeper, state, found = self.sweeper, self.sweeper.state, self.found
        if state.all_found or self._all_counted():
            state.all_found, state.cleared = True, 0.0
            return False
        if self._missing() > 0:
            if state.fruitless:
                return self._probe()
            self._find(None)
            return True
        if state.cleared is not None:
            return False
        listed = len(found) + self._missing()
        bar = search_bar(found, listed, self.options.tol, state.fruitless)
        if bar is None:
            return False
        state.bar = bar
        if self.fixed is None and not 1e-5 < bar / self.projector.gamma < 8:
            self.scale.change(4 * bar)
            leftover = None
        begin_search(sweeper, float(found.sigma[listed - 1]), leftover)
        return True

    def _find(self, start: Array | None) -> None:
        guess = min(1.0, self.projector.balanced / self.projector.gamma)
        self.sweeper.state.cleared = None
        self.sweeper.begin("find", max(self._missing(), 1), guess, start)

    def _harvest(self, verdict: Verdict) -> Leftover | None:
        sweeper, state, found, k = self.sweeper, self.sweeper.state, self.found, self.options.k
        before = found.sigma[:k]
        spares = sweeper.ritz_vectors(verdict, verdict.spare)
        candidates = sweeper.ritz_vectors(verdict, verdict.infinite)
        found.add(sweeper.ritz_vectors(verdict, verdict.wanted))
        self.rough = found.X[:0]
        # Copies of the found values may still be there; they are the search's business.
        expected = found.sigma[found.sigma < NEAR * self.projector.gamma].max(initial=0)
        doubt = None
        for x in candidates:
            if doubt is None and len(found.infinite) < MOST_INFINITE:
                doubt = self._admit(purify(found, x, expected))
        found.certify(self.options.tol)
        after = found.sigma[:k]
        gained = len(after) > len(before) or (after > before * (1 + self.options.tol / 20)).any()
        state.fruitless = 0 if gained else state.fruitless + 1
        # Beyond the k places a value only serves the search, and only if it is accurate.
        places = np.arange(len(found))
        useful = (places < k) | ((places < 2 * k + 10) & (found.error < 100 * self.options.tol))
        if not useful.all():
            found.keep(places[useful])
        if doubt is not None:
            self._pursue(doubt)
        elif not self._retry():
            return Leftover(verdict.c[verdict.spare], verdict.residual[verdict.spare], spares)
        return None

    def _admit(self, purified: Purified | None) -> Purified | None:
        """Lock a null vector of L; return one that turned out to be none."""
        if purified is None or not purified.null:
            return purified
        self.sweeper.state.met_infinite = True
        self.found.infinite = np.vstack([self.found.infinite, purified.vector])
        self.found.add(self.found.X[:0])
        return None

    def _pursue(self, doubt: Purified) -> None:
        """Go after a finite value that lies too far beyond γ to be told from infinity."""
        self.rough = doubt.vector[None]
        if self.fixed and (doubt.sigma > NEAR * self.fixed or self.sweeper.state.fruitless > 2):
            raise Stop(Cause.SCALE)
        # Far below a value its estimate is unreliable, so γ goes there by stages.
        gamma = self.projector.gamma
        self._move(4 * float(np.clip(doubt.sigma, gamma, NEAR * gamma)), doubt.vector)

    def _examine_null_space(self) -> None:
        """The null space of L is larger than what is locked: see whether it hides anything."""
        while True:
            purified = purify(
                self.found, self.sweeper.random_start(1.0), self.sweeper.state.cleared or 0.0
            )
            if purified is not None and not purified.null:
                return self._pursue(purified)
            if purified is None:
                return None
            self.sweeper.state.met_infinite = True
            if not self.options.include_trivial:
                return None
            self._admit(purified)
            if len(self.found.infinite) >= self.options.k:
                return None

    def _retry(self) -> bool:
        """Compute again, more tightly, the values that fail their check for no lasting reason."""
        state, found, tol = self.sweeper.state, self.found, self.options.tol
        rounding = found.rounding()
        # A part of the tolerance is left as slack for the search.
        limit = np.where(rounding < tol / 2, 0.9 * (tol - rounding), 3 * rounding)
        listed = np.arange(len(found)) < self.options.k
        short = listed & (found.joint_error() > limit)
        guilty = (found.error_shares() > 0.1 * limit[:, None])[short].any(axis=0)
        guilty |= listed & (found.residual() > np.maximum(limit, tol))
        tries = np.bincount(np.array(state.retries, int), minlength=len(found))[: len(found)]
        failing = np.flatnonzero(guilty & (tries < MOST_TRIES))
        if not len(failing):
            return False
        first = int(failing[0])
        misplaced = self.fixed is None and not 0.1 < found.sigma[first] / self.projector.gamma < 4
        if not misplaced and self.options.tau != "auto":
            return False
        state.retries += failing.tolist()
        if tries[first] or not misplaced:
            state.tightening = max(state.tightening / 30, EPS / tol)
        self._redo(failing, 2 * found.sigma[first] if misplaced else self.projector.gamma)
        return True

    def _redo(self, chosen: Array, gamma: float) -> None:
        found = self.found
        self.rough = (found.X / np.hypot(found.a, gamma * found.l)[:, None])[chosen]
        found.keep(np.setdiff1d(np.arange(len(found)), chosen))
        self._move(gamma, self.rough.sum(axis=0))

    def _probe(self) -> bool:
        """A sweep found nothing: decide whether anything is left, where C is best conditioned."""
        state, projector = self.sweeper.state, self.projector
        self.least_zero, self.least_infinite = (
            projector.dimension
            - rank_bound(self.found, M, self.options.seed, self.sweeper.next_stream())
            for M in (projector.A, projector.L)
        )
        if self._all_counted():
            return self._plan(None)
        coarse = self.found.error > PROBE_TOL
        if coarse.any() and self.options.tol * state.tightening > 2 * PROBE_TOL:
            state.tightening, state.fruitless = PROBE_TOL / self.options.tol, 0
            self._redo(np.flatnonzero(coarse), 4 * self.found.sigma[coarse][0])
            return True
        for level in self.scale.levels():
            self.scale.change(level)
            remainder = probe_remainder(self.found, self.options.seed, self.sweeper.next_stream())
            floor = remainder.floor * max(projector.gamma / level, level / projector.gamma)
            if remainder.vector is not None and state.fruitless <= 3:
                reached = max(remainder.sigma / 100, floor * level / 3)
                state.depth = min(state.depth, reached / projector.balanced)
                self._move(4 * remainder.sigma, remainder.vector)
                return True
            if remainder.vector is not None or floor > COARSEST_FLOOR:
                raise Stop(Cause.UNDECIDED)
            state.floor = floor
        state.all_found = True
        return self._plan(None)

    def _list_trivial(self) -> None:
        found, state = self.found, self.sweeper.state
        if not state.all_found or self._missing() + len(found) <= 0:
            return
        self.scale.change(self.projector.balanced)
        self._examine_null_space()
        if self.sweeper.sweep is not None:
            raise Stop(Cause.UNDECIDED)
        while len(found.zero) < self._missing():
            start = self.sweeper.random_start(1.0, upper=False)
            purified = purify(found, start, infinite=False)
            if purified is None:
                break
            if not purified.null:
                raise Stop(Cause.UNDECIDED)
            found.zero = np.vstack([found.zero, purified.vector])
        found.add(found.X[:0])
        found.certify(self.options.tol)

    def _move(self, gamma: float, start: Array) -> None:
        """Go on at another γ. The found vectors stay, and `start` carries the rest of the work."""
        self.scale.change(gamma)
        self._find(start)
