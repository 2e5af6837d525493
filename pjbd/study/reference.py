"""The exact answers that a study compares with, for C = [A; γL]. Every method is collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.agree import gather_rows, norm, on_root
from pjbd.parallel.control import Control
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.solve import solve
from pjbd.pencil.pencil import Pencil
from pjbd.study.experiments.condition import condition_number

# A dense QR takes a few seconds at most within these limits on n and on (m + p) n².
DENSE_COLUMNS, DENSE_FLOPS = 1200, 2e10
# The error asked of a projection that stands in for the exact one.
TIGHT = 1e-15
# For the values of a large pair: the first of these that can be met.
TOLERANCES = (1e-13, 1e-11, 1e-9)


@dataclass(frozen=True)
class Components:
    """The largest values of {A, γL}, and this rank's entries of the first x, with ‖Cx‖ = 1."""

    c: Array
    s: Array
    x: Array


class DenseReference:
    """From a QR factorization of C, whose small factors rank 0 holds."""

    sources = dict.fromkeys(("projections", "kappa", "values"), "dense QR")

    def __init__(self, projector: Projector) -> None:
        self.C, self.comm = projector.C, projector.comm
        A, L = projector.pencil.A, projector.pencil.L
        self._used = gather_rows(self.comm, A.column_norms + L.column_norms) > 0
        upper, lower = A.triangle, L.triangle
        if self.comm.rank == 0:
            Q, self._R = np.linalg.qr(np.vstack([upper, self.C.gamma * lower])[:, self._used])
            self._Q_A, self._Q_L = Q[: len(upper)], Q[len(upper) :]

    @cached_property
    def kappa(self) -> float:
        return on_root(self.comm, lambda: float(np.linalg.cond(self._R)))

    def _local(self, entries: Array) -> Array:
        whole = np.zeros(self.C.cols)
        whole[self._used] = entries
        return whole[slice(*self.C.col_range)]

    def project(self, b: Array) -> Array:
        # With refinement, R alone does as well as Q would (Björck's corrected seminormal method).
        image = np.zeros_like(b)
        for _ in range(3):
            y = gather_rows(self.comm, self.C.apply_t(b - image))[self._used]
            z = on_root(self.comm, lambda y=y: la.cho_solve((self._R, False), y))  # type: ignore[misc]
            image += self.C.apply(self._local(z))
        return image

    def largest(self, count: int, trivial: bool) -> Components:
        noise = 100 * EPS * len(self._used) ** 0.5 * self.kappa

        def decompose() -> tuple[Array, Array, Array]:
            # Values are told apart by whichever of c and s is small.
            n = len(self._R)
            (c, by_c), (s, by_s) = (_right_svd(Q, n) for Q in (self._Q_A, self._Q_L))
            s, by_s = s[::-1], by_s[::-1]
            wanted = np.flatnonzero(trivial | (np.minimum(c, s) > min(noise, 1e-9)))[:count]
            first = wanted[0] if len(wanted) else 0
            w = by_c[first] if c[first] < s[first] else by_s[first]
            return c[wanted], s[wanted], la.solve_triangular(self._R, w)

        c, s, x = on_root(self.comm, decompose)
        return Components(c, s, self._local(x))

    def destroy(self) -> None:
        pass


def _right_svd(matrix: Array, n: int) -> tuple[Array, Array]:
    _, values, vectors = np.linalg.svd(matrix)
    return np.pad(values, (0, n - len(values))), vectors


class IterativeReference:
    """From solves that are as tight as rounding allows, with the best preconditioner."""

    def __init__(self, projector: Projector) -> None:
        self.C, self.comm = projector.C, projector.comm
        self._tight = Projector(Pencil(self.C.A.mat, self.C.L.mat))
        self.sources = {"projections": "tight solves", "kappa": "estimate"}

    def _solver(self) -> Projector:
        if not self._tight.calibration.complete:
            start_projector(self._tight, self.C.gamma, fixed=True)
        return self._tight

    @cached_property
    def kappa(self) -> float:
        return condition_number(self._solver())

    def project(self, b: Array) -> Array:
        solver = self._solver()
        return self.C.apply(solver.solve(b, max(solver.tau_for(TIGHT), EPS)))

    def largest(self, count: int, trivial: bool) -> Components:
        for tol in TOLERANCES:
            options = GsvdOptions(min(count, self.C.cols), tol=tol, include_trivial=trivial)
            result = solve(self.C.A.mat, self.C.L.mat, options, Control())
            if result.status == "converged":
                break
        else:
            raise InnerFailure(f"the pair's values could not be found: {result.message}")
        self.sources["values"] = f"partial GSVD to {tol:g}"
        c, s = result.c, self.C.gamma * result.s
        x = np.ascontiguousarray(result.x[:, 0]) if len(c) else np.zeros(self.C.local_cols)
        size = norm(self.comm, self.C.apply(x)) or 1.0
        return Components(c / np.hypot(c, s), s / np.hypot(c, s), x / size)

    def destroy(self) -> None:
        self._tight.destroy()


Reference = DenseReference | IterativeReference


def reference_for(projector: Projector) -> Reference:
    C = projector.C
    small = C.cols <= DENSE_COLUMNS and C.rows * C.cols**2 <= DENSE_FLOPS
    return DenseReference(projector) if small else IterativeReference(projector)
