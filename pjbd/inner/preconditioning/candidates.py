"""The preconditioners that can be built for a pair, and what each is expected to cost."""

from collections.abc import Iterator
from enum import Enum
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.factors import Factor, Need, factorized
from pjbd.inner.normal_matrix import NormalMatrix
from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.preconditioning import preconditioner
from pjbd.inner.preconditioning.choice import Candidate
from pjbd.inner.preconditioning.multigrid import multigrid
from pjbd.inner.preconditioning.preconditioner import Preconditioner
from pjbd.inner.preconditioning.supplied import supplied
from pjbd.inner.prediction.costs import PER_CALL, Costs
from pjbd.inner.prediction.fill import Fill
from pjbd.inner.woodbury import NO_ROWS, DenseRows, dense_rows_of, with_dense_rows
from pjbd.parallel.assembly import diagonal_matrix
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import MPI
from pjbd.pencil.cross_product import Combination, Terms
from pjbd.pencil.pencil import Pencil
from pjbd.validation import SUPPLIED, requested_kind

# Multiples of the diagonal to add to CᵀC, and the iterations expected. The first is no more
# than rounding, and lets one factor serve even if C turns out to be singular.
SHIFTS = ((2 * EPS, 1), (1e-13, 10), (1e-10, 20))
# Beside an implicit null space, the largest shift that works magnifies rounding least.
DAMPING_SHIFTS = ((1e-3, 5), (1e-6, 6), (1e-9, 7), (1e-12, 8))
# With a smaller shift than this, M⁻¹ magnifies a null vector too much for it to be removed.
SHIFT_BESIDE_NULL = 1e-22
# The rounding of a given cross product lies just below what counts as zero. Beside null vectors,
# M gets a floor so many times higher, under which M⁻¹ leaves that rounding small.
GIVEN_FLOOR = 100
# Multigrid's coarsest level must stay definite.
MULTIGRID_SHIFT = 1e-13
# Iterations expected: of Jacobi, of no preconditioner, of multigrid, and added by crude lumping.
JACOBI_ITERATIONS, PLAIN_ITERATIONS, MULTIGRID_ITERATIONS, LUMPING_LOSS = 25, 30, 12, 12
# Multigrid smooths less well across the borders between ranks, and takes so many times more.
ACROSS_RANKS = 1.35
# An irregular plane mesh takes it up to twice the iterations of a grid, and a factor no more time.
IN_A_PLANE = 1.5
# On a mesh that was left in no useful order, add this multiple of the share of remote entries.
SCATTERED = 4
# AᵀA is lumped if γ is this many times the balanced one, and the pair has this many columns, and
# it has this many times the entries of LᵀL.
LARGE_GAMMA, LUMPED_COLUMNS, WIDER = 10, 1000, 1.5
# What a factor with a lumped cross product has found needs about as many steps again to finish.
LUMPED_WORK = 2
# If L is made of differences, Jacobi's method takes so many times the radius of its graph.
CROSSINGS = 6
# A factor is the surest preconditioner, so others must save at least so many seconds.
HANDICAP = 0.3


class Upper(Enum):
    """What M has of AᵀA, and the words for that in the name of the method."""

    WHOLE = ""
    LUMPED = ", one cross product lumped"
    OMITTED = ", one cross product left out"

    @property
    def thinned(self) -> bool:
        """M then has the pattern of LᵀL."""
        return self is not Upper.WHOLE

    @property
    def label(self) -> str:
        """Its part of a candidate's name, by which a checkpoint asks for the same M again."""
        return "omitted" if self is Upper.OMITTED else str(self.thinned)


