"""Solves with S = μ²LᵀL − AᵀA for a shift μ, and counts of the values above μ.

Those values are as many as the negative eigenvalues of S. A factor F counts its own, and is S only
up to the rounding in the cross products and in its pivots. But if K = I − F⁻¹S has no eigenvalue
of size 1 or more, then no matrix between F and S is singular, and both have the same count. So a
count is given out only after the powers of K, with S applied through A and L themselves, have
shrunk a random vector so far that it would have to have had no weight on such an eigenvalue.
"""

from functools import cached_property

import numpy as np

from pjbd.inner.factors import Factor, FactorFailure, Need
from pjbd.inner.krylov.minres import minres
from pjbd.inner.projector import Projector
from pjbd.inner.woodbury import NO_ROWS, dense_rows_of, with_dense_rows
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS, RISK
from pjbd.parallel.runtime import Array
from pjbd.pencil.cross_product import Combination

# Up to so many columns a dense factor is as quick as a sparse one.
ALWAYS_DENSE = 150
# Seconds beyond which a matrix counts as too large to be factored several times.
LONGEST_FACTORIZATION = 3600
# Backward errors: up to the first, no other back end would do better; beyond the second, the
# factorization has failed.
STABLE, BROKEN = 1e-13, 1e-8
# The most powers of K that are taken, and steps of refinement; each must gain this factor.
MOST_REFINEMENTS, LEAST_GAIN = 8, 0.2
# Factorizations and steps that a clustered end takes with a shift.
MOVES, SHIFTED_STEPS = 2, 35
# Factorizations inside the spectrum: one for the shift, and two for the count.
INTERIOR_MOVES = 3
# Without a factor, a run from an end takes as long as so many products for each value.
PRODUCTS_A_VALUE = 100
# Iterations of one solve without a factor: so many, and so many more for each column.
LEAST_ITERATIONS, ITERATIONS_A_COLUMN, MOST_ITERATIONS = 500, 4, 20_000


