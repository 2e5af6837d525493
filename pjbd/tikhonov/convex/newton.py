"""The linear systems of the interior-point method, on rank 0, at a cost that follows the structure.

    (AᵀA + D) dx + w Lᵀp = −g
           E L dx − T p = −y

D and T are diagonal, and E has a block for each group of the penalty. A system's `solve` gives dx
and p; if rounding leaves it singular, dx may be shortened, even to 0. Its `normal` gives AᵀAx.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.blas import dtbsv, dtrsm
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pjbd.inner.preconditioning.supplied import allows_factor
from pjbd.inner.prediction.fill import predict_fill
from pjbd.jbd.basis import Block
from pjbd.parallel.agree import norm, on_root, total
from pjbd.parallel.gram_schmidt import orthogonalize
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.pencil.operands import Operand
from pjbd.tikhonov.convex.penalty import Groups
from pjbd.tikhonov.problem import Problem

# With more than this share of its entries, L is faster as an array.
FULL_SHARE = 0.1
# The most terms of a sparse cross product, and the most entries of a band, that rank 0 takes on.
MOST_TERMS, MOST_BAND = 1e7, 3e7
# On a grid the band's square is about n, and splitting is the faster method. So a band must be
# narrower than this share of that, unless a step takes less than that share of the flops allowed.
NARROW, QUICK = 1 / 8, 0.05
# A band is at least as wide as a level of the graph, which has at most so many for each hop of the
# radius that `predict_fill` finds.
LEVELS_A_RADIUS = 16
# What A has below this share of its norm is rounding in AᵀA.
NEGLIGIBLE_VALUE = 1e-8
# This share may be dropped to keep the rank affordable. It lies below a useful λ, and each round
# takes the gradient from A itself.
TOLERABLE_VALUE = 1e-5
# Values that fall this much more slowly than they must will not get there in time.
BEHIND = 30.0
# Woodbury's identity needs a regular band, and loses ε over this share of AᵀA that is added to it.
REGULAR_SHIFT = 1e-11
# A narrower band is padded to this width, so that its blocks are worth a call of BLAS.
LEAST_BLOCK = 32


@dataclass(frozen=True)
class Linearization:
    """Without E, the penalty is ½‖Lx‖², and E and T are the identity."""

    weight: float
    g: Array
    diagonal: Array
    y: Array
    t: Array | None = None
    E: Any = None


class DenseSystem:
    """p is eliminated, and what is left is factored by Cholesky's method."""

    method = "dense cholesky"

    def __init__(self, upper: Array, L: Any) -> None:
        self._gram = np.triu(upper) + np.triu(upper, 1).T
        self.L = L.toarray() if L.nnz > FULL_SHARE * np.prod(L.shape) else L

    def normal(self, x: Array) -> Array:
        return self._gram @ x

    def solve(self, step: Linearization) -> tuple[Array, Array]:
        L, t = self.L, np.ones(len(step.y)) if step.t is None else step.t
        EL = L if step.E is None else step.E @ L
        matrix = np.asarray(self._gram + L.T @ (sp.diags(step.weight / t) @ EL))
        diagonal = matrix.diagonal() + step.diagonal
        diagonal, dx = np.where(diagonal > 0, diagonal, 1.0), np.zeros_like(step.g)
        for shift in (0.0, *np.geomspace(EPS, 1, 9)):
            np.fill_diagonal(matrix, (1 + shift) * diagonal)
            factor, failed = la.lapack.dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                gradient = step.g + step.weight * (L.T @ (step.y / t))
                dx = -la.cho_solve((factor, True), gradient, check_finite=False)
                break
        return dx, (step.y + EL @ dx) / t