class Candidates:
    """Those for one γ. `request` is the option `precond`. Methods are collective.

    With `cross`, most products need not go through A and L. With `euclidean`, M is a multiple of
    the identity on the null space of C.
    """

    def __init__(
        self,
        pencil: Pencil,
        normal: NormalMatrix,
        gamma: float,
        request: Any,
        cross: bool,
        euclidean: bool,
    ) -> None:
        self.normal, self.gamma, self.request, self.cross = normal, gamma, request, cross
        self.null, self.layout, self.euclidean = pencil.null, pencil.A, euclidean
        self.kind = requested_kind(request)
        self.costs: Costs = normal.costs(cross)
        self.large_gamma = gamma > LARGE_GAMMA * pencil.balanced
        self.scales, used = pencil.column_norms(gamma), pencil.null.used
        # In M, what counts as zero sets a null vector apart within a step or two.
        # It also keeps M⁻¹ from magnifying what is left of an inexact one.
        sought = not pencil.null.known and pencil.shows_null_space(gamma)
        needed = pencil.coarse and (pencil.null.present or sought)
        floor = np.hypot(pencil.A.zero_level, gamma * pencil.L.zero_level) * needed
        self._grounded = pencil.has_rows or pencil.null.present
        floor *= 1 if pencil.has_rows or not pencil.null.present else GIVEN_FLOOR
        self.floor = np.where(used, floor, self.scales)
        if euclidean:
            longest = pencil.comm.allreduce(float(self.scales[used].max(initial=0)), MPI.MAX)
            self.scales = np.full_like(self.scales, longest)

    def listed(self) -> list[Candidate]:
        plain = Candidate(
            "none",
            partial(preconditioner.identity, self.layout),
            HANDICAP,
            self.costs.product,
            PLAIN_ITERATIONS,
        )
        jacobi = partial(preconditioner.jacobi, self.scales**2)
        if self.euclidean:
            exact = self._factors(Upper.WHOLE) if self.normal.formable(lumped=False) else ()
            return [*self._dense(), *exact, plain]
        if self.kind == SUPPLIED:
            build = partial(supplied, self.layout, self.request, self.normal.back_ends)
            return [Candidate("user", build)]
        if user_options(PREFIX + "pc_type"):
            return [Candidate("user", self._from_options)]
        if self.kind in ("jacobi", "none"):
            return [plain if self.kind == "none" else Candidate("jacobi", jacobi)]

        found, matrices = [*self._dense(), *self._sparse()], [part.M for part in self.normal.parts]
        if self.kind == "auto":
            if all(M.has_diagonal_gram for M in matrices):
                found.append(Candidate("diagonal", jacobi, 0.0, PER_CALL))
            cost = HANDICAP, self.costs.normal(), self._jacobi_iterations()
            found.append(Candidate("jacobi", jacobi, *cost, quick=True))
            # Column norms that are only estimated can do more harm than good.
            found += [plain] * (not all(M.explicit for M in matrices))
        if not found:
            raise InputError(
                f"--precond {self.kind} needs CᵀC, which is not available: the pair is "
                "matrix-free, or too dense for the free memory. Use auto, jacobi or none"
            )
        return found

    def _jacobi_iterations(self) -> float:
        """Where differences dominate, the iterations have to cross the graph."""
        radius = self.normal.radius
        if not (radius and self.large_gamma and self.normal.parts[1].of_differences):
            return JACOBI_ITERATIONS
        return max(JACOBI_ITERATIONS, CROSSINGS * radius)

    def _dense(self) -> Iterator[Candidate]:
        need = self.normal.need(None)
        for back_end in self.normal.fitting(need) if self.kind != "amg" else ():
            cost = back_end.cost(need, self.costs)
            least = max(back_end.least_shift, SHIFT_BESIDE_NULL * self.null.present)
            for shift, expected in DAMPING_SHIFTS if self.null.implicit else ((least, 1),):
                yield Candidate(
                    f"{back_end.name} {shift if self.null.implicit else ''}",
                    partial(self._factor, need, [back_end], Upper.WHOLE, shift),
                    cost.setup + self.normal.dense_reading(self.costs),
                    cost.solve + self.costs.product,
                    expected,
                    factored=True,
                )
            if self.null.implicit:
                return  # With such shifts, a more accurate factorization gains nothing.

    def _sparse(self) -> Iterator[Candidate]:
        normal, (upper, lower) = self.normal, self.normal.parts
        if not normal.formable(lumped=True):
            return
        whole = normal.formable(lumped=False)
        # For a large γ, AᵀA matters only on the smooth vectors. Lumping it to a diagonal then
        # leaves the sparser pattern of LᵀL, at almost no loss if the row sums are close to it.
        pays = whole and self.large_gamma and self.layout.cols > LUMPED_COLUMNS
        wider = float(upper.entries / max(lower.entries, 1)) if pays else 0.0
        if wider > 1 and self.kind != "amg" and self._may_omit():
            yield from islice(self._factors(Upper.OMITTED, unchecked=self.kind == "auto"), 1)
        for kept in [Upper.LUMPED] * (wider > WIDER or not whole) + [Upper.WHOLE] * whole:
            if self.kind != "cholesky":
                yield self._multigrid(kept)
            if self.kind != "amg":
                yield from self._factors(kept, unchecked=self.kind == "auto")

    def _may_omit(self) -> bool:
        """The row sums of differences are of no use. But far beyond the values, LᵀL alone is nearly
        exact if it is definite, and Lanczos' method with it finds the pair's own vectors."""
        upper, lower = self.normal.parts
        # It may lack the constants, as A does then.
        enough = min(lower.M.rows + 1, lower.M.filled_columns) >= upper.M.filled_columns
        return enough and not self.null.implicit and upper.of_differences

    def _sparse_costs(self, kept: Upper, setup: float, solve: float) -> tuple[float, float, int]:
        """The set-up, an iteration, and the iterations that lumping is expected to add."""
        parts, lumped = self.normal.parts[kept.thinned :], kept is Upper.LUMPED
        dense_rows = sum(part.dense_count for part in parts)
        iteration = self.costs.normal(dense_rows) + solve
        setup += self.costs.forming(sum(part.sparse_flops for part in parts))
        close = lumped and self.large_gamma and self.normal.parts[0].lumped[1]
        return setup + dense_rows * iteration, iteration, lumped * (1 if close else LUMPING_LOSS)

    def _fill(self, kept: Upper) -> Fill:
        return self.normal.fill(kept.thinned, roughly=not kept.thinned and self.large_gamma)

    def _multigrid(self, kept: Upper) -> Candidate:
        cost = self.costs.multigrid(fill := self._fill(kept))
        setup, iteration, loss = self._sparse_costs(kept, HANDICAP + cost.setup, cost.solve)
        shift = DAMPING_SHIFTS[1][0] if self.null.implicit else MULTIGRID_SHIFT

        def build() -> Preconditioner:
            matrix = self._matrix(kept, shift).sparse()
            dense = dense_rows_of(self._terms(kept))
            return self._completed(multigrid(self.layout, matrix), kept, dense)

        expected = MULTIGRID_ITERATIONS * self.normal.parts[1].sign_mixing ** 2 + loss
        expected *= IN_A_PLANE if fill.plane else 1
        if self.costs.ranks > 1:
            mesh = not fill.beyond_meshes(self.layout.cols)
            expected *= ACROSS_RANKS + SCATTERED * mesh * self.normal.parts[1].remote_share
        return Candidate(f"amg {kept.label}", build, setup, iteration, expected)

    def _factors(self, kept: Upper, unchecked: bool = False) -> Iterator[Candidate]:
        need = self.normal.need(self._fill(kept))
        if not (back_ends := self.normal.fitting(need, anyway=self.kind == "cholesky")):
            return
        cost = back_ends[0].cost(need, self.costs)
        setup, iteration, loss = self._sparse_costs(kept, cost.setup, cost.solve)
        for i, (shift, expected) in enumerate(DAMPING_SHIFTS if self.null.implicit else SHIFTS):
            yield Candidate(
                f"cholesky {kept.label} {shift}",
                partial(self._factor, need, back_ends, kept, shift),
                setup,
                iteration * (LUMPED_WORK if kept is Upper.LUMPED and self.cross else 1),
                expected + loss,
                factored=True,
                fallback=shift > SHIFTS[0][0] and not self.null.implicit,
                gamble=kept is Upper.OMITTED,
                checked=partial(self._checked_factor, kept, i) if unchecked else None,
            )

    def _checked_factor(self, kept: Upper, place: int) -> Candidate | None:
        self.normal.check_fill(kept.thinned)
        return next(islice(self._factors(kept), place, None), None)

    def _terms(self, kept: Upper) -> Terms:
        upper, lower = self.normal.parts
        return ((self.gamma**2, lower), (1.0, upper))[: 2 - kept.thinned]

    def _matrix(self, kept: Upper, shift: float, dense: DenseRows = NO_ROWS) -> Combination:
        diagonal = shift * self.scales**2 + self.floor**2 + dense.grounding
        diagonal += self.normal.parts[0].lumped[0] if kept is Upper.LUMPED else 0.0
        return Combination(self.layout, self._terms(kept), diagonal)

    def _factor(
        self, need: Need, back_ends: list[type[Factor]], kept: Upper, shift: float
    ) -> Preconditioner:
        dense = dense_rows_of(self._terms(kept), self.scales) if need.fill else NO_ROWS
        factor = factorized(self._matrix(kept, shift, dense), need, back_ends)
        result = preconditioner.from_factor(factor)
        result.survives_null = shift >= SHIFT_BESIDE_NULL and self._grounded
        result.whole = not kept.thinned
        if need.fill is None:
            return result
        self.normal.correct_fill(kept.thinned, factor.entries)
        remark = f", shift {shift:g}" * (shift > SHIFTS[0][0])
        return self._completed(result, kept, dense, remark)

    def _completed(
        self, base: Preconditioner, kept: Upper, dense: DenseRows, remark: str = ""
    ) -> Preconditioner:
        """With the dense rows that the sparse matrix lacks."""
        base.method += kept.value + remark
        if count := int((dense.signs > 0).sum()):
            base.solve = with_dense_rows(base.solve, self.layout, dense)[0]
            base.method, base.matrix = f"{base.method}, {count} dense rows apart", None
        return base

    def _from_options(self) -> Preconditioner:
        if self.normal.formable(lumped=False):
            matrix = self._matrix(Upper.WHOLE, 0.0).sparse()
        else:
            matrix = diagonal_matrix(self.layout, self.scales**2)
        return preconditioner.from_options(self.layout, matrix, {})
