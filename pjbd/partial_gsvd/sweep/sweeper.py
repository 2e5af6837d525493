"""Running sweeps: outer steps, convergence tests on rank 0, and thick restarts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pjbd.jbd.basis import Basis
from pjbd.jbd.forms.form import Form, Goal, Materials, Stability
from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Cause, Snapshot, Stop
from pjbd.parallel.precision import RISK, TINY
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.cosines import cosine, tangent
from pjbd.partial_gsvd.options import default_basis_size, default_steps
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.sweep.records import HISTORY, Moves, Request, Sweep
from pjbd.partial_gsvd.sweep.ritz import NOISE_MARGIN, Action, Verdict, judge
from pjbd.partial_gsvd.sweep.ritz_shifted import judge_shifted
from pjbd.partial_gsvd.sweep.settings import allowed_moves, plan_sweep

# Room beyond the basis size for two copies of the infinite value, and two on their way there.
MOST_EXTRA = 4
# Testing ever more rarely wastes at most one step in so many.
TEST_SPACING = 16
# The values of a window that the convergence history follows.
RECORDED = 10
# The share of the work that comes before the search, for the progress bar.
FINDING_SHARE = 0.8
# A faster form has stalled if it gains less than this, in the logarithm, in the latter half
# of its steps, in so many steps, and in so many times the iterations of an inner solve.
LEAST_GAIN, PATIENT_STEPS, PATIENT_SOLVES = 0.5, 30, 4
# Under a shift, a sweep may have stalled after so many times its basis.
MOST_CYCLES = 20
# No rounding explains such a Ritz value: what the form has assumed is false.
IMPOSSIBLE_COSINE = 1.1

NO_START = "no start vector is left beside the locked ones"


class Sweeper:
    """Owns the basis and the sweep under way. Methods are collective."""

    form: Form  # That of the last sweep.

    def __init__(self, run: Run) -> None:
        self.run, self.tally, self.projector = run, run.tally, run.projector
        self._basis = run.pencil.adopt(Basis(run.pencil.A))
        self.sweep: Sweep | None = None
        self.rough = run.found.X[:0]  # The best unlocked vectors at hand, between two sweeps.
        self.progress = 0.0
        self._iterations_before = run.projector.iterations + run.shifted.iterations

    @property
    def iterations(self) -> int:
        done = self.projector.iterations + self.run.shifted.iterations - self._iterations_before
        return self.tally.earlier_iterations + done

    def begin(self, request: Request) -> None:
        run, tally = self.run, self.tally
        self.rough = run.found.X[:0] if request.start is None else request.start
        run.gamma.move(request.gamma, request.needed)
        if self.projector.metric and run.strategy.stability is Stability.RECURRENCE:
            run.begin_at_end()
        if not request.unshifted:
            self._apply_shift()
        sweep = plan_sweep(run, request)
        self._build(sweep)
        locked = run.found.orthonormal(self.projector.gamma)
        if request.screen:
            locked = np.vstack([locked, request.screen.deflated])
        sweep.block = min(sweep.block, run.pencil.dimension - len(locked))
        size = sweep.block > 0 and self.form.start(
            locked, self._start_vectors(sweep), sweep.room + MOST_EXTRA
        )
        if not size:
            raise Stop(Cause.UNDECIDED, NO_START)
        # The weights of so many independent vectors are all below this with a chance below RISK.
        weight = RISK ** (1 / sweep.block)
        sweep.growth = [float(np.log(max(c * weight / size, TINY))) for c in sweep.cutoffs]
        sweep.rounding = self.form.rounding(locked)
        sweep.trivial_error = max(sweep.trivial_error, self.form.cross_error() / NOISE_MARGIN)
        self.sweep = sweep
        tally.sweeps, tally.basis_size = tally.sweeps + 1, max(tally.basis_size, sweep.room)

    def _apply_shift(self) -> None:
        if shift := self.run.strategy.shift:
            self.run.shifted.move(shift, self.run.shifted.definite)
            if self.tally.shifts[-1:] != [value := float(self.run.region.value(shift))]:
                self.tally.shifts.append(value)

    def _build(self, sweep: Sweep) -> None:
        run, options = self.run, self.run.options
        tau, cutoff = None if options.tau == "auto" else float(options.tau), [*sweep.cutoffs, 0][0]
        form = next(each for each in run.parts.forms if each.name == sweep.form)
        self.form = form(
            Materials(
                run.projector, self._basis, options.seed, sweep.exact, tau, cutoff, run.shifted
            )
        )
        if sweep.form not in self.tally.forms:
            self.tally.forms.append(sweep.form)

    def _start_vectors(self, sweep: Sweep) -> Array:
        """A search needs weights that are known. To find values, any will do."""
        if sweep.goal is not Goal.FIND:
            cosine, streams = min(sweep.cutoffs), self.run.next_stream
            return np.vstack([self.form.search_start(cosine, streams) for _ in range(sweep.block)])
        places = min(len(self.rough), sweep.block - min(self.form.counts_by, sweep.block // 2))
        given = [self.rough[i::places].sum(axis=0) for i in range(places)]
        if missing := sweep.block - places:
            given.extend(self.form.random_starts(missing, self.run.next_stream))
        return np.array(given)

    def resume(self, sweep: Sweep | None, rough: Array, saved: Snapshot) -> None:
        self.rough = rough
        if sweep:
            default = self.run.options.basis_size or default_basis_size(self.run.region.k)
            sweep.room = sweep.room or default
            if sweep.centre:
                self._apply_shift()
            self._build(sweep)
            self.form.restore(saved, sweep.room + MOST_EXTRA)
        self.sweep = sweep

    def converge(self, pause: Callable[[], None]) -> tuple[Sweep, Verdict]:
        """Step until the sweep has an outcome; `form.vectors` then has its Ritz vectors."""
        sweep, form, tally = self.sweep, self.form, self.tally
        assert sweep is not None
        moves = allowed_moves(self.run, sweep, form)
        while True:
            pause()
            form.expand(sweep.inner, sweep.focus)
            tally.steps, sweep.steps = tally.steps + 1, sweep.steps + 1
            tally.tau = min(tally.tau or form.tau, form.tau or tally.tau)
            sweep.noise = max(sweep.noise, form.error)

            full = form.size >= sweep.room + sweep.extra
            due = sweep.steps % max(1, sweep.steps // TEST_SPACING) == 0
            if not (full or due or form.focused or form.frugal or form.invariant):
                continue
            verdict = self._test(sweep, moves)
            if verdict.action is Action.CONTINUE:
                verdict = self._cut_short(sweep, verdict, full)
            if verdict.action is not Action.CONTINUE:
                self.abandon()
                return sweep, verdict
            sweep.inner, sweep.focus = verdict.inner, verdict.focus[: sweep.width]
            if full:
                form.restart(verdict.keep)
                places = {old: new for new, old in enumerate(verdict.keep.tolist())}
                sweep.focus = [places[i] for i in sweep.focus if i in places] or [0]
                sweep.growth = verdict.growth
                tally.restarts += 1
            if verdict.spurious:
                sweep.extra = MOST_EXTRA

    def _cut_short(self, sweep: Sweep, verdict: Verdict, full: bool) -> Verdict:
        """The Ritz values say to go on. This verdict says otherwise if that would be in vain."""
        if full and self._is_rounding(sweep, verdict):
            none = verdict.wanted[:0]
            return replace(verdict, action=Action.CONVERGED, wanted=none, trailing=none)
        # Only rounding keeps a screen from ending within the dimension, and a search has to decide.
        if sweep.goal is Goal.SCREEN and sweep.steps > self.run.pencil.A.cols:
            return replace(verdict, action=Action.DETECTED)
        if self._is_outlasted(sweep):
            return replace(verdict, action=Action.OUTLASTED)
        if self._has_stalled(sweep, verdict):
            return replace(verdict, action=Action.STALLED)
        return verdict

    def _is_rounding(self, sweep: Sweep, verdict: Verdict) -> bool:
        """Whether even the first Ritz value is a zero that a given cross product has lifted.

        Such values never converge, so the sweep has found nothing.
        """
        A = self.run.pencil.A
        if A.has_rows or sweep.goal is not Goal.FIND or sweep.centre or not len(verdict.wanted):
            return False
        return A.vanishes_on(self.form.vectors(verdict.wanted[:1])[0])

    def _is_outlasted(self, sweep: Sweep) -> bool:
        if self.form.frugal:
            return self.form.is_outlasted(sweep.want)
        shifted = self.run.strategy.shift or sweep.centre
        return not shifted and self.projector.selector.factor_is_due(self.projector.iterations)

    def _has_stalled(self, sweep: Sweep, verdict: Verdict) -> bool:
        # In an interval, the cap on all steps is too far off to end one sweep.
        options = self.run.options
        capped = options.max_steps or not options.interval
        if not capped and sweep.steps >= default_steps(sweep.want, self.run.pencil.A.cols):
            raise Stop(Cause.STEPS)
        if sweep.centre:
            # A slice can be cut. What takes over at an end is slower than a shift that still gains.
            idle = _has_stopped_gaining(sweep, verdict, PATIENT_STEPS) or self.run.region.interior
            most = MOST_CYCLES * max(sweep.room, default_basis_size(1))
            return idle and sweep.steps * sweep.block > most
        beyond_one = 0.0 if self.form.stable else verdict.c.max(initial=0) - 1
        if beyond_one > IMPOSSIBLE_COSINE - 1:
            return True
        # Only a single sequence of Lanczos vectors bears with a large null space.
        if len(verdict.infinite) > MOST_EXTRA and (self.form.focused or sweep.block > 1):
            return True
        # Rounding in the cross products leaves a floor under the residuals, in proportion to the
        # largest c², locked or not. A cosine above 1 shows it to be more than was predicted.
        error = max(self.form.cross_error(), beyond_one)
        locked = cosine(self.run.found.sigma.max(initial=0), self.projector.gamma)
        floor = error * verdict.c.max(initial=locked) ** 2 / verdict.c[verdict.wanted]
        at_floor = 0 < len(floor) == (verdict.residual[verdict.wanted] < floor).sum()
        if not self.form.may_stall(at_floor):
            return False
        patience = max(PATIENT_STEPS, PATIENT_SOLVES * self.projector.calibration.iterations)
        # Below the floor they may creep on for ever, so only a gain that promises an end counts.
        return _has_stopped_gaining(sweep, verdict, patience, share=1 / (1 + at_floor))

    def best_vectors(self) -> Array:
        """The best approximations at hand, when the solve is cut short."""
        sweep = self.sweep
        if sweep is None or sweep.goal is not Goal.FIND or not self.form.size:
            return self.rough
        verdict = self._test(sweep, Moves())
        ranked = np.concatenate([verdict.wanted, verdict.trailing])
        # With a scale far too small, every Ritz value looks infinite.
        ranked = ranked if len(ranked) else np.arange(len(verdict.infinite), len(verdict.c))
        return self.form.vectors(ranked[: sweep.want])

    def _test(self, sweep: Sweep, moves: Moves) -> Verdict:
        decide = judge_shifted if sweep.centre else judge
        cutoffs = np.array(sweep.cutoffs)
        verdict = on_root(
            self.projector.comm, lambda: decide(self.form.ritz(cutoffs), sweep, moves)
        )
        if sweep.goal is not Goal.SCREEN and len(verdict.wanted):
            self._record(sweep, verdict)
        return verdict

    def _record(self, sweep: Sweep, verdict: Verdict) -> None:
        found, history, region = self.run.found, self.tally.history, self.run.region
        c, residual = verdict.c[verdict.wanted], verdict.residual[verdict.wanted]
        sigma = np.append(found.sigma, self.projector.gamma * tangent(c))
        error = np.append(found.error, residual / (2 * c * (1 - c * c)))
        k = region.k or len(found) + sweep.want
        order = region.order(sigma)[: region.k or RECORDED]
        if len(history) >= HISTORY:
            del history[1::2]
        entry = {"sigma": region.value(sigma[order]).tolist(), "error": error[order].tolist()}
        history.append({"step": self.tally.steps, **entry})
        done = (len(found) + verdict.progress * len(c)) / k
        self.progress = max(self.progress, FINDING_SHARE * min(done, 1.0))

    def abandon(self) -> None:
        self.sweep, self.rough = None, self.rough[:0]

    def finish(self) -> None:
        """Give the basis back, and close the count of iterations."""
        self.tally.earlier_iterations, self.sweep = self.iterations, None
        self._iterations_before = self.projector.iterations + self.run.shifted.iterations
        self._basis.clear()


def _has_stopped_gaining(sweep: Sweep, verdict: Verdict, patience: float, share: float = 1) -> bool:
    """It notes a gain, which is a fall of the digits left below this share of the fewest so far."""
    if verdict.digits_left < share * sweep.best[0] - LEAST_GAIN:
        sweep.best = verdict.digits_left, sweep.steps
    return sweep.steps - sweep.best[1] > max(patience, sweep.steps / 2)
