"""Every kind of operand gives the same answers about the same matrix."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from pjbd.inner.prediction.costs import product_work
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.scalars import hermitian
from pjbd.pencil.operands import KINDS, Dense, Gram, MatrixFree, Sparse, operand_of
from pjbd.pencil.operands.gram import mark_gram

pytestmark = pytest.mark.parallel

GIVEN_AS = {
    Dense: np.array,
    Sparse: sp.csr_matrix,
    MatrixFree: aslinearoperator,
    Gram: lambda M: M.conj().T @ M,
}


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
@pytest.mark.parametrize("kind", KINDS)
def test_an_operand_describes_its_matrix(kind, phase, comm):
    M = np.triu(np.random.default_rng(0).standard_normal((12, 9))) * phase ** np.arange(9)
    M[:, 4] = 0
    with as_pair(GIVEN_AS[kind](M), M) as pair:
        mark_gram(pair.A, kind is Gram)
        operand = operand_of(pair.A, "A", dtype=scalar_type(pair.A))
        with destroying(operand, comm):
            operand.finish_survey()
            assert type(operand) is kind and operand.rank_bound == 8 and product_work(operand) > 0
            norms, gram = gather_rows(comm, operand.column_norms), M.conj().T @ M
            np.testing.assert_allclose(
                norms, la.norm(M, axis=0), 1e-12 if operand.explicit else 0.6
            )
            assert 0.9 < operand.norm / la.norm(M, 2) < 1 + 1e-12
            np.testing.assert_allclose(hermitian(operand.dense_gram), gram, atol=1e-12)
            R = comm.bcast(operand.triangle)
            np.testing.assert_allclose(R.conj().T @ R, gram, atol=1e-12)
            assert operand.vanishes_on((np.arange(*operand.col_range) == 4) * 1.0)
            assert not operand.vanishes_on(ones := np.ones(operand.local_cols))
            assert operand.length(operand.apply(ones)) == pytest.approx(la.norm(M.sum(axis=1)))
            if operand.explicit and operand.has_rows:
                sums = gather_rows(comm, operand.apply_absolute(ones))
                np.testing.assert_allclose(sums, abs(M).sum(axis=1))
