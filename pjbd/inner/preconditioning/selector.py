"""Building preconditioners and trying them, until one is known to work."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.factors import BackEnds, FactorFailure
from pjbd.inner.faint_rows import rests_on_faint_rows
from pjbd.inner.krylov.cg import polished_null_vector
from pjbd.inner.krylov.lsqr import Lsqr, iteration_limit
from pjbd.inner.normal_matrix import NormalMatrix
from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.preconditioning.calibration import FAILED, Calibration, Singular, calibrate
from pjbd.inner.preconditioning.candidates import Candidates
from pjbd.inner.preconditioning.choice import BUDGET, Builder, Candidate, Demand, choose
from pjbd.inner.preconditioning.preconditioner import Preconditioner, identity
from pjbd.inner.preconditioning.supplied import allows_factor
from pjbd.inner.prediction.costs import PER_ITERATION
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Control
from pjbd.parallel.environment.petsc_features import error_text, forget_hypre_errors, user_options
from pjbd.parallel.runtime import Array, PETSc
from pjbd.pencil.normal import normal_products
from pjbd.pencil.pencil import Pencil
from pjbd.pencil.stacked import Stacked
from pjbd.validation import requested_kind

# Beyond this factor from balance, a new γ may make a run at most so many times dearer.
FAR, DEARER = 1e4, 10
# A factor is first considered anew after so many iterations, or a product with an operator for
# each column; and again whenever that work has grown by this factor.
FIRST_LOOK, LOOK_GROWTH = 1000, 1.25
# It must make a solve so many times faster, to repay the basis that is lost.
MUCH_BETTER = 3
# Steps that may sharpen a null vector of C.
POLISHING_STEPS = 2


class _NullSpaceGrew(Exception):
    """The preconditioner was not built for the common null space that has been found."""


class Selector:
    """Holds LSQR with the preconditioner in use, and what was measured of it. Collective.

    `request` is the option `precond`. The trials also find the pair's common null space.
    """

    def __init__(self, pencil: Pencil, request: Any, control: Control, back_ends: BackEnds) -> None:
        self._pencil, self.request, self._control = pencil, request, control
        self.requested_kind, self.back_ends = requested_kind(request), back_ends
        self.demand = Demand()
        self.lsqr: Lsqr | None = None
        self.calibration = FAILED
        self.kind = self.method = "none"
        self.chosen: str | None = None  # The name of the candidate.
        self._seconds = 0.0  # What a run with it is expected to take.
        # Is told the likely dimension of a common null space, or 0 if a factorization only hints
        # at one. It may raise an exception, to give up this pencil.
        self.on_null_space: Callable[[float], None] = lambda dimension: None
        self._next_look = 1.0  # In units of the work before the first.
        # The factors that are tried first, and the seconds of the solve that they have to beat.
        self._due, self._to_beat = set[str](), np.inf
        self._had_turn: set[str | None] = set()  # Lest two displace each other for ever.
        self._rejected: set[str | None] = set()  # At the present γ.

    @cached_property
    def normal(self) -> NormalMatrix:
        automatic = self.requested_kind == "auto"
        return NormalMatrix(self._pencil.cross_products(self._control, automatic), self.back_ends)

    @property
    def may_factor(self) -> bool:
        """Not collective."""
        return allows_factor(self.requested_kind)

    def begin(self, C: Stacked, euclidean: bool) -> None:
        """Go over to another C, for which there is no preconditioner yet."""
        self._C, self._euclidean = C, euclidean
        self._rejected.clear()

    def select(self, need_kappa: bool) -> bool:
        """False if nothing works. Raises Singular if C is, beyond the common null space."""
        while True:
            try:
                if not need_kappa and len(candidates := self._offered()) == 1:
                    return self._try(candidates[0].build, BUDGET) is not FAILED
                return self._choose()
            except _NullSpaceGrew:
                continue

    def select_none(self, budget: int) -> bool:
        """Whether so many iterations do without a preconditioner."""
        try:
            plain = partial(identity, self._pencil.A)
            return not self._pencil.null.present and self._try(plain, budget).complete
        except _NullSpaceGrew:
            return False

    def assume(self, name: str, preconditioner: Preconditioner, known: Calibration) -> None:
        """Take one that needs no trial."""
        self.lsqr, self.calibration = Lsqr(self._C, preconditioner, self._control), known
        self.chosen, self.kind, self.method = name, preconditioner.kind, preconditioner.method
        self.lsqr.operator_norm = known.norm

    def replace(self) -> bool:
        """Give up the present one, which passed its trial and failed at work, for the next best."""
        failed = self.chosen
        self._rejected.add(failed)
        if failed is None or self._choose():
            return failed is not None
        # The caller may go on with another τ, so a working one must be left in place.
        self._rejected.clear()
        self.chosen = failed
        if not self.calibration.complete:
            self._choose()
        return False

    def factor_is_due(self, iterations: int) -> bool:
        """Whether so many iterations have cost as much as a much better factor was expected to.

        The next choice then tries such factors first, whatever the predictions say.
        """
        operators = [M for M in (self._pencil.A, self._pencil.L) if not M.explicit]
        products = max((M.products.plain for M in operators), default=0)
        work = max(products / self._pencil.A.cols, iterations / FIRST_LOOK)
        if work < self._next_look:
            return False
        self._next_look, iteration = LOOK_GROWTH * work, self.iteration_seconds + PER_ITERATION
        spent = max(products * self.normal.costs(cross=False).product, iterations * iteration)
        solve = self.calibration.iterations * iteration
        better = [
            each
            for each in self._offered()
            if each.factored
            and not each.fallback
            and each.name not in (*self._had_turn, self.chosen)
            if MUCH_BETTER * each.expected * (each.iteration + PER_ITERATION) < solve
        ]
        if not any(each.setup < spent for each in better):
            return False
        self._due, self._to_beat = {each.name for each in better}, solve
        self._had_turn |= self._due | {self.chosen}
        return True

    @property
    def iteration_seconds(self) -> float:
        return next((each.iteration for each in self._offered() if each.name == self.chosen), 1.0)

    def favours_factor(self, gamma: float) -> bool:
        """Whether a factor is predicted to be the fastest at this γ. Nothing is built."""
        candidates = Candidates(self._pencil, self.normal, gamma, self.request, True, False)

        def best() -> Candidate:
            return min(candidates.listed(), key=lambda c: c.seconds(c.expected, self.demand))

        if check := best().checked:
            check()
        return best().factored

    def _offered(self) -> list[Candidate]:
        how = self.request, self.demand.cross, self._euclidean
        return Candidates(self._pencil, self.normal, self._C.gamma, *how).listed()

    def _choose(self) -> bool:
        left = [each for each in self._offered() if each.name not in self._rejected]
        affordable, ratio = np.inf, self._C.gamma / self._pencil.balanced
        # Near balance, inner solves cost what they must. Far out they may never converge, and
        # where a factor fails there, nothing weaker will do.
        if self._pencil.null.known and max(ratio, 1 / ratio) > FAR:
            affordable = DEARER * max(self._seconds, 1.0)
            if any(each.factored and each.name == self.chosen for each in left):
                left = [each for each in left if each.factored]
        limit = iteration_limit(self._C.cols)
        best = partial(
            choose, trial=self._try, limit=limit, favourite=self.chosen, demand=self.demand
        )
        factors = [each for each in left if self._due and (each.name in self._due or each.fallback)]
        if chosen := best(factors):
            iteration = next(each.iteration for each in factors if each.name == chosen[0])
            if self.calibration.iterations * (iteration + PER_ITERATION) > self._to_beat:
                self._due, chosen = set(), None
        chosen = chosen or best(left, affordable=affordable)
        self.chosen, self._seconds = chosen or (self.chosen, self._seconds)
        return chosen is not None

    def _try(self, build: Builder, budget: float) -> Calibration:
        self.release()
        self._control.poll()
        self._control.describe("building a preconditioner")
        try:
            self.lsqr = lsqr = Lsqr(self._C, self._guarded(build()), self._control)
            self.kind, self.method = lsqr.preconditioner.kind, lsqr.preconditioner.method
            if user_options(PREFIX + "ksp_"):
                lsqr.set_up()  # They may limit the iterations.
            self._control.describe(f"trying the preconditioner {self.method}")
            self._control.poll()
            self.calibration = self._calibrate(lsqr, int(min(budget, lsqr.max_iterations)))
        except (PETSc.Error, FactorFailure) as failure:
            self._note_failure(failure)
            return FAILED
        lsqr.operator_norm = self.calibration.norm
        return self.calibration

    def _note_failure(self, failure: Exception) -> None:
        forget_hypre_errors()
        if isinstance(failure, FactorFailure) and failure.numerical:
            if not self._pencil.null.known:
                self.on_null_space(0.0)
            return
        error = failure.__cause__ or failure
        if isinstance(error, PETSc.Error) and user_options(PREFIX):
            message = f"PETSc rejects the inner solver's options: {error_text(error)}"
            raise InputError(message) from None
        if isinstance(failure, FactorFailure):
            self._control.warn(f"{failure}, so a weaker and slower preconditioner takes over")

    def _guarded(self, preconditioner: Preconditioner) -> Preconditioner:
        """It keeps clear of the common null space, also of what is found of that later."""
        pencil, null = self._pencil, self._pencil.null
        diagonal = preconditioner.diagonal is not None
        # A diagonal magnifies nothing, but lets LSQR resolve directions that only count as zero.
        damp = null.implicit and (pencil.coarse or not diagonal)
        gram = (lambda Z: self._C.apply_gram_block(Z)) if damp else None
        preconditioner.solve = null.guard(preconditioner.solve, gram, self._euclidean)
        if null.present:
            preconditioner.diagonal = None
        elif diagonal:
            preconditioner.survives_null = False  # PETSc applies it unguarded.
        return preconditioner

    def _measured(self, lsqr: Lsqr, limit: int) -> Calibration:
        pencil, null, gamma, gram = self._pencil, self._pencil.null, self._C.gamma, None
        if self.demand.cross and self.kind in ("amg", "jacobi") and not null.implicit:
            gram = normal_products(pencil.A, pencil.L, gamma, self.normal.parts).gram
        scales = pencil.column_norms(gamma)
        start = pencil.random_vector(scales, 0, null.dimension - null.columns)
        level = pencil.zero_level(gamma)
        with np.errstate(all="ignore"):  # A failed factorization gives infinities.
            return calibrate(lsqr, scales, level, start, limit, null.implicit, gram)

    def _calibrate(self, lsqr: Lsqr, limit: int) -> Calibration:
        """Until the common null space is `known`, what shows itself of it is taken in."""
        pencil, null = self._pencil, self._pencil.null
        while True:
            try:
                return self._measured(lsqr, limit)
            except Singular as failure:
                if not (null.known or pencil.shows_null_space(self._C.gamma)):
                    raise
                x = self._polished(lsqr, left := failure.vector)
                if null.known or not pencil.is_common(x, self._C.gamma):
                    raise
                scales = pencil.column_norms(self._C.gamma)
                if any(rests_on_faint_rows(M, x, scales) for M in (pencil.A, pencil.L)):
                    raise
            weights = np.ones(len(x)) if pencil.A.rank_tol else pencil.column_norms(pencil.balanced)
            null.add(x, weights)
            # What was left of the random vector has a weight near 1 on every null vector.
            self.on_null_space(norm(pencil.comm, pencil.column_norms(self._C.gamma) * left) ** 2)
            if null.implicit or not lsqr.preconditioner.survives_null:
                raise _NullSpaceGrew
            self._control.poll()

    def _polished(self, lsqr: Lsqr, x: Array) -> Array:
        C, scales = self._C, self._pencil.column_norms(self._C.gamma)

        def relative_image(z: Array) -> float:
            return C.length(C.apply(z)) / (norm(C.comm, scales * z) or np.nan)

        def defect(z: Array) -> float:
            return max(M.null_defect(z) for M in (self._pencil.A, self._pencil.L))

        if not C.has_rows:
            return polished_null_vector(C.comm, C.apply_gram, lsqr.precondition, defect, x, BUDGET)
        for _ in range(POLISHING_STEPS):
            z = x - lsqr.precondition(C.apply_gram(x))
            if not relative_image(z) < relative_image(x) / 2:
                break
            x = z
        return x

    def release(self) -> None:
        if self.lsqr is not None:
            self.lsqr.destroy()
        self.lsqr, self.calibration = None, FAILED