class BandedSystem:
    """AᵀA is a sparse `gram`, or else BᵀB for a few `rows` B, which Woodbury's identity adds.

    The rest is factored as a band. With groups, p stays in the system: eliminating it would lose
    AᵀA in the rounding of LᵀL / t, as on a long straight stretch of a trend. Without them the band
    is definite, and Woodbury's identity needs only one triangular solve for each row of B.
    """

    def __init__(self, gram: Any, L: Any, sums: Any) -> None:
        self.L, self._gram, self.rows = L, gram, np.empty((0, L.shape[1]))
        if sums is None:
            pattern = abs(gram) + abs(L).T @ abs(L)
        else:
            coupled = sums.T @ (sums @ abs(L))
            pattern = sp.bmat([[abs(gram), coupled.T], [coupled, None]])
        pattern = pattern.tocsr()
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self._place, entries = np.argsort(self._order), pattern.tocoo()
        self.band = int(abs(self._place[entries.row] - self._place[entries.col]).max(initial=0))
        self.size, self._definite = pattern.shape[0], sums is None

    @property
    def method(self) -> str:
        if not len(self.rows):
            return "banded lu"
        return f"banded {'cholesky' if self._definite else 'lu'}, A of rank {len(self.rows)}"

    def flops(self, rank: Any = 0) -> Any:
        band, n = float(self.band), self.L.shape[1]
        return self.size * band * (4 * band + 6 * rank) + 2 * n * rank**2

    def normal(self, x: Array) -> Array:
        return self._gram @ x + self.rows @ x @ self.rows

    def solve(self, step: Linearization) -> tuple[Array, Array]:
        L, B, n = self.L, self.rows, self.L.shape[1]
        typical = (self._gram.diagonal().sum() + np.vdot(B, B)) / n or 1.0
        shift = REGULAR_SHIFT * typical if len(B) else EPS * typical
        upper = self._gram + sp.diags(step.diagonal + shift)
        if step.t is None:
            matrix, right = upper + step.weight * (L.T @ L), -step.g - step.weight * (L.T @ step.y)
        else:
            # Pivoting compares the rows of the two blocks, so they are given the same size.
            scale = typical / abs(L.data).max(initial=np.finfo(float).tiny)
            lower = [scale * (step.E @ L), sp.diags(-scale / step.weight * step.t)]
            matrix, right = sp.bmat([[upper, L.T], lower]), -np.append(step.g, scale * step.y)
        sides, entries = np.zeros((self.size, 1 + len(B))), matrix.tocoo()
        sides[self._place, 0], sides[self._place[:n], 1:] = right, B.T
        rows, cols = self._place[entries.row], self._place[entries.col]
        z = np.zeros(self.size)
        # Rounding can spoil a definite band, which pivoting may still solve.
        for solve in [_by_cholesky] * bool(self._definite and len(B)) + [_by_lu]:
            with suppress(la.LinAlgError):
                z = solve(self.band, rows - cols, cols, entries.data, sides)[self._place]
                break
        return z[:n], step.y + L @ z if step.t is None else z[n:] / step.weight


def _woodbury(solved: Array, left: Array) -> Array:
    """z − Z (I + `left`ᵀZ)⁻¹ `left`ᵀz, for `solved` = [z, Z] and the same columns of `left`."""
    products = (left.T @ solved)[1:]
    weights = np.linalg.solve(np.eye(len(products)) + products[:, 1:], products[:, 0])
    return solved @ np.append(1, -weights)


def _by_lu(band: int, below: Array, cols: Array, values: Array, sides: Array) -> Array:
    """(M + BᵀB)⁻¹r for `sides` = [r, Bᵀ]. The `values` of M lie so far `below` its diagonal."""
    stored = np.zeros((2 * band + 1, len(sides)))
    stored[band + below, cols] = values
    return _woodbury(la.solve_banded((band, band), stored, sides, check_finite=False), sides)


def _by_cholesky(band: int, below: Array, cols: Array, values: Array, sides: Array) -> Array:
    """The same for M = GGᵀ. G⁻¹`sides` is found by blocks, as LAPACK takes one side at a time."""
    band, size, kept = max(band, LEAST_BLOCK), len(sides), below >= 0
    stored = np.zeros((band + 1, size), order="F")
    stored[below[kept], cols[kept]] = values[kept]
    stored = la.cholesky_banded(stored, overwrite_ab=True, lower=True, check_finite=False)
    # Within the band, this view holds G. It is block bidiagonal, with triangular blocks.
    G = as_strided(stored, (size, size), (stored.itemsize, band * stored.itemsize))
    half = sides.copy()
    for start in range(0, size, band):
        block, after = slice(start, start + band), slice(start + band, start + 2 * band)
        half[block] = dtrsm(1.0, G[block, block], half[block].T, side=1, lower=1, trans_a=1).T
        half[after] -= np.triu(G[after, block]) @ half[block]
    return dtbsv(band, stored, _woodbury(half, half), lower=1, trans=1)


