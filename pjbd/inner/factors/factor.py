"""What the solver needs of a factorization, whichever package makes it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Protocol

from pjbd.inner.prediction.costs import Cost, Costs, Memory
from pjbd.inner.prediction.fill import Fill
from pjbd.parallel.layout import Layout
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array, Mat

# Bytes for an entry of a sparse factor.
ENTRY_BYTES = 12
# Entries for each column of a thin factor, such as that of a plane mesh.
THIN_FACTOR = 150
# A factor with so few entries (18 MB) is small for one rank among several.
SMALL_FACTOR = 1.5e6
# A factor with supernodes serves a block of so many vectors in the time of two.
USUAL_BLOCK = 4


class Hermitian(Protocol):
    """A matrix to be factored. `Combination` explains the methods."""

    def scales(self) -> Array: ...
    def sparse(self, earlier: Mat = None) -> Mat: ...
    def dense(self) -> Array: ...
    def square_roots(self) -> list[Array]: ...


@dataclass(frozen=True)
class Need:
    """What a factor is wanted for. The matrix is square, and laid out like the columns."""

    layout: Layout
    fill: Fill | None  # That of a sparse factor; None if the matrix is dense.
    memory: Memory
    definite: bool = True  # A factorization may fail if the matrix is not positive definite.
    inertia: bool = False  # It must count the negative eigenvalues, or fail if there are any.
    # What a back end has learnt of a pattern, and leaves for the next factor of this pair.
    orderings: dict[Any, Any] = field(default_factory=dict)

    @property
    def serial(self) -> bool:
        """Whether it is for a sparse factor on one rank."""
        return self.fill is not None and self.layout.comm.size == 1

    @property
    def entries(self) -> float:
        return self.fill.entries if self.fill else self.layout.cols**2 / 2


class FactorFailure(Exception):
    """Raised on all ranks. If it is `numerical`, the matrix is singular or not definite."""

    def __init__(self, cause: str, numerical: bool = False) -> None:
        super().__init__(cause)
        self.numerical = numerical


class Factor(ABC):
    """Of Hermitian matrices with one pattern. Methods are collective, class methods aside."""

    name: str
    distributed = False  # It spreads a sparse factor over the ranks.
    simplicial = False  # It has no dense kernels, so that more fill than was predicted costs much.
    least_spread = SMALL_FACTOR  # It does not pay to spread one with fewer entries.
    least_shift = 2 * EPS  # Adding this share of its diagonal makes a singular matrix definite.
    matrix: Mat = None  # The last matrix, if it is sparse.
    entries = 0.0  # Those of one triangle of the factor, if the package tells.

    def __init__(self, need: Need) -> None:
        self.need, self.layout = need, need.layout

    @classmethod
    @abstractmethod
    def applies(cls, need: Need) -> bool:
        """Whether this build has the package, and it can do what is needed."""

    @classmethod
    def cost(cls, need: Need, costs: Costs) -> Cost:
        assert need.fill is not None
        cost = cls._cost_with_kernels(need.fill, costs)
        return costs.simplicial(cost, need.fill) if cls.simplicial else cost

    @classmethod
    def _cost_with_kernels(cls, fill: Fill, costs: Costs) -> Cost:
        return costs.sparse_factor(fill, cls.distributed)

    @classmethod
    def bytes_on_a_rank(cls, need: Need) -> float:
        return ENTRY_BYTES * need.entries / (need.layout.comm.size if cls.distributed else 1)

    @classmethod
    def block(cls, need: Need) -> int:
        """The vectors in a block with which Lanczos' method finds a few values fastest."""
        return USUAL_BLOCK

    @classmethod
    def foreseen_entries(cls, need: Need, matrix: Hermitian) -> float:
        """Collective. Those of a factor, from the pattern alone; 0 if the package cannot tell."""
        return 0.0

    @property
    def method(self) -> str:
        """Its name in the report."""
        return self.name

    @abstractmethod
    def factorize(self, matrix: Hermitian) -> int:
        """Returns the number of negative pivots, if that is needed. Raises FactorFailure.

        The count is that of a matrix near the given one. The caller has to find out how near.
        """

    @abstractmethod
    def solve(self, Y: Array) -> Array:
        """For each row."""

    def destroy(self) -> None:
        if self.matrix is not None:
            self.matrix.destroy()
        self.matrix = None
