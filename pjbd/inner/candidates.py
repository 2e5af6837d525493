"""The preconditioners that can be built for a pair, and what each is expected to cost.

Times are seconds on one core of an ordinary node. Only their ratios matter, and no clock is
read, so the choice is the same in every run.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.inner import dense_factor, gram, preconditioners, scipy_factor
from pjbd.inner.choice import Candidate
from pjbd.inner.common_null import CommonNull
from pjbd.inner.fill import Fill, predict_fill
from pjbd.inner.normal import Product
from pjbd.inner.preconditioners import PREFIX, Preconditioner
from pjbd.inner.supplied import supplied
from pjbd.parallel.agree import norm
from pjbd.parallel.assembly import is_dense
from pjbd.parallel.balance import balance
from pjbd.parallel.memory import free_bytes_per_rank
from pjbd.parallel.petsc_features import user_options
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import MPI, Array, Mat
from pjbd.parallel.scalars import bulk
from pjbd.parallel.stacked import Stacked
from pjbd.parallel.survey import Surveyed

# With so few columns a dense QR costs less than setting up anything else.
TINY = 64
# The most columns for which several ranks each keep a dense factor (128 MB).
REPLICATED = 4000
# Multiples of the diagonal to add to CᵀC, and the iterations hoped for. The first is no more
# than rounding, and lets one factor serve even if C turns out to be singular.
SHIFTS = ((2 * EPS, 1), (1e-13, 10), (1e-10, 20))
# Beside a null space that is not listed, the largest shift that works magnifies rounding least.
DAMPING_SHIFTS = ((1e-3, 5), (1e-6, 6), (1e-9, 7), (1e-12, 8))
# The same for a QR factorization, as multiples of the column norms: alone, and beside null vectors.
QR_FLOOR, QR_FLOOR_BESIDE_NULL = EPS, 1e-11
# Multigrid's coarsest level must stay definite.
MULTIGRID_SHIFT = 1e-13
# Iterations hoped for: of Jacobi, of no preconditioner, of multigrid, and added by crude lumping.
JACOBI_HOPE, PLAIN_HOPE, MULTIGRID_HOPE, LUMPING_LOSS = 25, 30, 12, 12
# AᵀA is lumped if γ is this many times the balanced one, and the pair has this many columns, and
# it has this many times the entries of LᵀL.
LARGE_GAMMA, LUMPED_COLUMNS, WIDER = 10, 1000, 1.5
# Entries in a column of a triangle up to which multigrid's coarse levels stay thin; and the
# share of a factor's entries that they have at least.
PLAIN_STENCIL, DENSE_COARSE = 7, 0.01
# What a factor with a lumped cross product has found needs about as many steps again to finish.
LUMPED_WORK = 2
# L is made of differences if it leaves no more than this of a constant. Jacobi's method then
# takes so many times the radius of its graph.
DIFFERENCES, CROSSINGS = 0.5, 6
# Beyond so many entries in a factor, a guess at the fill with AᵀA saves a second prediction.
GUESSED_FILL = 1e7
# Seconds beyond which a shifted matrix counts as too large to factor several times.
LONGEST_FACTORIZATION = 3600
# A factor is the surest preconditioner, so others must save at least this much.
HANDICAP = 0.3

LUMPED = ", one cross product lumped"

PER_CALL = 4e-5
PER_SPARSE_ENTRY, PER_DENSE_ENTRY, PER_VECTOR_ENTRY = 2.5e-9, 6e-10, 5e-9  # In one iteration.
PER_FLOP, PER_GRAM_FLOP = 6e-11, 2e-8
PER_FACTOR_ENTRY, PER_MULTIGRID_ENTRY = 1e-7, 3e-7  # In the set-up.
PER_CYCLE_ENTRY = 1e-8
PER_SHARED_COLUMN = 5e-7  # The overhead of one solve in a distributed package.
QR_OVER_CHOLESKY = 6
SHELL_PASSES = 10  # Over its vectors, in a product with a matrix-free operator.

# So many bytes always fit. An entry takes these while a cross product is formed, and in a factor.
SURELY_FREE, GRAM_BYTES, FACTOR_BYTES = 1e8, 40, 12


class Candidates:
    """Keeps the parts that do not depend on γ. Every method is collective."""

    def __init__(self, A: Surveyed, L: Surveyed, request: Any, null: CommonNull) -> None:
        self.null, self.cross = null, False
        self.A, self.L, self.request, self.n, self.ranks = A, L, request, A.cols, A.comm.size
        self.upper, self.lower = gram.CrossProduct(A), gram.CrossProduct(L)
        self.dense = dense_factor.DenseParts(A), dense_factor.DenseParts(L)
        self.kind = request if isinstance(request, str) else "user"
        self._fills: dict[bool, Fill] = {}
        self.product_seconds = sum(self._one_product(M) for M in (A, L)) / self.ranks + PER_CALL

    def for_scale(
        self, C: Stacked, scales: Array, floor: Array, euclidean: bool
    ) -> list[Candidate]:
        """`scales` holds the column norms of C, and M is built for C above diag(`floor`).

        With `euclidean`, M is a multiple of the identity on the null space of C.
        """
        self._floor = np.where(self.null.used, floor, scales)
        if euclidean:
            longest = C.comm.allreduce(float(scales[self.null.used].max(initial=0)), MPI.MAX)
            scales = np.full_like(scales, longest)
            plain = Candidate(
                "none", preconditioners.identity, 0.0, self.product_seconds, PLAIN_HOPE
            )
            return [*self._dense(C, scales), *self._sparse(C, scales, exact=True), plain]
        jacobi = partial(preconditioners.jacobi, C, scales**2)
        chosen_in_petsc = bool(user_options(PREFIX + "pc_type"))
        if self.kind == "user":
            return [Candidate("user", partial(supplied, C, self.request))]
        if chosen_in_petsc and self._has_sparse(self.upper) and self._has_sparse(self.lower):
            return [
                Candidate("user", lambda: Preconditioner("user", "", "none", self._gram(C, scales)))
            ]
        if self.kind == "jacobi" or chosen_in_petsc:
            return [Candidate("jacobi", jacobi)]
        if self.kind == "none":
            return [Candidate("none", preconditioners.identity)]

        found = [*self._dense(C, scales), *self._sparse(C, scales)]
        if self.kind == "auto":
            parts = self.upper, self.lower
            if all(part.M.explicit and part.flops <= part.M.entries for part in parts):
                # CᵀC is diagonal.
                found.append(Candidate("diagonal", jacobi, 0.0, PER_CALL))
            found.append(
                Candidate(
                    "jacobi",
                    jacobi,
                    HANDICAP,
                    self._normal_seconds(),
                    self._jacobi_hope(C),
                    quick=True,
                )
            )
            if not (self.A.explicit and self.L.explicit):
                # Column norms that are only estimated can do more harm than good.
                found.append(
                    Candidate(
                        "none", preconditioners.identity, HANDICAP, self.product_seconds, PLAIN_HOPE
                    )
                )
        if not found:
            raise InputError(
                f"--precond {self.kind} needs CᵀC, which is not available: the pair is "
                "matrix-free, or too dense for the free memory. Use auto, jacobi or none"
            )
        return found

    def cross_products(self) -> tuple[Product | None, ...]:
        """For AᵀA and LᵀL, where that is faster than two products."""
        parts = zip((self.upper, self.lower), self.dense, strict=True)
        return tuple(dense.product() or sparse.product() for sparse, dense in parts)

    @property
    def has_sparse_whole(self) -> bool:
        parts = self.upper, self.lower
        return all(self._has_sparse(p) and not (p.dense_count or is_dense(p.M.mat)) for p in parts)

    def whole_fill(self, roughly: bool = False) -> Fill | None:
        """That of a sparse factor of both cross products, if there can be one."""
        if self.kind not in ("auto", "cholesky") or not self.has_sparse_whole:
            return None
        guess = roughly and False not in self._fills and True in self._fills
        fill = self._fills[True].widened() if guess else self._fill(False)
        # Pivoting takes room, and the factor of CᵀC may stand beside it.
        fits = self._fits(3 * FACTOR_BYTES * fill.entries / self.ranks)
        return fill if fits and self.factor_seconds(fill) < LONGEST_FACTORIZATION else None

    def factor_seconds(self, fill: Fill) -> float:
        return (PER_FLOP * fill.flops + PER_FACTOR_ENTRY * fill.entries) / self.ranks**0.5

    def step_seconds(self, fill: Fill) -> float:
        return self._normal_seconds() + self._solve_seconds(fill)

    def _solve_seconds(self, fill: Fill) -> float:
        shared = preconditioners.distributed_package(self.ranks, fill.entries) is not None
        solve = PER_SPARSE_ENTRY * fill.entries + PER_SHARED_COLUMN * self.n * shared
        return solve / (self.ranks**0.5 if shared else 1.0)

    def learn(self, built: Preconditioner) -> None:
        """Correct the predicted fill by a factor's true size."""
        if built.factor_entries:
            lumped = LUMPED in built.method
            self._fills[lumped] = self._fill(lumped).corrected(built.factor_entries)

    def _jacobi_hope(self, C: Stacked) -> float:
        """Where differences dominate, the iterations have to cross the graph."""
        if not self._fills or C.gamma <= LARGE_GAMMA * balance(self.A, self.L):
            return JACOBI_HOPE
        ones = np.ones(C.local_cols)
        if norm(C.comm, self.L.apply(ones)) > DIFFERENCES * norm(C.comm, self.L.column_norms):
            return JACOBI_HOPE
        return max(JACOBI_HOPE, CROSSINGS * max(fill.radius for fill in self._fills.values()))

    def _normal_seconds(self) -> float:
        """For a product with CᵀC, through the cross products if they may be used."""
        parts = self.upper, self.lower
        if not (self.cross and all(part.M.explicit for part in parts)):
            return self.product_seconds
        formed = (PER_SPARSE_ENTRY * part.entries + PER_VECTOR_ENTRY * self.n for part in parts)
        direct = (self._one_product(part.M) for part in parts)
        return sum(map(min, formed, direct)) / self.ranks + PER_CALL

    @staticmethod
    def _one_product(M: Surveyed) -> float:
        vectors = PER_VECTOR_ENTRY * (M.rows + M.cols)
        if not M.explicit:
            return SHELL_PASSES * vectors + PER_CALL
        return vectors + M.entries * (PER_DENSE_ENTRY if is_dense(M.mat) else PER_SPARSE_ENTRY)

    @cached_property
    def _memory(self) -> float:
        # Half of what is free: the predictions are rough, and the basis comes on top.
        return free_bytes_per_rank(self.A.comm) / 2

    def _fits(self, bytes_per_rank: float) -> bool:
        """Given the bytes that real entries take on a real PETSc."""
        needed = bytes_per_rank * bulk(self.A.dtype)
        return needed < SURELY_FREE or needed < self._memory

    def _has_sparse(self, part: gram.CrossProduct) -> bool:
        entries = min(part.sparse_flops, self.n**2) + part.dense_count * self.n
        return part.M.explicit and self._fits(GRAM_BYTES * entries / self.ranks)

    def _dense(self, C: Stacked, scales: Array) -> Iterator[Candidate]:
        n = self.n
        shell_rows = sum(M.rows / self.ranks for M in (self.A, self.L) if not M.explicit)
        if self.kind == "amg" or n > REPLICATED * (4 if self.ranks == 1 else 1):
            return
        if not self._fits(8 * n * (12 * n + 3 * shell_rows)):
            return
        reading = n * self.product_seconds if shell_rows else 0.0
        flops = (C.rows / self.ranks + n / 3) * n * n
        iteration = self.product_seconds + 1.5 * PER_DENSE_ENTRY * n * n
        build, setup = partial(self._dense_factor, C, scales), reading + PER_FLOP * flops
        for shift, hope in DAMPING_SHIFTS if self.null.unlisted else SHIFTS[:1]:
            yield Candidate(f"dense {shift}", partial(build, shift), setup, iteration, hope, True)
        if self.null.unlisted:
            return
        if n <= TINY and PER_FLOP * flops < HANDICAP:
            yield Candidate("qr", partial(build, None), 0.0, iteration / 2, factored=True)
        else:
            setup += (QR_OVER_CHOLESKY - 1) * PER_FLOP * flops
            yield Candidate("qr", partial(build, None), setup, iteration, 2, True)

    def _sparse(self, C: Stacked, scales: Array, exact: bool = False) -> Iterator[Candidate]:
        if not self._has_sparse(self.lower):
            return
        whole = self._has_sparse(self.upper)
        if exact:
            if whole:
                offered = self._for_fill(C, scales, False, self._fill(False), 0)
                yield from (each for each in offered if each.name.startswith("cholesky"))
            return
        # For a large γ, AᵀA matters only on the smooth vectors. Lumping it to a diagonal then
        # leaves the sparser pattern of LᵀL, at almost no loss if the row sums are close to it.
        large = C.gamma > LARGE_GAMMA * balance(self.A, self.L)
        lump = not whole or (
            large and self.n > LUMPED_COLUMNS and self.upper.entries > WIDER * self.lower.entries
        )
        if lump:
            close = large and self.upper.lumped[1]
            yield from self._for_fill(
                C, scales, True, self._fill(True), 1 if close else LUMPING_LOSS
            )
        if whole:
            fill = self._fill(False) if not lump else self._widened(self._fill(True))
            yield from self._for_fill(C, scales, False, fill, 0)

    def _fill(self, lumped: bool) -> Fill:
        if lumped not in self._fills:
            parts = [self.lower] if lumped else [self.upper, self.lower]
            stored = min(self.n + max(part.entries for part in parts) / 2, self.n**2)
            self._fills[lumped] = predict_fill(
                self.A, lambda x: np.add.reduce([part.apply(x) for part in parts]), stored
            )
        return self._fills[lumped]

    def _widened(self, lumped: Fill) -> Fill:
        """The fill with AᵀA. Where lumping is exact enough, a guess saves a second prediction."""
        if not self.upper.lumped[1] or lumped.entries < GUESSED_FILL:
            return self._fill(False)
        return lumped.widened()

    def _for_fill(
        self, C: Stacked, scales: Array, lumped: bool, fill: Fill, loss: float
    ) -> Iterator[Candidate]:
        """`loss` counts the iterations that lumping is expected to add."""
        parts = [self.lower] if lumped else [self.upper, self.lower]
        forming = PER_GRAM_FLOP * sum(part.sparse_flops for part in parts) / self.ranks
        dense_rows = sum(part.dense_count for part in parts)
        product = self._normal_seconds() + 2 * PER_DENSE_ENTRY * dense_rows * self.n / self.ranks
        build = partial(self._sparse_one, C, scales, lumped, fill)
        if self.kind != "cholesky":
            # Coarse levels grow with the stencil, and are dense in a graph with no separators.
            stencil = max(fill.matrix_entries / self.n / PLAIN_STENCIL, 1) ** 0.5
            entries = max(fill.matrix_entries * stencil, DENSE_COARSE * fill.entries) / self.ranks
            iteration = product + PER_CYCLE_ENTRY * entries
            setup = HANDICAP + forming + PER_MULTIGRID_ENTRY * entries + dense_rows * iteration
            shift = DAMPING_SHIFTS[1][0] if self.null.unlisted else MULTIGRID_SHIFT
            yield Candidate(
                f"amg {lumped}",
                partial(build, "amg", shift),
                setup,
                iteration,
                MULTIGRID_HOPE * self.lower.sign_mixing**2 + loss,
            )

        shared = preconditioners.distributed_package(self.ranks, fill.entries) is not None
        fits = self._fits(FACTOR_BYTES * fill.entries / (self.ranks if shared else 1))
        if self.kind == "amg" or (self.kind == "auto" and not fits):
            return
        # Factorizations scale worse over the ranks than multigrid does.
        speedup = self.ranks**0.5 if shared else 1.0
        iteration = product + self._solve_seconds(fill)
        iteration *= LUMPED_WORK if lumped and self.cross else 1
        setup = forming + (PER_FLOP * fill.flops + PER_FACTOR_ENTRY * fill.entries) / speedup
        for shift, hope in DAMPING_SHIFTS if self.null.unlisted else SHIFTS:
            factor = partial(build, "cholesky", shift)
            yield Candidate(
                f"cholesky {lumped} {shift}",
                factor,
                setup + dense_rows * iteration,
                iteration,
                hope + loss,
                factored=True,
                fallback=shift > SHIFTS[0][0] and not self.null.unlisted,
            )

    def _gram(self, C: Stacked, scales: Array, lumped: bool = False, shift: float = 0.0) -> Mat:
        diagonal = shift * scales**2 + self._floor**2 + (self.upper.lumped[0] if lumped else 0.0)
        return gram.assemble(C, None if lumped else self.upper, self.lower, diagonal)

    def _sparse_one(
        self, C: Stacked, scales: Array, lumped: bool, fill: Fill, kind: str, shift: float
    ) -> Preconditioner | None:
        rows = [C.gamma * self.lower.dense_rows] + ([] if lumped else [self.upper.dense_rows])
        dense_rows = np.vstack(rows)
        matrix = self._gram(C, scales, lumped, shift)
        base: Preconditioner | None
        if kind == "amg":
            base = preconditioners.multigrid(matrix)
        elif scipy_factor.suits(C, fill.entries):
            if (base := scipy_factor.factor(C, matrix)) is None:
                return None
        else:
            base = preconditioners.cholesky(matrix, fill.entries)
        shifted = kind != "amg" and shift > SHIFTS[0][0]
        base.method += LUMPED * lumped + f", shift {shift:g}" * shifted
        return preconditioners.with_dense_rows(C, base, dense_rows) if len(dense_rows) else base

    def _dense_factor(
        self, C: Stacked, scales: Array, shift: float | None
    ) -> Preconditioner | None:
        """By Cholesky with that shift, or else by QR."""
        beside_null = self.null.in_the_way
        share = shift**0.5 if shift else QR_FLOOR_BESIDE_NULL if beside_null else QR_FLOOR
        floor = np.hypot(share * scales, self._floor)
        inverse = dense_factor.factor(*self.dense, C.gamma, floor, shift is None)
        if inverse is None:
            return None
        method = "dense cholesky" if shift else "dense qr"
        result = preconditioners.from_function(C, "cholesky", method, inverse)
        result.survives_null = bool(shift) or beside_null
        return result

    def destroy(self) -> None:
        self.upper.destroy()
        self.lower.destroy()
