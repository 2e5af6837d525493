"""What the user may ask of a partial GSVD."""

from dataclasses import dataclass, replace
from math import inf
from numbers import Real
from typing import Any

from pjbd.errors import InputError
from pjbd.validation import (
    SUPPLIED,
    check_choice,
    check_integer,
    check_process_options,
    check_range,
    requested_kind,
)

DEFAULT_K = 5
ENDS, METHODS = ("largest", "smallest", "both"), ("auto", "rjbd")
COSTLY = ("auto", "A", "L", "neither")
# Below this, rounding in a single product with A already exceeds the tolerance.
TIGHTEST_TOL = 1e-15
# Outer steps by default: so many, so many more for each value, and for each unit of √n, in
# proportion to which evenly spread values take them.
STEPS, STEPS_A_VALUE, STEPS_A_ROOT = 5000, 200, 50
# The least basis, and the vectors beyond twice the wanted ones: a restart keeps half of it.
LEAST_BASIS, BASIS_MARGIN = 40, 20


@dataclass(frozen=True)
class GsvdOptions:
    k: int | None = None
    which: str | None = None
    tol: float = 1e-8
    tau: float | str = "auto"
    scale: float | str = "auto"
    precond: Any = "auto"
    basis_size: int | None = None
    max_steps: int | None = None
    seed: int = 0
    include_trivial: bool = False
    rank_tol: float | None = None
    target: float | None = None
    interval: tuple[float, float] | None = None
    method: str = "auto"
    costly: str = "auto"

    def __post_init__(self) -> None:
        if self.k is not None:
            check_integer("k", self.k, 1)
        if self.rank_tol is not None:
            check_range("rank_tol", self.rank_tol, 0, 1)
        self._check_selection()
        check_choice("method", self.method, METHODS)
        check_choice("costly", self.costly, COSTLY)
        check_range("tol", self.tol, TIGHTEST_TOL, 1)
        check_process_options(self.tau, self.scale, self.precond, self.max_steps)
        check_integer("seed", self.seed, 0)
        if self.basis_size is not None:
            check_integer("basis_size", self.basis_size, (self.k or 1) + 2)

    def _check_selection(self) -> None:
        ways = {"--which": self.which, "--target": self.target, "--interval": self.interval}
        given = [name for name, value in ways.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} each select the values: give only one")
        if self.which is not None:
            check_choice("which", self.which, ENDS)
        if self.target is not None:
            check_range("target", self.target, 0, inf)
        if self.interval is not None:
            object.__setattr__(self, "interval", _edges(self.interval))

    def for_columns(self, n: int) -> "GsvdOptions":
        """With the defaults settled."""
        if self.interval is not None:
            return self
        if self.k is not None and self.k > n:
            raise InputError(f"-k {self.k} exceeds the number of columns, n = {n}")
        which = self.which or ("largest" if self.target is None else None)
        return replace(self, k=self.k or min(DEFAULT_K, n), which=which)

    def step_cap(self, n: int) -> int:
        values = n if self.interval else (self.k or DEFAULT_K) * (1 + (self.which == "both"))
        return self.max_steps or default_steps(values, n)

    @property
    def precond_kind(self) -> str:
        return requested_kind(self.precond)

    @property
    def fixed_scale(self) -> float | None:
        if self.scale != "auto":
            return float(self.scale)
        return 1.0 if self.precond_kind == SUPPLIED else None  # One's own is made for one γ.

    @property
    def as_printed(self) -> bool:
        """Only the paper's recurrence may run, with every inner problem through KSPLSQR."""
        return self.method == "rjbd" or self.tau != "auto"


def _edges(interval: Any) -> tuple[float, float]:
    try:
        low, high = interval
    except (TypeError, ValueError):
        low = high = None
    if not all(isinstance(edge, Real) and not isinstance(edge, bool) for edge in (low, high)):
        raise InputError(f"--interval must be two numbers, not {interval!r}")
    if not (0 <= low < inf and high >= 0):
        raise InputError(
            f"--interval must begin at a finite number and have no negative edge or NaN, "
            f"not at {low:g} and {high:g}"
        )
    if low > high:
        raise InputError(f"--interval must have its lower edge first: {low:g} is above {high:g}")
    return float(low), float(high)


def default_steps(values: int, n: int) -> int:
    return STEPS + STEPS_A_VALUE * values + int(STEPS_A_ROOT * n**0.5)


def default_basis_size(k: int) -> int:
    return max(LEAST_BASIS, 2 * k + BASIS_MARGIN)
