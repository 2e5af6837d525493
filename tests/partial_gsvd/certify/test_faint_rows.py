"""Values that only faint rows see, and null vectors that those rows hardly constrain."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.gsvd_checks import declined
from support.pairs.exact_pairs import outcome

import pjbd
from pjbd.inner.faint_rows import rests_on_faint_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.parallel.operator import scalar_type
from pjbd.pencil.operands import operand_of

pytestmark = pytest.mark.parallel

N = 40
ROWS = np.logspace(0, -10, N)[:, None]


def graded(values, phase=1):
    """Rows over ten decades, times a matrix with these values; and its right vectors in rows."""
    U, V = (la.qr(M)[0] for M in np.random.default_rng(0).standard_normal((2, N, N)))
    return phase * ROWS * (U * values @ V), V


@pytest.mark.parametrize("nulls", [0, 8])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_value_behind_an_ill_conditioned_factor_is_not_passed_over(nulls, phase):
    A, _ = graded(np.r_[np.ones(N - nulls - 1), 1e-6, np.zeros(nulls)], phase)
    with pytest.raises(pjbd.NotConverged):
        pjbd.gsvd(A, "identity", k=1, which="smallest", tol=1e-4)
    with pytest.raises(pjbd.NotConverged):
        pjbd.gsvd(np.eye(N), A, k=1, tol=1e-4)


def test_a_drawn_value_behind_such_a_factor():
    assert outcome(50280)[0] != "wrong"


def test_a_nearly_floating_chain_of_graded_springs():
    K = sp.diags([-1.0, np.r_[1 + 2.0**-14, np.full(N - 2, 2), 1], -1.0], [-1, 0, 1], (N, N))
    declined(sp.csr_matrix(K.multiply(ROWS)), "identity", "rounding", k=1, which="smallest")


@pytest.mark.parametrize(("last", "hidden"), [(0.0, False), (1e-6, True)])
def test_the_error_of_a_null_vector_is_told_from_a_value(last, hidden, comm):
    M, V = graded(np.append(np.ones(N - 1), last))
    x = V[-1] + 1e-5 * la.svd(M)[2][-2]
    with as_pair(M, M) as pair:
        operand = operand_of(pair.A, "A", dtype=scalar_type(pair.A))
        with destroying(operand, comm):
            x = x[slice(*operand.col_range)].astype(operand.dtype)
            assert operand.faint_leftover(x, np.ones(len(x))) > 1e-6
            assert rests_on_faint_rows(operand, x, np.ones(len(x))) == hidden
