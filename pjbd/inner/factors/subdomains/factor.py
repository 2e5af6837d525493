"""Cholesky's factorization of one subdomain on each rank by CHOLMOD, and of a dense interface.

A subdomain's matrix with its border has the factor [L₁ 0; L₂ L₃]. Eliminating the subdomain takes
L₂L₂ᵀ off the interface, which is the border's own block less L₃L₃ᵀ. Every rank factors what is left
of the interface. A solve is then one reduction between the two halves of the subdomains' solves.
On one rank there is no interface. An indefinite matrix takes LDLᵀ in the same way, and has the
negative eigenvalues of the subdomains and of the interface together (Haynsworth, 1968).
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from zlib import crc32

import numpy as np
import scipy.linalg as la

from pjbd.inner.factors.dense import PivotedLdl, cholesky_solve
from pjbd.inner.factors.factor import USUAL_BLOCK, Factor, FactorFailure, Hermitian, Need
from pjbd.inner.factors.subdomains.dissection import Dissection
from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.prediction.costs import Cost, Costs, interface_size
from pjbd.inner.prediction.fill import Fill
from pjbd.parallel.agree import total
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.environment.cholmod import (
    SHORT_COLUMNS,
    Cholesky,
    Ldl,
    has_cholmod,
    minimum_degree,
)
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.runtime import MPI, Array
from pjbd.pencil.normal import Product

# Rank 0 cuts the graph, which may have so many entries in a triangle.
# Cutting takes so many bytes for each.
MOST_GATHERED, GRAPH_BYTES = 1e7, 80
# An interface of so few columns costs nothing.
FEW_COLUMNS = 300
# Dense matrices of the interface's size that a rank holds at once.
INTERFACE_COPIES = 3
# Without supernodes, a block saves less than the vectors that it adds, unless it is this small.
UNPADDED_BLOCK = 2


class Subdomains(Factor):
    name, distributed, least_spread = "cholmod", True, 2e5
    definite, _local = True, Cholesky
    _dissection: Dissection | None = None
    _cholesky: Cholesky | None = None

    @classmethod
    def applies(cls, need: Need) -> bool:
        # The user's options are for a factor of PETSc's.
        if (
            not (need.fill and has_cholmod())
            or need.definite != cls.definite
            or user_options(PREFIX)
        ):
            return False
        mesh = not need.fill.beyond_meshes(need.layout.cols)
        few = interface_size(need.fill, need.layout.comm.size) <= _largest_interface(need)
        return need.serial or (mesh and few and need.fill.matrix_entries <= MOST_GATHERED)

    @classmethod
    def _cost_with_kernels(cls, fill: Fill, costs: Costs) -> Cost:
        return costs.subdomain_factor(fill)

    @classmethod
    def bytes_on_a_rank(cls, need: Need) -> float:
        assert need.fill is not None
        interface = interface_size(need.fill, need.layout.comm.size)
        factor = super().bytes_on_a_rank(need) + 8 * INTERFACE_COPIES * interface**2
        return factor if need.serial else max(factor, GRAPH_BYTES * need.fill.matrix_entries)

    @classmethod
    def block(cls, need: Need) -> int:
        return UNPADDED_BLOCK if need.entries < SHORT_COLUMNS * need.layout.cols else USUAL_BLOCK

    @classmethod
    def foreseen_entries(cls, need: Need, matrix: Hermitian) -> float:
        if not need.serial:
            return 0.0
        with destroying(matrix.sparse(), need.layout.comm) as mat, suppress(MemoryError):
            return minimum_degree(local_rows(mat, need.layout.dtype))[1]
        return 0.0

    @property
    def method(self) -> str:
        return self.name + " in subdomains" * (self.layout.comm.size > 1)

    def factorize(self, matrix: Hermitian) -> int:
        comm, self.matrix = self.layout.comm, matrix.sparse(self.matrix)
        rows = local_rows(self.matrix, self.layout.dtype)
        self._dissection = parts = self._dissection or self._dissected(rows)
        own, block = parts.matrices(rows)
        del rows
        with self._failing_together():
            if not self._cholesky:
                self._cholesky = self._local(own, len(parts.border), self.need.inertia, parts.order)
                parts.reorder(self._cholesky.order)
            corner = self._cholesky.factorize(own)
        self.entries = comm.allreduce(self._cholesky.entries)
        # The places on the interface of the border's columns, in the factor's order.
        self._border = border = parts.border[self._cholesky.order[self._cholesky.border]]
        schur, beside = np.zeros(block.shape, block.dtype), block[border][:, border].tocoo()
        schur[np.ix_(border, border)] = corner
        schur[border[beside.row], border[beside.col]] -= beside.data
        schur, block = total(comm, schur), block.tocoo()
        schur[block.row, block.col] += block.data
        with self._failing_together():
            self._solve_interface, negative = self._factored(schur) if schur.size else (np.array, 0)
        return int(comm.allreduce(self._cholesky.negative + negative * (comm.rank == 0)))

    def _factored(self, interface: Array) -> tuple[Product, int]:
        """Its solves, and its negative eigenvalues. Not collective."""
        return partial(cholesky_solve, la.cholesky(interface, check_finite=False)), 0

    def _dissected(self, rows: Any) -> Dissection:
        known = self.need.orderings
        pattern = self.layout.comm.allreduce(crc32(rows.indices, crc32(rows.indptr)))
        if pattern not in known:
            known[pattern] = Dissection(self.layout, rows)
        parts: Dissection = known[pattern]
        if parts.interface_size > _largest_interface(self.need):
            raise FactorFailure("the matrix has no subdomains with a small interface")
        return parts

    @contextmanager
    def _failing_together(self) -> Iterator[None]:
        status = 0
        try:
            yield
        except (la.LinAlgError, MemoryError) as error:
            status = 1 + isinstance(error, la.LinAlgError)
        if status := self.layout.comm.allreduce(status, MPI.MAX):
            pivot = "met a pivot that is not positive" if self.definite else "met a zero pivot"
            cause = pivot if status > 1 else "run out of memory"
            raise FactorFailure(f"{self.name} has {cause}", numerical=status > 1)

    def solve(self, Y: Array) -> Array:
        parts, cholesky, Y = self._dissection, self._cholesky, np.asarray(Y, self.layout.dtype)
        assert parts and cholesky
        B = parts.forth(Y)
        if not (parts.interface_size and len(Y)):
            return parts.back(cholesky.solve(B))
        B[:, cholesky.border] = 0
        B, between = cholesky.forward(B), np.zeros((len(Y), parts.interface_size), Y.dtype)
        between[:, self._border] = B[:, cholesky.border]
        between[:, parts.kept_places] += Y[:, parts.kept]
        between = self._solve_interface(total(self.layout.comm, between))
        B[:, cholesky.border] = between[:, self._border]
        X = parts.back(cholesky.backward(B))
        X[:, parts.kept] = between[:, parts.kept_places]
        return X

    def destroy(self) -> None:
        if self._cholesky:
            self._cholesky.destroy()
        self._cholesky = self._dissection = None
        super().destroy()


class IndefiniteSubdomains(Subdomains):
    """For a thin factor, whose solves take most of the time."""

    definite, simplicial, _local = False, True, Ldl

    def _factored(self, interface: Array) -> tuple[Product, int]:
        sizes = np.abs(interface.diagonal()) ** 0.5
        ldl = PivotedLdl(interface, np.where(sizes > 0, sizes, 1))
        return ldl.solve, ldl.negative


def _largest_interface(need: Need) -> float:
    """Beyond it, each rank would hold more entries than the whole factor has."""
    return max(need.entries**0.5, FEW_COLUMNS)
