"""What the user may ask of a regularization."""

from dataclasses import dataclass
from typing import Any

from pjbd.errors import InputError
from pjbd.validation import check_choice, check_process_options, check_range

RULES = ("gcv", "lcurve", "discrepancy", "iteration")


@dataclass(frozen=True)
class TikhonovOptions:
    lambda_: float | None = None
    noise_norm: float | None = None
    noise_level: float | None = None
    rule: str | None = None
    tol: float = 1e-5
    tau: float | str = "auto"
    scale: float | str = "auto"
    precond: Any = "auto"
    max_steps: int | None = None

    def __post_init__(self) -> None:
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
        if self.noise_norm is not None and self.noise_level is not None:
            raise InputError("give the noise's norm or its level, not both")
        if self.lambda_ is not None and (self.rule or self.knows_noise):
            raise InputError("a fixed lambda leaves nothing for a rule or the noise to decide")
        if self.rule in ("gcv", "lcurve") and self.knows_noise:
            raise InputError(f"the rule {self.rule} takes no noise estimate: leave one of them out")
        if self.rule == "discrepancy" and not self.knows_noise:
            raise InputError("the discrepancy principle needs the noise's norm or its level")

    @property
    def knows_noise(self) -> bool:
        return self.noise_norm is not None or self.noise_level is not None

    @property
    def chosen_rule(self) -> str:
        if self.lambda_ is not None:
            return "fixed"
        return self.rule or ("discrepancy" if self.knows_noise else "gcv")
