"""The l2 solver: one growing subspace, whose projected problem serves every λ."""

from typing import Any

import numpy as np

from pjbd.inner.krylov.solve import InnerFailure
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2 import trace
from pjbd.tikhonov.l2.refiners import Refiners
from pjbd.tikhonov.l2.spectrum import Spectrum
from pjbd.tikhonov.l2.subspace import Subspace
from pjbd.tikhonov.right_hand_side import Answer, RightHandSide
from pjbd.tikhonov.rules.grid import SAME_LAMBDA
from pjbd.tikhonov.rules.rule import Choice, Coverage, Rule
from pjbd.tikhonov.search import IDLE_ROUNDS, Solver, State

# The share of the tolerance that the estimates must meet.
SAFETY = 0.7
# The range of λ, on either side of the γ that balances A and L. Beyond it one is nearly rounding.
WIDEST_RATIO = 1e10
# Nor does the range grow to where C is worse conditioned than this, or than twice its last value.
# A vector that both matrices nearly annihilate makes C that bad at every λ, and spoils no curve.
WORST_CONDITION, CONDITION_GROWTH = 1e10, 2.0
# Once Ax − b or Lx has cancelled to this share of its terms, the curves are made of rounding.
CANCELLED = 1e-9
# For an operator of lower precision, those two limits stay this far from its noise.
NOISE_MARGIN = 100
# The range stops growing on a side where one round takes more inner iterations than this.
SLOW_ROUND = 3000
# The spacing and the margin of the range for exact solves, for iterative ones, whose cost grows
# as γ moves outward, and for those under the default rule, which looks no further than it must.
DIRECT, ITERATIVE, ECONOMICAL = (10.0, 100.0), (3.0, 2.0), (1.6, 0.0)
# The same for one Krylov space, where a further λ costs only the vectors that it lacks.
UNIVERSAL = 1.5, 1.5
# A gap between values makes a false optimum, so its range also reaches so many values further.
VALUES_BELOW, WIDEST_GAP = 2, 100.0
# How far λ may be from γ. A new factor must save several steps; otherwise a move is nearly free.
DIRECT_SLACK, ITERATIVE_SLACK = 2.0, 1.05
# The shares to which a sketch knows the functionals: to see which way GCV falls, and to place its
# minimum to a few percent.
ROUGH_SKETCH, FINAL_SKETCH = 3e-3, 1e-4
# Beyond this multiple of the balance, x is all but in the null space of L.
CEILING = 100.0
# A subspace is restarted when it has no room for the vectors of one more round.
ROUND_VECTORS = 4