class Shifted:
    """Methods and properties are collective."""

    def __init__(self, projector: Projector) -> None:
        self.projector, self._pencil = projector, projector.pencil
        self.shift, self.definite, self.iterations = 0.0, False, 0
        self.estimate: int | None = None  # The last count, sure or not. It proves nothing.
        self.backward_error = EPS  # That of the present factor.
        self.contraction = 0.0  # The factor by which a step of refinement shrinks an error.
        self._counts: dict[float, int | None] = {}
        self._factor: Factor | None = None
        self._failure = "the entries of the pair are not at hand, or a factor would not fit"

    def _ways(self, definite: bool, roughly: bool = False) -> list[tuple[type[Factor], Need]]:
        """The back ends to try, in order: those for a sparse factor, then for a dense one."""
        selector = self.projector.selector
        normal = selector.normal
        needs = [normal.need(None, definite, inertia=True)] * selector.may_factor
        if needs and normal.formable(lumped=False) and all(part.M.sparse for part in normal.parts):
            # Without the dense rows of L, a definite matrix need not be so.
            definite = definite and not any(part.dense_count for part in normal.parts)
            sparse = normal.need(normal.fill(False, roughly), definite, inertia=True)
            needs.insert(int(self._pencil.A.cols <= ALWAYS_DENSE), sparse)
        return [
            (back_end, need)
            for need in needs
            for back_end in normal.fitting(need)
            if back_end.cost(need, normal.costs(True)).setup < LONGEST_FACTORIZATION
        ]

    @cached_property
    def factorable(self) -> bool:
        """Whether there is a factorization for any shift."""
        return bool(self._ways(definite=False))

    def cost_in_steps(self, vectors: int, iterations: float = 1, steps: float = 1) -> float:
        """Moving a shift up to a cluster and converging there.

        The unit is so many inner `iterations` and outer `steps` without a shift. Each step, shifted
        or not, reads a basis of so many `vectors`.
        """
        selector = self.projector.selector
        if not (ways := self._ways(definite=True, roughly=True)):
            return np.inf
        costs = selector.normal.costs(True)
        cost = ways[0][0].cost(ways[0][1], costs)
        step = costs.step(vectors)
        seconds = MOVES * cost.setup + SHIFTED_STEPS * (costs.normal() + cost.solve + step)
        return seconds / (selector.iteration_seconds * iterations + step * steps)

    def proves_dearer(self) -> bool:
        """Check the predicted fill before a first factorization. True if that has raised it."""
        ways = [] if self.shift else self._ways(definite=True, roughly=True)
        if not (ways and (predicted := ways[0][1].fill)):
            return False
        normal = self.projector.selector.normal
        normal.check_fill(lumped=False)
        checked = normal.fill(lumped=False)
        return checked.counted and checked.entries > predicted.entries

    def cost_in_values(self) -> float:
        """A shift inside the spectrum, in values that a run from an end finds without a factor."""
        if not (ways := self._ways(definite=False, roughly=True)):
            return np.inf
        costs = self.projector.selector.normal.costs(True)
        seconds = INTERIOR_MOVES * ways[0][0].cost(ways[0][1], costs).setup
        return seconds / (PRODUCTS_A_VALUE * costs.normal())

    def count_above(self, shift: float) -> int | None:
        """The values above the shift, infinite ones too; None unless that is sure."""
        return self._counts[shift] if shift in self._counts else self.move(shift)

    def move(self, shift: float, definite: bool = False) -> int | None:
        """Go to this shift, and return `count_above`. If `definite`, a count above 0 may fail."""
        if shift == self.shift and self._factor is not None:
            return self._counts[shift]
        self.projector.control.poll()
        self.projector.control.describe("factoring the shifted pair")
        self.shift, self.definite = shift, definite and not self._counts.get(shift)
        ways, count = self._ways(self.definite), None
        if ways and ways[0][0].simplicial:
            self.projector.selector.normal.count_fill()
            ways = self._ways(self.definite)
        for back_end, need in ways:
            try:
                count = self._factorize(back_end, need)
            except FactorFailure as failure:
                self.destroy()  # PETSc cannot use a factor again after every kind of failure.
                self._failure = str(failure)
                if failure.numerical and need.definite:
                    return None
                continue
            if count is not None or self.backward_error <= STABLE:
                break
        if not ways:
            self.destroy()
        self._counts[shift] = count
        return count

    @cached_property
    def _pivots(self) -> Array:
        return self._pencil.null.pivots()

    def _factorize(self, back_end: type[Factor], need: Need) -> int | None:
        if type(self._factor) is not back_end or self._factor.need.definite != need.definite:
            self.destroy()
            self._factor = back_end(need)
        upper, lower = self.projector.selector.normal.parts
        scales = self._pencil.column_norms(self.shift)
        # A common null space would give pivots that are rounding. With one large diagonal entry
        # for each of its dimensions, it gives positive ones, and the others keep their signs.
        terms, added = ((self.shift**2, lower), (-1.0, upper)), scales**2 * self._pivots
        dense = dense_rows_of(terms, scales) if need.fill else NO_ROWS
        count = self._factor.factorize(Combination(self._pencil.A, terms, added + dense.grounding))
        if need.fill and need.definite:  # Pivots that are put off would add to an indefinite one.
            self.projector.selector.normal.correct_fill(False, self._factor.entries)
        with np.errstate(all="ignore"):  # A failed factorization gives infinities.
            self._inverse, more = with_dense_rows(self._factor.solve, self._pencil.A, dense)
            count += more
            sure = self._measure(scales, added)
        if not self.backward_error < BROKEN:
            raise FactorFailure(f"the pivots of {back_end.name} have grown too much", True)
        self.estimate = count
        return count if sure else None

    def _measure(self, scales: Array, added: Array) -> bool:
        """Take powers of K. The random vector's weight on each left eigenvector is N(0, 1)."""
        comm, z = self.projector.comm, (self._pencil.A.random_right(0, 1) / scales)[None]
        size = norm(comm, scales * z[0])
        for power in range(MOST_REFINEMENTS):
            z = z - self._inverse(self._apply(z) + added * z)
            if not power:
                left = (self._apply(z) + added * z)[0] / scales
                self.backward_error = max(norm(comm, left) / size, EPS)
            before, size = size, norm(comm, scales * z[0])
            # The first power is of a vector that has little weight in any one direction.
            self.contraction = size / before if power else size
            if size < RISK:
                return True
            if power and not size < LEAST_GAIN * before:
                break
        return False

    def solve(self, Y: Array, error: float, exact: bool) -> Array:
        """With the factor as it is, or if `exact` or there is none, to a relative `error`."""
        if self._factor is None:
            return np.array([self._iterate(y, error) for y in Y])
        inverse, refinements = self._pencil.null.guard(self._inverse), 0
        if exact and not self.contraction < LEAST_GAIN:
            raise Stop(Cause.STALLED, "the factor of the shifted pair is lost in rounding")
        if exact:
            needed = np.log(error) / np.log(max(self.contraction, EPS))
            refinements = int(np.clip(needed, 1, MOST_REFINEMENTS))
        X = inverse(Y)
        for _ in range(refinements):
            X += inverse(Y - self._apply(X))
        self.iterations += len(Y) * (1 + refinements)
        return X

    def _apply(self, X: Array) -> Array:
        return self._pencil.apply_shifted(self.shift, X)

    def _iterate(self, y: Array, error: float) -> Array:
        projector = self.projector
        projector.control.warn(
            f"the shifted pair has no factorization, as {self._failure}. MINRES takes over, "
            "which can be much slower"
        )
        limit = min(LEAST_ITERATIONS + ITERATIONS_A_COLUMN * self._pencil.A.cols, MOST_ITERATIONS)

        def apply(x: Array) -> Array:
            self.iterations += 1
            if projector.control.halted():
                raise Stop(Cause.INTERRUPTED)
            return self._apply(x[None])[0]

        x, left = minres(projector.comm, apply, projector.precondition, y, error, limit)
        if left > error:
            raise Stop(
                Cause.STALLED,
                f"the shifted pair has no factorization here, and {limit} iterations of MINRES "
                f"left {left:.0e} of the residual: the values lie too densely around the shift",
            )
        return x

    def destroy(self) -> None:
        if self._factor is not None:
            self._factor.destroy()
        self._factor = None
