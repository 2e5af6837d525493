"""What the user may ask of a study. Imports nothing heavy."""

from collections.abc import Sequence
from dataclasses import dataclass

from pjbd.errors import InputError
from pjbd.validation import check_choice, check_integer, check_process_options, check_range

# Each is a module of this package with TAUS, STEPS, measure(subject) and draw(figure, findings).
STUDIES = {
    "inner-error": "the error of each inner solve",
    "orthogonality": "loss of orthogonality under each strategy",
    "backward-error": "the error terms of rJBD",
    "ritz": "Ritz values by step, and their ghosts",
    "accuracy": "final errors of the largest finite value and its vector",
    "cost": "work and error over tau, scale and preconditioner",
}
NAMES = (*STUDIES, "paper")

# Six vectors leave a restart three to keep and three to renew.
SMALLEST_BASIS = 6


@dataclass(frozen=True)
class StudyOptions:
    """None leaves the choice to the study."""

    name: str
    tau: Sequence[float] | None = None
    scale: float | str | None = None
    precond: str | None = None
    max_steps: int | None = None
    basis_size: int | None = None
    seed: int = 0
    data: str | None = None

    def __post_init__(self) -> None:
        check_choice("the study", self.name, NAMES)
        for tau in self.tau or ():
            check_range("tau", tau, 1e-16, 1)
        scale = "auto" if self.scale is None else self.scale
        check_process_options("auto", scale, self.precond, self.max_steps)
        check_integer("seed", self.seed, 0)
        if self.basis_size is not None:
            check_integer("basis_size", self.basis_size, SMALLEST_BASIS)
            if self.name != "cost":
                raise InputError(
                    "only the study cost takes --basis-size: the others need every vector, "
                    "so they cannot restart"
                )
        if self.name != "paper" and self.data is not None:
            raise InputError("only the study paper takes --data; give this one A and L")
        if self.name == "paper" and (self.tau or self.scale or self.precond):
            raise InputError(
                "the study paper uses the paper's settings: for --tau, --scale or --precond, "
                "run a single study"
            )
