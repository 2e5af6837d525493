"""One right-hand side, in the solver's units, and the answer to it in the user's."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pjbd.parallel.agree import norm
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.rules.discrepancy import DISCREPANCY_FACTOR


def length(comm: Comm, vector: Array) -> float:
    """Collective. The 2-norm, where squares would overflow or underflow too."""
    largest = comm.allreduce(float(abs(vector).max(initial=0)), MPI.MAX)
    return largest * norm(comm, vector / largest) if largest else 0.0


@dataclass(frozen=True)
class Answer:
    x: Array  # This rank's entries.
    lam: float = 0.0
    noise: float | None = None
    error: float | None = None
    overruled: bool = False  # GCV's λ was not taken.
    curve: dict[str, list[float]] = field(default_factory=dict)
    failure: str = ""
    notes: tuple[str, ...] = ()

    def stored(self) -> dict[str, Any]:
        """All but x."""
        return {
            "lambda": self.lam,
            "noise": self.noise,
            "error": self.error,
            "overruled": self.overruled,
            "curve": self.curve,
            "failure": self.failure,
            "notes": list(self.notes),
        }

    @classmethod
    def restored(cls, x: Array, stored: dict[str, Any]) -> "Answer":
        return cls(
            x=x,
            lam=stored["lambda"],
            noise=stored["noise"],
            error=stored["error"],
            overruled=stored["overruled"],
            curve=stored["curve"],
            failure=stored["failure"],
            notes=tuple(stored["notes"]),
        )


class RightHandSide:
    """The solvers find (x − x₀) / `unit`, for the data `b` = (b − Ax₀) / `unit` of norm 1.

    Construction is collective.
    """

    def __init__(
        self, A: Operator, data: Array, x0: Array | None, options: TikhonovOptions
    ) -> None:
        comm = A.comm
        self.x0 = np.zeros(A.local_cols) if x0 is None else x0
        shifted = data if x0 is None else data - A.apply(x0)
        self.unit = length(comm, shifted) or length(comm, data) or length(comm, self.x0) or 1.0
        self.data, self.b, self.prior = data, shifted / self.unit, self.x0 / self.unit
        self.gradient = A.apply_t(self.b)  # Aᵀb
        self.fitted = norm(comm, self.gradient)  # 0 if A can fit no part of b.
        self.nonneg, self.noise = options.nonneg, options.noise_norm
        if options.noise_level is not None:
            self.noise = options.noise_level * length(comm, data)

    @property
    def goal(self) -> float:
        """The residual that the discrepancy principle asks for."""
        return DISCREPANCY_FACTOR * (self.noise or 0.0) / self.unit

    def in_user_units(self, found: Answer) -> Answer:
        unit = self.unit
        units = {"residual_norm": unit, "seminorm": unit, "drift": unit, "gcv": np.square(unit)}
        curve = {
            name: np.multiply(column, units[name]).tolist() if name in units else column
            for name, column in found.curve.items()
        }
        # Under the bound, x₀ + `unit` x would leave rounding errors on either side of 0.
        x = unit * (self.prior + found.x) if self.nonneg else self.x0 + unit * found.x
        return replace(found, x=x, noise=self.noise, curve=curve)
