"""What a regularization returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pjbd.text_table import Summarized, Summary


@dataclass(frozen=True, repr=False)
class TikhonovResult(Summarized):
    """The result of `pjbd.regularize`.

    With r right-hand sides, `x` has r columns, the fields from `lambda_` to `error_estimate`
    are arrays of r numbers, and `curve` is a tuple.

    Attributes
    ----------
    x : ndarray, Vec or list of Vecs
        Whole, of n or n × r entries; distributed if A or L is a Mat.
    lambda_ : float
        0 where none applies, as for "iteration".
    residual_norm, seminorm : float
        ‖W(Ax − b)‖ and ‖L(x − x₀)‖, recomputed from A and L.
    noise_norm : float or None
        The ‖We‖ that the rule worked with.
    error_estimate : float or None
        What `tol` bounds.
    rule : str
        As given; or "fixed", "discrepancy", "gcv", or "quasi-optimality" if the default
        preferred a more stable x to GCV's.
    curve : dict of lists
        "lambda" or "step", "residual_norm", "seminorm", and the rule's own functions.
    status : {"converged", "not_converged", "interrupted"}
        A result that is not converged comes only as the `result` of an exception.
    message : str
        Unless converged, the cause and what to try.
    notes : tuple of str
        What else you should know, such as a doubt about λ.
    steps, inner_iterations : int
        Totals, across resumes.
    settings : dict
        What "auto" chose.
    seconds : dict
        "read", "solve" and "write".
    products : dict
        The products of the last run with "A", "L" and their transposes "At" and "Lt".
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
    products: dict[str, int] = field(default_factory=dict)

    def _summary(self) -> Summary:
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
        return Summary(title, columns, [self.message, *(f"Note: {note}" for note in self.notes)])
