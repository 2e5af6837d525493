"""What can be done with sums of AᵀA and LᵀL: whether they can be formed, and factored."""

from dataclasses import replace

import numpy as np

from pjbd.inner.factors import BackEnds, Factor, Need, back_ends_for
from pjbd.inner.prediction.costs import Costs, Memory, costs_of
from pjbd.inner.prediction.fill import Fill, predict_fill
from pjbd.pencil.cross_product import Combination, CrossProduct

# Bytes for an entry while a sparse cross product is formed, and while an operator is made dense.
FORMING_BYTES, READING_BYTES = 40, 24
# Beyond so many entries in a factor, a guess at the fill with AᵀA saves a second prediction.
GUESSED_FILL = 1e7
# An indefinite factor takes room for pivoting, and that of CᵀC may stand beside it.
INDEFINITE_ROOM = 3
# On a graph with hubs or long edges, a factor may take so many times less than is predicted. It is
# analysed if it could then cost less than so many products, and is not as quick as this anyway.
OVERESTIMATE, LONG_RUN, QUICK_SECONDS = 50, 2000, 0.2
# In a solid mesh, balls meet each other and the boundary early, and a factor may be nine times as
# large as is predicted. Nested dissection leaves about this share of minimum degree's entries.
DISSECTED_SHARE = 0.5


class NormalMatrix:
    """Nothing here depends on γ. If `lumped`, a diagonal stands for AᵀA. Methods are collective."""

    def __init__(self, parts: tuple[CrossProduct, CrossProduct], back_ends: BackEnds) -> None:
        self.parts, self.back_ends, self._layout = parts, back_ends, parts[0].M
        self.memory = Memory(self._layout)
        # What is learnt of a sum also serves the swapped pair.
        first, second = sorted(parts, key=lambda part: part.M.name)
        self._fills: dict[frozenset[CrossProduct], Fill]
        self._fills, self._orderings = first.studies.setdefault(second, ({}, {}))
        self._terms = {lumped: frozenset(parts[lumped:]) for lumped in (False, True)}

    def costs(self, cross: bool) -> Costs:
        return costs_of(self.parts, cross)

    def formable(self, lumped: bool) -> bool:
        """As a sparse matrix, dense rows aside."""
        n, ranks = self._layout.cols, self._layout.comm.size
        return all(
            part.M.explicit
            and self.memory.fits(
                FORMING_BYTES * (min(part.sparse_flops, n**2) + part.dense_count * n) / ranks
            )
            for part in self.parts[lumped:]
        )

    def dense_reading(self, costs: Costs) -> float:
        """The seconds for the products that give the entries of a matrix-free operand."""
        return costs.columns * costs.product * bool(self._unread_rows)

    @property
    def _unread_rows(self) -> int:
        return sum(part.M.rows for part in self.parts if not part.M.explicit)

    def fill(self, lumped: bool, roughly: bool = False) -> Fill:
        """That of a sparse factor. If it is large, `roughly` allows a guess from the lumped one."""
        if known := self._fills.get(self._terms[lumped]):
            return known
        thinner = self._fills.get(self._terms[True])
        if roughly and thinner and thinner.entries >= GUESSED_FILL and self.parts[0].lumped[1]:
            return thinner.widened()
        parts, n = self.parts[lumped:], self._layout.cols
        if all(part.is_diagonal for part in parts):
            return Fill(n, n, n, counted=True, diagonal=True)
        stored = min(n + max(part.entries for part in parts) / 2, n**2)
        fill = predict_fill(
            self._layout, lambda x: np.add.reduce([part.apply(x) for part in parts]), stored
        )
        fill = self._analysed(fill, lumped) if fill.beyond_meshes(n) else fill
        return self._fills.setdefault(self._terms[lumped], fill)

    def _analysed(self, fill: Fill, lumped: bool) -> Fill:
        """Lowered by a minimum degree ordering, if that could change a choice."""
        costs = replace(self.costs(cross=False), ranks=1)
        seconds, hoped = (
            costs.sparse_factor(each, distributed=False).setup
            for each in (fill, fill.if_connected(costs.columns))
        )
        # The analysis has to form the matrix, and finds no fewer entries than that has.
        forming = costs.forming(sum(part.sparse_flops for part in self.parts[lumped:]))
        pays = (
            max(QUICK_SECONDS, forming) < seconds
            and hoped < OVERESTIMATE * LONG_RUN * costs.product
            and fill.matrix_entries < fill.entries
        )
        entries = self._ordered_entries(fill, lumped) if pays else 0
        return fill.corrected(min(entries, fill.entries)) if entries else fill

    def check_fill(self, lumped: bool) -> None:
        """Raise that of a solid mesh by a minimum degree ordering, before its factor is made."""
        fill = self.fill(lumped)
        if fill.plane or fill.counted or fill.beyond_meshes(self._layout.cols):
            return
        if self.costs(cross=False).sparse_factor(fill, distributed=False).setup >= QUICK_SECONDS:
            entries = DISSECTED_SHARE * self._ordered_entries(fill, lumped)
            self.correct_fill(lumped, max(entries, fill.entries))

    def count_fill(self) -> None:
        """Correct the whole matrix's by a minimum degree ordering, unless any factor is quick."""
        if (fill := self.fill(lumped=False)).counted:
            return
        costs = self.costs(cross=False)
        cost = costs.simplicial(costs.sparse_factor(fill, distributed=False), fill)
        if cost.setup >= QUICK_SECONDS:
            self.correct_fill(False, self._ordered_entries(fill, lumped=False))

    def _ordered_entries(self, fill: Fill, lumped: bool) -> float:
        """Those of a factor in a minimum degree order, which one rank finds; 0 if it cannot."""
        if not (self.formable(lumped) and self.memory.fits(FORMING_BYTES * fill.matrix_entries)):
            return 0
        terms, need = tuple((1.0, part) for part in self.parts[lumped:]), self.need(fill)
        matrix = Combination(self._layout, terms, np.ones(self._layout.local_cols))
        for back_end in back_ends_for(need, self.back_ends):
            if entries := back_end.foreseen_entries(need, matrix):
                return entries
        return 0

    def correct_fill(self, lumped: bool, entries: float) -> None:
        """By a factor's true size, if that is known."""
        if entries:
            self._fills[self._terms[lumped]] = self.fill(lumped).corrected(entries)

    @property
    def radius(self) -> float:
        """Not collective. That of the graph; 0 before a fill has been predicted."""
        fills = (self._fills.get(terms) for terms in self._terms.values())
        return max((fill.radius for fill in fills if fill), default=0.0)

    def need(self, fill: Fill | None, definite: bool = True, inertia: bool = False) -> Need:
        return Need(self._layout, fill, self.memory, definite, inertia, self._orderings)

    def fitting(self, need: Need, anyway: bool = False) -> list[type[Factor]]:
        """The back ends that meet the need within the memory, or `anyway`; the best first."""
        layout, room = self._layout, INDEFINITE_ROOM if need.inertia and need.fill else 1
        rows = 0 if need.fill else self._unread_rows / layout.comm.size
        return [
            back_end
            for back_end in back_ends_for(need, self.back_ends)
            if anyway
            or self.memory.fits(
                room * back_end.bytes_on_a_rank(need) + READING_BYTES * rows * layout.cols
            )
        ]
