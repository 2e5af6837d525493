"""What a regularization returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pjbd.text_table import summary


@dataclass(frozen=True, repr=False)
class TikhonovResult:
    """The result of `pjbd.regularize`, which describes each field.

    With r right-hand sides, `x` has r columns, the fields from `lambda_` to `error_estimate`
    are arrays of r numbers, and `curve` is a tuple.
    """

    status: str
    rule: str
    lambda_: Any
    x: Any  # From the driver, this rank's rows.
    residual_norm: Any
    seminorm: Any
    noise_norm: Any
    error_estimate: Any
    steps: int
    inner_iterations: int
    settings: dict[str, Any]
    curve: Any
    message: str = ""
    notes: tuple[str, ...] = ()
    seconds: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        title = (
            f"TikhonovResult: {self.status.replace('_', ' ')} after {self.steps} steps, "
            f"rule {self.rule}"
        )
        styles = dict.fromkeys(("lambda_", "residual_norm", "seminorm", "noise_norm"), ".6e")
        columns = {
            name: [f"{value:{style}}" for value in np.atleast_1d(values)]
            for name, style in (styles | {"error_estimate": ".1e"}).items()
            if (values := getattr(self, name)) is not None
        }
        return summary(title, columns, [self.message, *(f"Note: {note}" for note in self.notes)])
