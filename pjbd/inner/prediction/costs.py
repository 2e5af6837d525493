"""The cost model: what each kind of work is expected to take.

Times are seconds on an ordinary node. Only their ratios matter, and no clock is read, so that the
same input, seed and ranks always lead to the same choices.
"""

from dataclasses import dataclass
from functools import cached_property
from math import log2

from pjbd.inner.prediction.fill import Fill
from pjbd.parallel.environment.memory import free_bytes_per_rank
from pjbd.parallel.layout import Layout
from pjbd.parallel.scalars import bulk
from pjbd.pencil.cross_product import CrossProduct
from pjbd.pencil.operands import Operand

PER_CALL = 4e-5
# What Python takes for an outer step and for an inner iteration, whatever the size of the pair.
PER_STEP, PER_ITERATION = 12 * PER_CALL, 4 * PER_CALL
PER_SPARSE_ENTRY, PER_DENSE_ENTRY, PER_VECTOR_ENTRY = 2.5e-9, 6e-10, 5e-9  # In one iteration.
PER_FLOP, PER_SIMPLICIAL_FLOP, PER_SPARSE_FLOP = 6e-11, 4e-9, 2e-8
PER_FACTOR_ENTRY, PER_MULTIGRID_ENTRY = 1e-7, 3e-7  # In the set-up.
PER_CYCLE_ENTRY = 1e-8
PER_DISTRIBUTED_COLUMN = 3e-7  # The overhead of one solve in a distributed package.
# Such a package takes so many times as long as a serial one on one rank: to factor, and to solve.
DISTRIBUTED_LOSS = (1.2, 2.0)
# In a solid mesh, the subdomains with their borders have so many times the fill of the whole.
SOLID_BORDERS = 1.5
# Gram-Schmidt reads the basis so often in a step.
BASIS_PASSES = 2
# Entries in a column of a triangle up to which multigrid's coarse levels stay thin.
PLAIN_STENCIL = 7
# The share of a factor's entries that they have at least: on a mesh, and on any other graph.
MESH_COARSE, DENSE_COARSE = 0.01, 0.03
# So many bytes always fit, and asking costs more than a small solve.
SURELY_FREE = 1e8


@dataclass(frozen=True)
class Cost:
    setup: float
    solve: float


@dataclass(frozen=True)
class Costs:
    """For a pair of this size, on so many ranks."""

    columns: int
    rows: int  # Those of A and L together; a given cross product has none.
    ranks: int
    product_work: float  # A product with C and one with its transpose, on one core.
    normal_work: float  # A product with CᵀC, through the cross products if they may be used.

    @property
    def product(self) -> float:
        return self.product_work / self.ranks + PER_CALL

    def normal(self, dense_rows: int = 0) -> float:
        """A product with CᵀC, and a correction for so many dense rows."""
        correction = 2 * PER_DENSE_ENTRY * dense_rows * self.columns
        return (self.normal_work + correction) / self.ranks + PER_CALL

    def forming(self, flops: float) -> float:
        """Sparse cross products."""
        return PER_SPARSE_FLOP * flops / self.ranks

    def sparse_factor(self, fill: Fill, distributed: bool) -> Cost:
        setup = PER_FLOP * fill.flops + PER_FACTOR_ENTRY * fill.entries
        solve = PER_SPARSE_ENTRY * fill.entries
        if not distributed:
            return Cost(setup, solve)
        # Factorizations scale worse over the ranks than multigrid does.
        speedup, overhead = self.ranks**0.5, PER_DISTRIBUTED_COLUMN * self.columns
        return Cost(
            DISTRIBUTED_LOSS[0] * setup / speedup,
            (DISTRIBUTED_LOSS[1] * solve + overhead) / speedup,
        )

    def simplicial(self, cost: Cost, fill: Fill) -> Cost:
        """The same factor without dense kernels. It beats MUMPS up to about 60 entries a column."""
        # Most of the work is in the last separators, and a subdomain has those at its border too.
        flops = fill.entries**2 / self.columns / self.ranks**0.5
        return Cost(cost.setup + PER_SIMPLICIAL_FLOP * flops, cost.solve)

    def subdomain_factor(self, fill: Fill) -> Cost:
        """One subdomain on each rank, and a dense interface on all."""
        serial, width = self.sparse_factor(fill, False), interface_size(fill, self.ranks)
        if self.ranks == 1:
            return serial
        cutting = PER_SPARSE_FLOP * fill.matrix_entries * log2(self.ranks)
        share = (1 if fill.plane else SOLID_BORDERS) / self.ranks
        return Cost(
            share * serial.setup + cutting + PER_FLOP * width**3,
            share * serial.solve + self.gathering() / self.ranks + PER_DENSE_ENTRY * width**2,
        )

    def scaling(self) -> float:
        """A vector's division by a diagonal."""
        return PER_DENSE_ENTRY * self.columns / self.ranks

    def gathering(self) -> float:
        """A vector's way to rank 0 and back."""
        return 2 * (PER_CALL + PER_VECTOR_ENTRY * self.columns)

    def dense_factor(self) -> Cost:
        """With forming the cross products."""
        n = self.columns
        flops = (self.rows / self.ranks + n / 3) * n * n
        return Cost(PER_FLOP * flops, 1.5 * PER_DENSE_ENTRY * n * n)

    def multigrid(self, fill: Fill) -> Cost:
        # Coarse levels grow with the stencil, and are dense in a graph with no separators.
        stencil = max(fill.matrix_entries / self.columns / PLAIN_STENCIL, 1) ** 0.5
        share = DENSE_COARSE if fill.beyond_meshes(self.columns) else MESH_COARSE
        entries = max(fill.matrix_entries * stencil, share * fill.predicted) / self.ranks
        return Cost(PER_MULTIGRID_ENTRY * entries, PER_CYCLE_ENTRY * entries)

    def step(self, vectors: int) -> float:
        """An outer step with a basis of so many vectors, beside its products and solves."""
        return PER_STEP + BASIS_PASSES * PER_DENSE_ENTRY * vectors * self.columns / self.ranks


def interface_size(fill: Fill, ranks: int) -> float:
    """The columns between so many subdomains, as when a square is cut into equal ones."""
    return fill.separator * 2 * (ranks**0.5 - 1)


def product_work(M: Operand) -> float:
    work = M.work
    return (
        PER_SPARSE_ENTRY * work.sparse_entries
        + PER_DENSE_ENTRY * work.dense_entries
        + PER_VECTOR_ENTRY * work.vector_entries
        + PER_CALL * work.calls
    )


def costs_of(parts: tuple[CrossProduct, CrossProduct], cross: bool) -> Costs:
    """Collective. If `cross`, products may go through the cross products."""
    n, direct = parts[0].M.cols, [product_work(part.M) for part in parts]
    formed = direct
    if cross and all(part.M.explicit for part in parts):
        formed = [PER_SPARSE_ENTRY * part.entries + PER_VECTOR_ENTRY * n for part in parts]
    rows, ranks = sum(part.M.rows * part.M.has_rows for part in parts), parts[0].M.comm.size
    return Costs(n, rows, ranks, sum(direct), sum(map(min, formed, direct)))


class Memory:
    """What preconditioners and factors may take on each rank. Collective."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @cached_property
    def limit(self) -> float:
        # Half of what is free: the predictions are rough, and the basis comes on top.
        return free_bytes_per_rank(self._layout.comm) / 2

    def fits(self, real_bytes: float) -> bool:
        """Given the bytes that real entries take on a real PETSc."""
        needed = real_bytes * bulk(self._layout.dtype)
        return needed < SURELY_FREE or needed < self.limit
