"""`pjbd.Gram`, and the note for a pair that may have been meant as two of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pjbd.parallel.agree import norm
from pjbd.parallel.assembly import has_entries
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import Operator, scalar_type
from pjbd.parallel.runtime import Mat

PREFIX = "gram:"
# Two products that agree to this share are those of one matrix.
ALIKE = 1e-6


@dataclass(frozen=True)
class Gram:
    """Any matrix F with FᵀF = `matrix`, to be passed to `gsvd` as A, as L or as both.

    So `gsvd(Gram(K), Gram(M))` gives σ = √λ for K x = λ M x. The left vectors of such a side do not
    exist, and are None in the result. `regularize` takes one for L.

    Attributes
    ----------
    matrix : PETSc.Mat, sparse matrix, LinearOperator or array
        Symmetric or Hermitian, and positive semidefinite: a stiffness or mass matrix, a covariance
        or a precision. It is not modified.

    Examples
    --------
    >>> import numpy as np, pjbd
    >>> K, M = np.array([[5.0, -4.0], [-4.0, 5.0]]), np.eye(2)
    >>> pjbd.gsvd(pjbd.Gram(K), pjbd.Gram(M), which="smallest").sigma.round(6)
    array([1., 3.])
    """

    matrix: Any


def unwrapped(matrix: Any) -> Any:
    return matrix.matrix if isinstance(matrix, Gram) else matrix


def cross_product_notes(A: Mat, L: Mat) -> tuple[str, ...]:
    """Collective. A note if both are stored and symmetric, and not both diagonal."""
    if not all(has_entries(M) and Layout(M).rows == Layout(M).cols for M in (A, L)):
        return ()
    dtype, diagonal = scalar_type(A, L), True
    for mat in (A, L):
        with destroying(M := Operator(mat, dtype), M.comm), np.errstate(all="ignore"):
            if M.comm.allreduce(M.row_range != M.col_range):
                return ()
            image = M.apply(x := M.random_right(0))
            limit = ALIKE * norm(M.comm, image)
            if not norm(M.comm, image - M.apply_t(x)) < limit:
                return ()
            diagonal &= norm(M.comm, image - x * M.apply(np.ones(len(x)))) < limit
    note = (
        "A and L are both square and symmetric, and the values are those of ‖Ax‖ / ‖Lx‖. If they "
        "are cross products, such as stiffness and mass matrices, pass each as pjbd.Gram(K) or "
        f"{PREFIX}FILE"
    )
    return () if diagonal else (note,)
