"""One right-hand side, in the solver's units, and the answer to it in the user's."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import norm
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.tikhonov.options import TikhonovOptions

# The residual aimed at, over the noise's norm: a little above, as x fits some of the noise.
DISCREPANCY_FACTOR = 1.01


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


class Side:
    """The solvers find (x − x₀) / `unit`, for the data `b` = (b − Ax₀) / `unit` of norm 1.

    Construction is collective.
    """

    def __init__(
        self, projector: Projector, data: Array, x0: Array | None, options: TikhonovOptions
    ) -> None:
        A, comm = projector.pencil.A, projector.comm
        self.x0 = np.zeros(A.local_cols) if x0 is None else x0
        shifted = data if x0 is None else data - A.apply(x0)
        self.unit = length(comm, shifted) or length(comm, data) or length(comm, self.x0) or 1.0
        self.b, self.prior = shifted / self.unit, self.x0 / self.unit
        self.noise = options.noise_norm
        if options.noise_level is not None:
            self.noise = options.noise_level * length(comm, data)

    @property
    def goal(self) -> float:
        """The residual that the discrepancy principle asks for."""
        return DISCREPANCY_FACTOR * (self.noise or 0.0) / self.unit

    def answer(self, change: Array, curve: dict[str, Array], **rest: Any) -> Answer:
        """From the solver's units."""
        unit = self.unit
        units = {"residual_norm": unit, "seminorm": unit, "drift": unit, "gcv": np.square(unit)}
        listed = {name: (part * units.get(name, 1)).tolist() for name, part in curve.items()}
        return Answer(self.x0 + unit * change, noise=self.noise, curve=listed, **rest)
