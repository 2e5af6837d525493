"""What the right-hand sides of one run share."""

from dataclasses import dataclass
from functools import cached_property

from pjbd.inner.projector import Projector
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2.complement import Complement
from pjbd.tikhonov.options import DEFAULT, TikhonovOptions
from pjbd.tikhonov.real_problem import Parts


@dataclass(frozen=True)
class Limits:
    """The sizes at which one method gives way to another."""

    # Up to so many columns, and entries of [A; L], dense factorizations take a few seconds at most.
    dense_columns: int = 1500
    dense_entries: float = 3e7
    # With so few columns, an operator's entries cost fewer products than a search would.
    recovered_columns: int = 100
    # Beyond so many vectors, a Krylov space costs more to keep orthogonal than it saves.
    krylov_vectors: int = 250
    # The flops of a Newton step that take about half a second.
    newton_flops: float = 4e9
    # The bytes that a rank may use; by default those that are free.
    memory: float | None = None


@dataclass
class Budget:
    """The outer steps of the whole run."""

    steps: int = 0
    cap: int = 0

    @property
    def left(self) -> int:
        return self.cap - self.steps


class Problem:
    """`measured` flags the local rows whose weight is not zero. Construction is collective."""

    def __init__(
        self,
        projector: Projector,
        options: TikhonovOptions,
        measured: Array,
        parts: Parts,
        limits: Limits,
    ) -> None:
        self.projector, self.comm, self.options = projector, projector.comm, options
        self.pencil, self.parts, self.limits = projector.pencil, parts, limits
        self.A, self.L = self.pencil.A, self.pencil.L
        self.measured, self.rows = measured, int(self.comm.allreduce(int(measured.sum())))
        self.budget = Budget()
        # These rules compare values of λ by x itself, and not by Ax and Lx alone.
        self.complement = Complement(projector, options.chosen_rule in (DEFAULT, "gcv"))

    @cached_property
    def small(self) -> bool:
        n, limits = self.A.cols, self.limits
        return n <= limits.dense_columns and (self.A.rows + self.L.rows) * n <= limits.dense_entries
