"""What the user may ask of a regularization."""

from dataclasses import dataclass, replace
from math import ceil, log10
from typing import Any

from pjbd.errors import InputError
from pjbd.validation import check_choice, check_process_options, check_range, requested_kind

RULES = ("gcv", "lcurve", "discrepancy", "iteration")
PENALTIES = ("l2", "l1", "tv")
# The rule in force if neither λ nor the noise is given.
DEFAULT = "default"

# Of x, far below the error that any noise leaves.
QUADRATIC_TOL = 1e-5
# Of the optimality conditions. Each further digit costs a large problem as much as these three.
OPTIMALITY_TOL = 1e-3
# A problem that is regularized well magnifies the noise in its products by less than this.
NOISE_GAIN = 1e3


@dataclass(frozen=True)
class TikhonovOptions:
    lambda_: float | None = None
    noise_norm: float | None = None
    noise_level: float | None = None
    rule: str | None = None
    tol: float | None = None
    tau: float | str = "auto"
    scale: float | str = "auto"
    precond: Any = "auto"
    max_steps: int | None = None
    penalty: str = "l2"
    nonneg: bool = False

    def __post_init__(self) -> None:
        check_choice("penalty", self.penalty, PENALTIES)
        if self.nonneg not in (True, False):
            raise InputError(f"nonneg must be True or False, not {self.nonneg!r}")
        object.__setattr__(self, "_default_tol", self.tol is None)
        object.__setattr__(self, "tol", self.tolerance)  # Reports hold the value in force.
        check_range("tol", self.tol, 1e-15, 1)
        check_process_options(self.tau, self.scale, self.precond, self.max_steps)
        if self.rule is not None:
            check_choice("rule", self.rule, RULES)
        for name, value, least, below in (
            ("lambda", self.lambda_, 1e-100, 1e100),
            ("noise_norm", self.noise_norm, 1e-300, 1e300),
            ("noise_level", self.noise_level, 1e-16, 1),
        ):
            if value is not None:
                check_range(name, value, least, below)
        if not self.quadratic:
            self._check_nonquadratic()
        self._check_choice_of_lambda()

    def _check_nonquadratic(self) -> None:
        asked = "--nonneg" if self.penalty == "l2" else f"--penalty {self.penalty}"
        needs = "give --lambda, or --noise-level or --noise-norm for the discrepancy principle"
        if self.rule not in (None, "discrepancy"):
            advice = "leave it out" if self.penalty == "l2" else needs
            raise InputError(f"--rule {self.rule} does not apply to {asked}: {advice}")
        if self.chosen_rule == DEFAULT and self.penalty != "l2":
            raise InputError(f"with {asked} the data alone do not choose λ: {needs}")
        for name in ("tau", "scale"):
            if getattr(self, name) != "auto":
                raise InputError(f"--{name} does not apply to {asked}: leave it out")

    def _check_choice_of_lambda(self) -> None:
        if self.noise_norm is not None and self.noise_level is not None:
            raise InputError("give --noise-norm or --noise-level, not both")
        if self.lambda_ is not None and (self.rule or self.knows_noise):
            raise InputError("a fixed --lambda leaves nothing for a rule or the noise to decide")
        if self.rule in ("gcv", "lcurve") and self.knows_noise:
            raise InputError(f"--rule {self.rule} takes no noise estimate: leave one of them out")
        if self.rule == "discrepancy" and not self.knows_noise:
            raise InputError(
                "the discrepancy principle needs the noise: give --noise-norm or --noise-level"
            )

    def for_noise(self, noise: float) -> "TikhonovOptions":
        """With the default tolerance that products of this relative error allow."""
        allowed = 10.0 ** ceil(log10(NOISE_GAIN * noise))
        return (
            replace(self, tol=allowed)
            if vars(self)["_default_tol"] and allowed > self.tolerance
            else self
        )

    @property
    def precond_kind(self) -> str:
        return requested_kind(self.precond)

    @property
    def quadratic(self) -> bool:
        """Whether x is linear in b."""
        return self.penalty == "l2" and not self.nonneg

    @property
    def tolerance(self) -> float:
        default = QUADRATIC_TOL if self.quadratic else OPTIMALITY_TOL
        return default if self.tol is None else self.tol

    @property
    def knows_noise(self) -> bool:
        return self.noise_norm is not None or self.noise_level is not None

    @property
    def chosen_rule(self) -> str:
        if self.lambda_ is not None:
            return "fixed"
        return self.rule or ("discrepancy" if self.knows_noise else DEFAULT)