class Newton:
    """Collective. Unless it is `affordable`, a step would cost too much.

    Rank 0 has the `system`, the `group` of each row of L, and the matrix that `sums` each group.
    """

    def __init__(self, problem: Problem, groups: Groups | None) -> None:
        A, L, comm = problem.A, problem.L, problem.comm
        direct = allows_factor(problem.options.precond_kind)
        self.affordable = problem.small or direct and _may_be_banded(problem, groups)
        if not self.affordable:
            return
        whole = _on_first_rank(L)
        numbers = np.concatenate(comm.gather(groups.numbers if groups else []) or [[]])
        distinct, self.group = np.unique(numbers, return_inverse=True)
        places = self.group, np.arange(len(numbers))
        self.sums = sp.csr_matrix((np.ones(len(numbers)), places), (len(distinct), len(numbers)))
        self.terms = comm.bcast(len(distinct)) + A.cols * problem.options.nonneg
        self.system: Any = None
        if problem.small:
            upper = A.dense_gram
            self.system = None if comm.rank else DenseSystem(upper, whole)
        else:
            self.affordable = self._banded(problem, whole, self.sums if groups else None)
        self.method = on_root(comm, lambda: self.system and self.system.method)

    def _banded(self, problem: Problem, L: Any, sums: Any) -> bool:
        A, comm, most = problem.A, problem.comm, problem.limits.newton_flops

        def fits(gram: Any) -> bool:
            self.system = system = BandedSystem(gram, L, sums)
            return system.flops() <= most and 3 * system.band * system.size <= MOST_BAND

        def narrow() -> bool:
            width = self.system.band * A.cols / self.system.size
            return width**2 <= NARROW * A.cols or self.system.flops() <= QUICK * most

        def highest_rank() -> int:
            ranks = np.arange(min(A.rows, int(MOST_BAND / 3 / self.system.size)) + 1)
            return int(ranks[self.system.flops(ranks) <= most][-1])

        if not on_root(comm, lambda: fits(sp.csr_matrix((A.cols, A.cols)))):
            return False
        rank, without_a = on_root(comm, highest_rank), self.system
        if _terms(A) <= MOST_TERMS:
            whole = _on_first_rank(A)
            if on_root(comm, lambda: fits((whole.T @ whole).tocsr()) and narrow()):
                return True
        if (rows := _compressed(problem, rank)) is None:
            return False
        self.system, parts = without_a, comm.gather(rows)
        if parts:
            self.system.rows = np.hstack(parts)
        return True


def _may_be_banded(problem: Problem, groups: Groups | None) -> bool:
    """Collective. A first look, which keeps a large grid from being gathered on rank 0."""
    L, n = problem.L, problem.L.cols
    if (terms := _terms(L)) + n > MOST_TERMS:
        return False
    radius = predict_fill(L, lambda x: L.apply_t(L.apply(x)), terms).radius
    size = n + L.rows * bool(groups)
    return (
        4 * size * (size / (LEVELS_A_RADIUS * max(radius, 1))) ** 2 <= problem.limits.newton_flops
    )


def _terms(M: Operand) -> float:
    """Collective. Those of MᵀM."""
    local = np.square(M.row_lengths, dtype=float).sum() if M.explicit else np.inf
    return float(total(M.comm, np.array([local]))[0])


def _on_first_rank(M: Operand) -> Any:
    rows = M.sparse_rows() if M.explicit else sp.csr_matrix(np.vstack(list(M.row_blocks())))
    parts = M.comm.gather(rows)
    if not parts:
        return None
    whole = sp.vstack(parts, format="csr")
    whole.eliminate_zeros()  # They would lie outside the band.
    return whole


def _compressed(problem: Problem, most: int) -> Array | None:
    """Collective. QᵀA for a basis Q of A's range; None if its rank exceeds `most`."""
    A, basis, first = (
        problem.A,
        Block(problem.A.local_rows),
        norm(problem.comm, problem.A.column_norms),
    )
    negligible = max(NEGLIGIBLE_VALUE, A.zero_share)
    while basis.size < A.rows:
        problem.projector.control.poll()
        image = A.apply(A.random_right(0, basis.size + 1))
        left = orthogonalize(problem.comm, basis.vectors, image)[1]
        if left <= first * (negligible if basis.size < most else TOLERABLE_VALUE):
            break
        on_course = (
            basis.size < most and left <= BEHIND * TOLERABLE_VALUE ** (basis.size / most) * first
        )
        if not on_course and most < A.rows:
            return None
        basis.append(image, 1 / left)
    return A.apply_t_block(basis.vectors)
