"""What the user may ask of a partial GSVD."""

from dataclasses import dataclass, replace
from typing import Any

from pjbd.errors import InputError
from pjbd.validation import check_choice, check_integer, check_process_options, check_range

DEFAULT_K = 5
# Below this, rounding in a single product with A already exceeds the tolerance.
TIGHTEST_TOL = 1e-15


@dataclass(frozen=True)
class GsvdOptions:
    k: int | None = None
    which: str = "largest"
    tol: float = 1e-8
    tau: float | str = "auto"
    scale: float | str = "auto"
    precond: Any = "auto"
    basis_size: int | None = None
    max_steps: int | None = None
    seed: int = 0
    include_trivial: bool = False
    rank_tol: float | None = None

    def __post_init__(self) -> None:
        if self.k is not None:
            check_integer("k", self.k, 1)
        if self.rank_tol is not None:
            check_range("rank_tol", self.rank_tol, 0, 1)
        check_choice("which", self.which, ("largest", "smallest"))
        check_range("tol", self.tol, TIGHTEST_TOL, 1)
        check_process_options(self.tau, self.scale, self.precond, self.max_steps)
        check_integer("seed", self.seed, 0)
        if self.basis_size is not None:
            check_integer("basis_size", self.basis_size, (self.k or 1) + 2)

    def for_columns(self, n: int) -> "GsvdOptions":
        """With k settled."""
        if self.k is not None and self.k > n:
            raise InputError(f"-k {self.k} exceeds the number of columns, n = {n}")
        return replace(self, k=self.k or min(DEFAULT_K, n))

    def step_cap(self, n: int) -> int:
        # Evenly spread values, the slow case, take steps in proportion to √n.
        return self.max_steps or 5000 + 200 * (self.k or DEFAULT_K) + int(50 * n**0.5)

    @property
    def fixed_scale(self) -> float | None:
        if self.scale != "auto":
            return float(self.scale)
        return None if isinstance(self.precond, str) else 1.0  # One's own is made for one γ.


def default_basis_size(k: int) -> int:
    # A restart keeps half: the wanted vectors, and as many again as keep the gap wide.
    return max(40, 2 * k + 20)
