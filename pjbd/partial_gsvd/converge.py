"""Running sweeps: outer steps, convergence tests on rank 0, and thick restarts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pjbd.inner.shifted import Shifted
from pjbd.jbd.basis import Basis
from pjbd.jbd.bidiagonal import Bidiagonal
from pjbd.jbd.form import LEAST_ROUNDINGS, TINY, Form
from pjbd.jbd.lanczos import Inverted, Unshifted
from pjbd.jbd.residual import Residual
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.control import Cause, Snapshot, Stop
from pjbd.parallel.precision import EPS, RISK
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd import forms, starts
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.gamma import Gamma
from pjbd.partial_gsvd.options import GsvdOptions, default_basis_size, default_steps
from pjbd.partial_gsvd.ritz import NOISE_MARGIN, Action, Verdict, judge
from pjbd.partial_gsvd.ritz_shifted import judge_shifted
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.shift import Freedom, tangent
from pjbd.partial_gsvd.state import Goal, State, Sweep, Tally
from pjbd.partial_gsvd.sweep_plan import Converge, plan_sweep

__all__ = ["Converge", "Sweeper"]

# Room beyond the basis size for two copies of the infinite value, and two on their way there.
MOST_EXTRA = 4
# Testing ever more rarely wastes at most one step in so many.
TEST_SPACING = 16
# Entries of the convergence history; beyond this, every other one is dropped.
HISTORY = 400
# The values of a window that it follows.
RECORDED = 10
# The share of the work that comes before the search, for the progress bar.
FINDING_SHARE = 0.8
# A faster form has stalled if it gains less than this, in the logarithm, in the latter half
# of its steps, in so many steps, and in so many times the iterations of an inner solve.
LEAST_GAIN, PATIENT_STEPS, PATIENT_SOLVES = 0.5, 30, 4
# Under a shift, a sweep has stalled after so many times its basis.
MOST_CYCLES = 20

NO_START = "no start vector is left beside the locked ones"


class Sweeper:
    """Owns the process, the sweep under way and the tally. Methods are collective."""

    def __init__(
        self,
        gamma: Gamma,
        shifted: Shifted,
        found: Found,
        selection: Selection,
        options: GsvdOptions,
        tally: Tally,
    ) -> None:
        self.gamma, self.shifted, self.found, self.tally = gamma, shifted, found, tally
        self.selection, self.options = selection, options
        self.projector = projector = gamma.projector
        self._basis = projector.pencil.adopt(Basis(projector.pencil.A))
        self.form: Form = Bidiagonal(projector, self._basis, options.seed, None)
        self.sweep: Sweep | None = None
        self.rough = found.X[:0]  # The best unlocked vectors at hand, between two sweeps.
        self.progress = 0.0
        self._iterations_before = projector.iterations + shifted.iterations

    @property
    def iterations(self) -> int:
        done = self.projector.iterations + self.shifted.iterations - self._iterations_before
        return self.tally.earlier_iterations + done

    def note_scale(self) -> None:
        """Enter the present γ in the tally."""
        tally, gamma = self.tally, float(self.selection.value(self.projector.gamma))
        if tally.scales[-1:] != [gamma]:
            tally.scales.append(gamma)
        tally.kappa = max(tally.kappa, self.projector.kappa)

    def move(self, gamma: float, needed: bool = True) -> None:
        self.gamma.move(gamma, needed)
        self.note_scale()

    def next_stream(self) -> int:
        self.tally.streams += 2
        return self.tally.streams

    def random_projection(self, cosine: float, upper: bool = True) -> Array:
        return starts.projection(
            self.projector, self.options.seed, self.next_stream(), cosine, upper
        )

    def begin(self, phase: Converge, state: State, many_infinite: bool) -> None:
        projector, found, tally = self.projector, self.found, self.tally
        self.rough = found.X[:0] if phase.start is None else phase.start
        self.move(phase.gamma, phase.needed)
        sweep = plan_sweep(phase, state, self.shifted, self.selection, self.options, many_infinite)
        self._build(sweep, state)
        locked = found.orthonormal(projector.gamma)
        if phase.deflated is not None:
            locked = np.vstack([locked, phase.deflated])
        sweep.block = min(sweep.block, projector.pencil.dimension - len(locked))
        if sweep.block < 1:
            raise Stop(Cause.UNDECIDED, NO_START)
        start = starts.start_vectors(
            projector, sweep, self.rough, self.options.seed, self.next_stream
        )
        size = self.form.start(locked, start, sweep.room + MOST_EXTRA)
        if not size:
            raise Stop(Cause.UNDECIDED, NO_START)
        sweep.growth = [float(np.log(max(c * RISK / size, TINY))) for c in sweep.cutoffs]
        sweep.rounding = LEAST_ROUNDINGS * EPS
        if isinstance(self.form, Bidiagonal):
            sweep.rounding = max(map(self._rounding, (*locked[:1], self.form.process.Z[0])))
        self.sweep = sweep
        tally.sweeps, tally.basis_size = tally.sweeps + 1, max(tally.basis_size, sweep.room)

    def _build(self, sweep: Sweep, state: State) -> None:
        if sweep.form == Inverted.name:
            assert state.shift
            self.shifted.move(state.shift, self.shifted.definite)
            if self.tally.shifts[-1:] != [shift := float(self.selection.value(state.shift))]:
                self.tally.shifts.append(shift)
        self.form = forms.build_form(sweep, self.shifted, self._basis, self.options)
        if sweep.form not in self.tally.forms:
            self.tally.forms.append(sweep.form)

    def _rounding(self, z: Array) -> float:
        """That of Cz, for ‖Cz‖ = 1: it measures the condition that a projection meets."""
        A, L = self.projector.pencil.A, self.projector.pencil.L
        weights = np.hypot(A.eps * A.column_norms, self.projector.gamma * L.eps * L.column_norms)
        return max(norm(A.comm, weights * z), LEAST_ROUNDINGS * EPS)

    def resume(self, sweep: Sweep | None, rough: Array, state: State, saved: Snapshot) -> None:
        self.rough = rough
        if sweep:
            sweep.room = (
                sweep.room or self.options.basis_size or default_basis_size(self.selection.k)
            )
            self._build(sweep, state)
            self.form.restore(saved, sweep.room + MOST_EXTRA)
        self.sweep = sweep

    def run(self, state: State, pause: Callable[[], None]) -> tuple[Sweep, Verdict]:
        """Step until the sweep has an outcome; `form.vectors` then has its Ritz vectors."""
        sweep, form, tally = self.sweep, self.form, self.tally
        assert sweep is not None
        freedom = self._freedom(sweep, state)
        while True:
            pause()
            form.expand(sweep.inner, sweep.focus)
            tally.steps, sweep.steps = tally.steps + 1, sweep.steps + 1
            tally.tau = min(tally.tau or form.tau, form.tau or tally.tau)
            sweep.noise = max(sweep.noise, form.error)

            full = form.size >= sweep.room + sweep.extra
            due = sweep.steps % max(1, sweep.steps // TEST_SPACING) == 0
            if not (full or due or form.focused or form.invariant):
                continue
            verdict = self._test(sweep, freedom)
            if verdict.action is Action.CONTINUE and self._has_stalled(sweep, verdict):
                verdict = replace(verdict, action=Action.STALLED)
            if verdict.action is not Action.CONTINUE:
                self.sweep, self.rough = None, self.rough[:0]
                return sweep, verdict
            sweep.inner, sweep.focus = verdict.inner, verdict.focus
            if full:
                form.restart(verdict.keep)
                sweep.growth, sweep.focus = (
                    verdict.growth,
                    int(np.argmax(verdict.keep == sweep.focus)),
                )
                tally.restarts += 1
            if verdict.spurious:
                sweep.extra = MOST_EXTRA

    def _has_stalled(self, sweep: Sweep, verdict: Verdict) -> bool:
        # In an interval, the cap on all steps is too far off to end one sweep.
        capped = self.options.max_steps or not self.options.interval
        if not capped and sweep.steps >= default_steps(sweep.want, self.projector.pencil.A.cols):
            raise Stop(Cause.STEPS)
        if sweep.form == Inverted.name:
            return sweep.steps * sweep.block > MOST_CYCLES * max(sweep.room, default_basis_size(1))
        # Only a single sequence of Lanczos vectors bears with a large null space.
        if len(verdict.infinite) > MOST_EXTRA and (self.form.focused or sweep.block > 1):
            return True
        # Rounding in the cross products leaves a floor under the residuals of a block.
        floor = NOISE_MARGIN * sweep.trivial_error * verdict.c[verdict.wanted]
        at_floor = sweep.form == Unshifted.name and (verdict.residual[verdict.wanted] < floor).all()
        if not (sweep.form == Residual.name or (at_floor and len(floor))):
            return False
        if verdict.digits_left < sweep.best[0] - LEAST_GAIN:
            sweep.best = verdict.digits_left, sweep.steps
        patience = max(PATIENT_STEPS, PATIENT_SOLVES * self.projector.calibration.iterations)
        return sweep.steps - sweep.best[1] > max(patience, sweep.steps / 2)

    def _freedom(self, sweep: Sweep, state: State) -> Freedom:
        """What the sweep may ask of γ and of a shift."""
        free = sweep.goal is Goal.FIND and not (state.settled_shift or self.selection.inside)
        may_shift = free and forms.has_fast_forms(self.projector, self.options)
        cost = np.inf
        if may_shift:
            cost = self.shifted.cost_in_steps(forms.step_cost(sweep), sweep.room)
        return Freedom(*self.gamma.leeway(), self.gamma.free_overshoot, cost)

    def best_vectors(self) -> Array:
        """The best approximations at hand, when the solve is cut short."""
        sweep = self.sweep
        if sweep is None or sweep.goal is not Goal.FIND or not self.form.size:
            return self.rough
        verdict = self._test(sweep, Freedom(1.0, 1.0, False, np.inf))
        ranked = np.concatenate([verdict.wanted, verdict.trailing])
        # With a scale far too small, every Ritz value looks infinite.
        ranked = ranked if len(ranked) else np.arange(len(verdict.infinite), len(verdict.c))
        return self.form.vectors(ranked[: sweep.want])

    def _test(self, sweep: Sweep, freedom: Freedom) -> Verdict:
        decide = judge_shifted if sweep.form == Inverted.name else judge
        cutoffs = np.array(sweep.cutoffs)
        verdict = on_root(
            self.projector.comm, lambda: decide(self.form.ritz(cutoffs), sweep, freedom)
        )
        if sweep.goal is not Goal.SCREEN and len(verdict.wanted):
            self._record(sweep, verdict)
        return verdict

    def _record(self, sweep: Sweep, verdict: Verdict) -> None:
        found, history, selection = self.found, self.tally.history, self.selection
        c, residual = verdict.c[verdict.wanted], verdict.residual[verdict.wanted]
        sigma = np.append(found.sigma, self.projector.gamma * tangent(c))
        error = np.append(found.error, residual / (2 * c * (1 - c * c)))
        k = selection.k or len(found) + sweep.want
        order = selection.order(sigma)[: selection.k or RECORDED]
        if len(history) >= HISTORY:
            del history[1::2]
        entry = {"sigma": selection.value(sigma[order]).tolist(), "error": error[order].tolist()}
        history.append({"step": self.tally.steps, **entry})
        done = (len(found) + verdict.progress * len(c)) / k
        self.progress = max(self.progress, FINDING_SHARE * min(done, 1.0))

    def abandon(self) -> None:
        self.sweep, self.rough = None, self.rough[:0]

    def finish(self) -> None:
        """Give the basis back, and close the count of iterations."""
        self.tally.earlier_iterations, self.sweep = self.iterations, None
        self._iterations_before = self.projector.iterations + self.shifted.iterations
        self._basis.clear()
