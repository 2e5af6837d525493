"""Products stay right when a rank's own and remote columns become one block."""

import numpy as np
import pytest
import scipy.sparse as sp

from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.parallel.joined_blocks import PRODUCTS_BEFORE
from pjbd.parallel.operator import Operator, scalar_type

pytestmark = pytest.mark.parallel


def joins_and_stays_right(K):
    generator = np.random.default_rng(0)
    X, Y = (generator.standard_normal((PRODUCTS_BEFORE, size)) for size in K.shape[::-1])
    with as_pair(K.tocsr(), K.tocsr()) as pair:
        M = Operator(pair.A, scalar_type(pair.A))
        with destroying(M, M.comm):
            rows, columns = slice(*M.row_range), slice(*M.col_range)
            for x, y in zip(X, Y, strict=True):
                image, gradient = M.apply(x[columns]), M.apply_t(y[rows])
                np.testing.assert_allclose(image, (K @ x)[rows], atol=1e-13)
                np.testing.assert_allclose(gradient, (K.conj().T @ y)[columns], atol=1e-13)
            return M.joined is not None, M.comm.size


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
@pytest.mark.parametrize(
    ("shape", "density"), [((90, 60), 0.1), ((40, 900), 0.005), ((1, 40), 0.3), ((40, 2), 1.0)]
)
def test_scattered_entries_are_joined(shape, density, phase):
    # A rank has fewer entries than there are columns, or no row, or no column.
    joined, ranks = joins_and_stays_right(phase * sp.random(*shape, density, random_state=0))
    assert joined == (ranks > 1)


@pytest.mark.parametrize("K", [sp.diags([1.0, -1.0], [0, 1], (200, 200)), sp.csr_matrix((9, 9))])
def test_few_remote_entries_are_left_to_petsc(K):
    joined, _ = joins_and_stays_right(K)
    assert not joined
