"""What a partial GSVD returns."""

from dataclasses import dataclass, field
from typing import Any

from pjbd.parallel.runtime import Array
from pjbd.text_table import Summarized, Summary, products_line


@dataclass(frozen=True, repr=False)
class GsvdResult(Summarized):
    """Components of the user's pair, most extreme first.

    Each has A x = c u, L x = s v, s Aᵀu = c Lᵀv, c² + s² = 1 and ‖u‖ = ‖v‖ = 1. A repeated value
    is listed as often as it occurs.

    Attributes
    ----------
    status : {"converged", "not_converged", "interrupted"}
        A result that is not converged comes only as the `result` of an exception.
    sigma : ndarray
        The generalized singular values c / s.
    c, s : ndarray
        ‖Ax‖ and ‖Lx‖.
    residual : ndarray
        ‖s Aᵀu − c Lᵀv‖ / (s‖A‖ + c‖L‖).
    error_estimate : ndarray
        The estimated relative error of each σ.
    converged : ndarray of bool
        Whether the component is known to meet `tol`, in its place in the list.
    u_defined, v_defined : ndarray of bool
        False for u of a zero value, and for v of an infinite one. That vector is zero. They are
        all False on the side of a `Gram`.
    x, u, v : ndarray or list of PETSc.Vec
        n × k, m × k and p × k with one column a component, whole on every rank. If A or L was a
        Mat, lists of distributed Vecs, which are yours to destroy. They are complex if the pair
        is; on a real PETSc a Vec then holds both parts, and `vec.array.view(complex)` joins them.
        The largest entry of each x is real and positive. For a `Gram`, u or v is None.
    steps, inner_iterations : int
        Outer steps and iterations of the inner solves, in total across resumes.
    settings : dict
        What the solver used, its automatic choices included.
    message : str
        Unless converged: the cause, and what to try.
    notes : tuple of str
        Other things to know, such as trivial values that were left out.
    history : tuple of dict
        For each convergence test: "step", and the lists "sigma" and "error".
    seconds : dict
        The time of the last run, by part: "read", "solve", "write".
    products : dict
        The products of the last run with "A", "L" and their transposes "At" and "Lt". Those with a
        stored AᵀA or LᵀL, and solves with a factor, are not among them.
    """

    status: str
    sigma: Array
    c: Array
    s: Array
    residual: Array
    error_estimate: Array
    converged: Array
    u_defined: Array
    v_defined: Array
    # Inside the package, these three are this rank's rows.
    x: Any
    u: Any
    v: Any
    steps: int
    inner_iterations: int
    settings: dict[str, Any]
    message: str = ""
    notes: tuple[str, ...] = ()
    history: tuple[dict[str, Any], ...] = ()
    seconds: dict[str, float] = field(default_factory=dict)
    products: dict[str, int] = field(default_factory=dict)

    def _summary(self) -> Summary:
        count, status = len(self.sigma), self.status.replace("_", " ")
        title = f"GsvdResult: {count} value{'s' * (count != 1)}, {status} after {self.steps} steps"
        columns = {
            "i": [str(index) for index in range(count)],
            "sigma": [f"{value:.10e}" for value in self.sigma],
            "residual": [f"{value:.1e}" for value in self.residual],
            "error_estimate": [f"{value:.1e}" for value in self.error_estimate],
            "": ["" if fine else "not converged" for fine in self.converged],
        }
        notes = [f"Note: {note}" for note in self.notes]
        products = products_line(self.products) if self.settings.get("costly") else ""
        return Summary(title, columns, [products, self.message, *notes])