class ProjectedSolver(Solver):
    def __init__(
        self,
        refiners: Refiners,
        rhs: RightHandSide,
        rule: Rule | float,
        tol: float,
        saved: Snapshot | None,
    ) -> None:
        self.refiners, self.problem = refiners, refiners.problem
        self.projector, self.comm = self.problem.projector, self.problem.comm
        self.pencil = self.problem.pencil
        self.prior, self.aim = rhs.prior, SAFETY * tol
        self._traced = self._optimizes = self._rough = False
        if isinstance(rule, Rule):
            self._traced, self._optimizes = rule.needs_trace, rule.optimizes
            self._rough = rule.rough
        costly = self.problem.A.cols > self.problem.limits.recovered_columns
        # Whether the whole range of λ, and the exact trace, are within reach.
        self._whole = self.problem.small and not (refiners.current.universal and costly)
        self._whole &= not (saved and "space_1" in saved.vectors)
        probed = self._traced and not self._whole
        self._capacity, complement = refiners.capacity // (1 + probed), self.problem.complement
        self.space = Subspace(complement, rhs.b, self._capacity, rhs.gradient)
        self.spaces, self._verified = [self.space], (0.0, np.zeros_like(rhs.prior))
        if probed:
            self.spaces.append(Subspace(complement, trace.probe(self.problem), self._capacity))
        if saved:
            self._load(saved)

    def _load(self, saved: Snapshot) -> None:
        if "weights" in saved.vectors:
            (weights,) = saved.vectors["weights"][1]
        else:  # Older checkpoints are scaled by the column norms of the full survey.
            self.pencil.finish_survey()
            weights = self.pencil.column_norms(self.pencil.balanced)
        for i, space in enumerate(self.spaces):
            space.load(saved.vectors[f"space_{i}"][1], weights)

    @property
    def _economical(self) -> bool:
        refiner = self.refiners.current
        cheap = self._whole or refiner.direct or refiner.universal
        return self._rough and not cheap

    def coverage(self, lam: float) -> Coverage:
        refiner, ceiling = self.refiners.current, CEILING * self.pencil.balanced
        if self._economical:
            return Coverage(*ECONOMICAL, ceiling)
        spacing, margin = DIRECT if refiner.direct else ITERATIVE
        if self._whole:
            margin = np.inf
        elif refiner.universal:
            spacing, margin = UNIVERSAL
            margin = max(margin, on_root(self.comm, lambda: self._gap_below(lam)))
        return Coverage(spacing, margin, ceiling)

    def _gap_below(self, lam: float) -> float:
        """Not collective. The ratio down to the next values, which may still carry signal."""
        modes = self.space.spectrum.modes
        ratios = np.append(lam * modes.s / modes.c, [WIDEST_GAP] * VALUES_BELOW)
        return float(np.sort(ratios[ratios > 1])[VALUES_BELOW - 1])

    def curve(self) -> Spectrum:
        curve = self.space.spectrum
        curve.rows = self.problem.rows
        if len(self.spaces) > 1:
            # A rational Krylov space changes with each λ, which would keep the estimate moving.
            deflating = self.space if self.refiners.current.universal else None
            curve.trace = trace.estimated_trace(self.spaces[1], curve.rows, deflating)
        elif self._traced:
            curve.trace = self.refiners.exact_trace
        return curve

    def _move(self, state: State, gamma: float, stalled: bool = False) -> Cause | None:
        """Get ready for a round at this γ."""
        size = max(space.size for space in self.spaces)
        full = size + ROUND_VECTORS > self._capacity
        cause = self.refiners.move(gamma, stalled or full and self.refiners.current.universal, size)
        for space in self.spaces if full else ():
            # The solutions at a few values of λ keep most of what the space knows of the curve.
            spread = (
                np.geomspace(min(state.ends), max(state.ends), self._capacity // 3)
                if state.ends
                else ()
            )
            kept = [*space.solution(state.lam or gamma), *(space.minimizer(t) for t in spread)]
            vectors = space.combine(np.array(kept))
            space.clear()
            for vector in vectors:
                space.add(vector)
        return cause

    def _trace(self, lam: float) -> None:
        refiner = self.refiners.current
        refiner.setbacks = 0
        for space in self.spaces:
            if self._economical or refiner.universal:
                refiner.sketch(space, lam, ROUGH_SKETCH)
            else:
                refiner.refine(space, lam)

    def begin(self, state: State) -> None:
        self._trace(gamma := self.refiners.current.gamma)
        if all(space.size for space in self.spaces):
            state.ends = [gamma, gamma]

    def widen(self, state: State, end: bool, lam: float) -> None:
        projector, space = self.projector, self.space
        beyond = (lam / self.pencil.balanced) ** (1 if end else -1) > SAME_LAMBDA * WIDEST_RATIO
        limit = min(WORST_CONDITION, 1 / (NOISE_MARGIN * self.pencil.noise))
        worst = max(limit, CONDITION_GROWTH * space.condition(state.ends[end]))
        rounding = beyond or space.condition(lam) > worst
        if not (rounding or end) and self._is_out_of_reach(lam):
            state.closed[end] = Cause.INNER
            return
        state.closed[end] = Cause.ROUNDING if rounding else self._move(state, lam)
        if state.closed[end]:
            return
        before = projector.iterations
        try:
            self._trace(lam)
        except InnerFailure:
            state.closed[end] = Cause.INNER
            return
        if self._optimizes and self._cancelled(lam, end):
            state.closed[end] = Cause.ROUNDING
            return
        state.ends[end] = lam
        if projector.iterations - before > SLOW_ROUND and not self.refiners.current.universal:
            state.closed[end] = Cause.INNER

    def _is_out_of_reach(self, lam: float) -> bool:
        """Plain gradients run where a factor is dear, and an optimum may lie many factors away."""
        refiner = self.refiners.current
        return self._optimizes and not (refiner.universal or refiner.serves(lam, self.space.size))

    def _cancelled(self, lam: float, upper_end: bool) -> bool:
        y, matrix = self.space.minimizer(lam), self.problem.L if upper_end else self.problem.A
        terms = norm(self.comm, matrix.column_norms * self.space.combine(y))
        share = max(CANCELLED, NOISE_MARGIN * matrix.eps) ** (1 / matrix.rounding_power)
        return self.space.norms(y)[upper_end] < share * terms

    def refine(self, state: State, choice: Choice, settled: bool) -> float:
        lam, refiner = choice.lam, self.refiners.current
        slack = DIRECT_SLACK if refiner.direct else ITERATIVE_SLACK
        stalled, far = state.idle == IDLE_ROUNDS, not 1 / slack < refiner.gamma / lam < slack
        moves = stalled or refiner.universal or far and not state.idle
        self._move(state, lam if moves else refiner.gamma, stalled)
        refiner = self.refiners.current
        refiner.setbacks, enough = max(state.idle - 1, 0), 0.0
        if settled or refiner.universal:
            enough = self.aim * norm(
                self.comm, self.prior + self.space.combine(self.space.minimizer(lam))
            )
        x, estimate = refiner.refine(self.space, lam, enough=enough)
        size = norm(self.comm, self.prior + x)
        error = estimate / size if size else np.inf if estimate else 0.0
        self._verified = (lam if error <= self.aim else 0.0), x
        return error

    def sharpen(self, state: State, choice: Choice) -> None:
        """An optimum depends on how x changes with λ, and on the probe."""
        refiner, lam = self.refiners.current, choice.lam
        if self._economical or refiner.universal:
            # A Krylov space gives the slopes as accurately as the functionals themselves.
            for space in self.spaces[1:]:
                refiner.sketch(space, lam, FINAL_SKETCH if self._rough else self.aim)
            state.doubt = 0.0
            return

        def doubt(space: Subspace) -> float:
            residual, seminorm = space.norms(space.minimizer(lam))
            scale = residual if self._traced else min(residual, lam * seminorm)
            # The curves' errors are of second order in those of x.
            return float(np.square(np.divide(refiner.energy, scale)))

        doubts = [doubt(self.space)]
        for space in self.spaces:
            refiner.refine(space, lam, derivative=space is self.space)
            doubts.append(doubt(space))
        state.doubt = max(doubts) if choice.found and not choice.edge else 0.0

    def lag(self, lam: float) -> float:
        """Steps shrink slowly when γ is far off, so each is a small part of what remains."""
        ratio = self.refiners.current.gamma / lam
        return max(ratio, 1 / ratio)

    def misfit(self, lam: float) -> Array:
        return self.space.misfit(self.space.minimizer(lam))

    def advice(self, error: float) -> str:
        options, A, L = self.problem.options, self.problem.A, self.problem.L
        if self.pencil.noise > EPS:
            allowed, coarser = 10.0 ** np.ceil(np.log10(error)), A if A.eps > L.eps else L
            return f"the precision of {coarser.name} allows no more; try --tol {allowed:g}"
        if given := [f"--{name}" for name in ("tau", "scale") if getattr(options, name) != "auto"]:
            return f"leave {' and '.join(given)} to auto, or loosen --tol"
        return "rounding allows no more on this problem; loosen --tol"

    def answer(self, state: State, lam: float) -> Answer:
        lam = float(lam or self.refiners.current.gamma)
        x = (
            self._verified[1]
            if self._verified[0] == lam
            else self.space.combine(self.space.minimizer(lam))
        )
        return Answer(x, lam, error=state.error)

    def settings(self) -> dict[str, Any]:
        how = {"trace": "exact" if self._whole else "estimated"} if self._traced else {}
        return self.refiners.current.settings() | how

    def snapshot(self) -> Snapshot:
        """The stored vectors of a space never change, so it stays valid."""
        vectors: dict[str, Any] = {
            f"space_{i}": ("n", space.stored) for i, space in enumerate(self.spaces)
        }
        vectors["weights"] = "n", self.space.weights[None]
        return Snapshot(self.refiners.stored(), {}, vectors)
