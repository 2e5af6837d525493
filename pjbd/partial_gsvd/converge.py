"""Running sweeps: outer steps, convergence tests on rank 0, thick restarts, and changes of γ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pjbd.inner.calibration import EPS
from pjbd.inner.projector import near
from pjbd.inner.scale import Scale
from pjbd.jbd.bidiagonal import Bidiagonal
from pjbd.jbd.form import TINY, Form
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.balance import power_of_two, ratio_range
from pjbd.parallel.control import Cause, Snapshot, Stop
from pjbd.parallel.layout import random_entries
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.completeness import RISK, Screen
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.options import GsvdOptions, default_basis_size
from pjbd.partial_gsvd.ritz import (
    COARSEST_RESOLUTION,
    INNER_SHARE,
    NOISE_MARGIN,
    Action,
    Verdict,
    judge,
)
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.shift import Freedom, cosine, tangent
from pjbd.partial_gsvd.state import Goal, State, Sweep, Tally

# Room beyond the basis size for two copies of the infinite value, and two on their way there.
MOST_EXTRA = 4
# Testing ever more rarely wastes at most one step in so many.
TEST_SPACING = 16
# Entries of the convergence history; beyond this, every other one is dropped.
HISTORY = 400
# The share of the work that comes before the search, for the progress bar.
FINDING_SHARE = 0.8
# The error of a start vector, as a share of its weight on a wanted value.
START_ERROR = 1e-2
# Under a γ that cannot move, values may turn up where s² is this small, and errors count more.
FIXED_SINE = 1e-3
# Roundings in a projection, however well conditioned C is.
LEAST_ROUNDINGS = 4
# The most by which deflating trailing vectors is taken to move an infinite value.
MOST_DEFLATION_NOISE = 1e-6
# Beyond this factor from every column's own ratio, one matrix is lost in the other's rounding.
REACH = 2.0**42
# After this many changes, the Ritz values no longer get a say; after twice as many, nothing does.
MOST_CHANGES = 60
# Inner iterations for eight digits above which they grow with γ: with a factor or multigrid,
# and with a diagonal.
WEAK, WEAK_DIAGONAL = 60, 2
# The largest s that the first γ may give to what counts as zero of L.
TRIVIAL_SINE = 1e-3
# Where rounding alone leaves a value this error, inner solves that fail are not to blame.
LOST = 1e-6


@dataclass(frozen=True)
class Converge:
    """The phase that runs one sweep."""

    goal: Goal
    gamma: float
    start: Array | None = None  # Vectors that carry earlier work; by default a random one.
    clears: float = 0.0  # For a search, its cutoff as a σ.
    screen: Screen | None = None
    deflated: Array | None = None  # The screen's further locked vectors.
    needed: bool = False  # The sweep is of no use unless γ gets there.


class Sweeper:
    """Owns the process, γ, the sweep under way and the tally. Methods are collective."""

    def __init__(
        self, scale: Scale, found: Found, selection: Selection, options: GsvdOptions, tally: Tally
    ) -> None:
        self.selection = selection
        self.scale, self.found, self.options, self.tally = scale, found, options, tally
        self.projector = projector = scale.projector
        self.room = options.basis_size or default_basis_size(selection.k)
        given = None if options.tau == "auto" else float(options.tau)
        self.form: Form = Bidiagonal(projector, options.seed, given)
        self.sweep: Sweep | None = None
        self.rough = found.X[:0]  # The best unlocked vectors at hand, between two sweeps.
        self.progress = 0.0
        least, greatest = ratio_range(projector.A, projector.L, projector.balanced)
        self._lowest, self._highest = power_of_two(least / REACH), power_of_two(greatest * REACH)

    @property
    def iterations(self) -> int:
        return self.tally.earlier_iterations + self.projector.iterations

    def first_scale(self, gamma: float, overshoot: float) -> None:
        projector = self.projector
        # Further out, the null space of L would show as values.
        overshoot = min(overshoot, power_of_two(max(TRIVIAL_SINE / projector.L.zero_share, 1)))
        self.scale.begin(gamma * overshoot)
        if projector.calibration.iterations > WEAK and overshoot > 1 and projector.gamma > gamma:
            self.scale.begin(gamma)
        self._note_scale()

    def move(self, gamma: float, needed: bool = True) -> None:
        """Go as near to `gamma` as is allowed. If it is `needed`, a barred way raises Stop."""
        projector, earlier = self.projector, self.projector.gamma
        if self.scale.fixed or gamma == earlier:
            return
        if len(self.tally.scales) > 2 * MOST_CHANGES or gamma > earlier >= self._highest:
            raise Stop(Cause.ROUNDING)
        gamma = power_of_two(float(np.clip(gamma, self._lowest, self._highest)))
        if gamma == earlier:
            return
        cause = self.scale.move(gamma, rebuild=True)
        if cause is None:
            return self._note_scale()
        if needed:
            rounding = EPS * max(gamma / projector.balanced, projector.balanced / gamma)
            if cause is Cause.ROUNDING or rounding > min(self.options.tol, LOST):
                raise Stop(Cause.ROUNDING)
            raise projector.failure()
        # The limit closes in on the γ that works.
        halfway = earlier if near(gamma, earlier) else power_of_two((gamma * earlier) ** 0.5)
        self._lowest, self._highest = (
            (self._lowest, halfway) if gamma > earlier else (halfway, self._highest)
        )
        return self.move(halfway, needed=False)

    def _note_scale(self) -> None:
        self.tally.scales.append(self.projector.gamma)
        self.tally.kappa = max(self.tally.kappa, self.projector.kappa)

    def _freedom(self) -> Freedom | None:
        projector = self.projector
        if self.scale.fixed or len(self.tally.scales) > MOST_CHANGES:
            return None
        weak = WEAK if projector.kind in ("cholesky", "amg") else WEAK_DIAGONAL
        free = projector.calibration.iterations <= weak
        return Freedom(self._lowest / projector.gamma, self._highest / projector.gamma, free)

    def next_stream(self) -> int:
        self.tally.streams += 2
        return self.tally.streams

    def random_start(self, cosine: float, upper: bool = True) -> Array:
        """The projection of a random [g; 0] or [0; g], good for values with that `cosine`.

        Its weights cᵢ N(0, 1), or sᵢ N(0, 1), do not depend on the scaling of the columns.
        """
        projector = self.projector
        rows = projector.A if upper else projector.L
        g = random_entries(rows.row_range, self.options.seed, self.next_stream())
        tau = projector.tau_for(START_ERROR * cosine / rows.rows**0.5)
        if upper:
            return projector.solve_upper(g, tau)
        return projector.solve(projector.C.stack(0.0, g), tau)

    def begin(self, phase: Converge, want: int, state: State) -> None:
        projector, found, screen = self.projector, self.found, phase.screen
        self.rough = found.X[:0] if phase.start is None else phase.start
        self.move(phase.gamma, phase.needed)
        gamma, finding = projector.gamma, phase.goal is Goal.FIND
        cutoff = 0.0 if finding else screen.cutoff if screen else cosine(phase.clears, gamma)
        expected = cutoff or min(1.0, projector.balanced / gamma)
        locked = found.orthonormal(gamma)
        if phase.deflated is not None:
            locked = np.vstack([locked, phase.deflated])
        start = self.random_start(expected)[None] if phase.start is None else phase.start
        size = self.form.start(locked, start, self.room + MOST_EXTRA)
        if not size:
            raise Stop(Cause.UNDECIDED)

        tol = max(self.options.tol * state.tightening, projector.noise)
        sines = 1 - cutoff**2 if not finding else FIXED_SINE if self.scale.fixed else 1.0
        visible = cosine(state.depth * projector.balanced, gamma)
        # A deflated trailing vector moves an infinite value off c = 1, and so does the precision
        # of L's entries.
        sine = gamma / projector.balanced * projector.L.zero_share * projector.L.coarse
        blurred = min(sine**2, COARSEST_RESOLUTION) / NOISE_MARGIN
        self.sweep = Sweep(
            phase.goal,
            want,
            tol,
            inner=screen.inner if screen else INNER_SHARE * tol * expected * max(sines, EPS),
            rounding=max(map(self._rounding, (*locked[:1], self.form.newest))),
            visible=visible if finding else min(visible, cutoff / 2),
            # A value that splits in two late in a sweep suffers from relaxation.
            relaxed=not state.retries,
            noise=max(min(screen.inner, MOST_DEFLATION_NOISE) if screen else 0.0, blurred),
            cutoff=cutoff,
            clears=phase.clears,
            growth=float(np.log(max(cutoff * RISK / size, TINY))),
        )
        self.tally.sweeps += 1

    def _rounding(self, z: Array) -> float:
        """That of Cz, for ‖Cz‖ = 1: it measures the condition that a projection meets."""
        A, L = self.projector.A, self.projector.L
        weights = np.hypot(A.eps * A.column_norms, self.projector.gamma * L.eps * L.column_norms)
        return max(norm(A.comm, weights * z), LEAST_ROUNDINGS * EPS)

    def resume(self, sweep: Sweep | None, rough: Array, saved: Snapshot) -> None:
        self.sweep, self.rough = sweep, rough
        if sweep:
            self.form.restore(saved)

    def run(self, pause: Callable[[], None]) -> tuple[Sweep, Verdict]:
        """Step until the sweep has an outcome; `form.vectors` then has its Ritz vectors."""
        sweep, form, tally, freedom = self.sweep, self.form, self.tally, self._freedom()
        assert sweep is not None
        while True:
            pause()
            form.expand(sweep.inner)
            tally.steps, sweep.steps = tally.steps + 1, sweep.steps + 1
            tally.tau = min(tally.tau or form.tau, form.tau)
            sweep.noise = max(sweep.noise, form.error)

            full = form.size >= self.room + sweep.extra
            due = sweep.steps % max(1, sweep.steps // TEST_SPACING) == 0
            if not (full or due or form.invariant):
                continue
            verdict = self._test(sweep, freedom)
            if verdict.action is not Action.CONTINUE:
                self.sweep, self.rough = None, self.rough[:0]
                return sweep, verdict
            sweep.inner = verdict.inner
            if full:
                form.restart(verdict.keep)
                sweep.growth = verdict.growth
                tally.restarts += 1
            if verdict.spurious:
                sweep.extra = MOST_EXTRA

    def best_vectors(self) -> Array:
        """The best approximations at hand, when the solve is cut short."""
        sweep = self.sweep
        if sweep is None or sweep.goal is not Goal.FIND or not self.form.size:
            return self.rough
        verdict = self._test(sweep, None)
        ranked = np.concatenate([verdict.wanted, verdict.trailing])
        # With a scale far too small, every Ritz value looks infinite.
        ranked = ranked if len(ranked) else np.arange(len(verdict.infinite), len(verdict.c))
        return self.form.vectors(ranked[: sweep.want])

    def _test(self, sweep: Sweep, freedom: Freedom | None) -> Verdict:
        verdict = on_root(
            self.projector.comm,
            lambda: judge(self.form.ritz(sweep.cutoff), sweep, self.room, freedom),
        )
        if sweep.goal is not Goal.SCREEN and len(verdict.wanted):
            self._record(verdict)
        return verdict

    def _record(self, verdict: Verdict) -> None:
        found, history, k = self.found, self.tally.history, self.selection.k
        c, residual = verdict.c[verdict.wanted], verdict.residual[verdict.wanted]
        sigma = np.append(found.sigma, self.projector.gamma * tangent(c))
        error = np.append(found.error, residual / (2 * c * (1 - c * c)))
        order = np.argsort(-sigma)[:k]
        if len(history) >= HISTORY:
            del history[1::2]
        entry = {"sigma": sigma[order].tolist(), "error": error[order].tolist()}
        history.append({"step": self.tally.steps, **entry})
        done = (len(found) + verdict.progress * len(c)) / k
        self.progress = max(self.progress, FINDING_SHARE * min(done, 1.0))
