"""Sums over the ranks' rows, against SciPy's on the whole matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.convert import as_pair
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import scalar_type
from pjbd.pencil.rank_sums import column_sums, summed_cross_product

pytestmark = pytest.mark.parallel


def star(n):
    """Three hubs, each joined to a third of the other vertices."""
    edges = np.arange(n - 1)
    ends = np.tile(edges, 2), np.r_[edges + 1, edges % 3 * (n // 3)]
    return sp.csr_matrix((np.repeat([1.0, -2.0], n - 1), ends), (n - 1, n))


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
@pytest.mark.parametrize("shape", [(60, 20), (1, 30), (9, 200), (40, 2), "star"])
def test_the_sums_are_those_of_the_whole_matrix(shape, phase):
    M = star(90) if shape == "star" else sp.random(*shape, 0.06 + 1 / shape[1], "csr", None, 0)
    M = (M @ sp.diags(phase ** np.arange(M.shape[1]))).tocsr()
    with as_pair(M, M) as pair:
        layout = Layout(pair.A, scalar_type(pair.A))
        rows = local_rows(pair.A, layout.dtype)
        product = summed_cross_product(rows, layout)
        found = gather_rows(layout.comm, local_rows(product, layout.dtype).toarray())
        sums = gather_rows(layout.comm, column_sums(abs(rows), layout))
        product.destroy()
    np.testing.assert_allclose(found, (M.conj().T @ M).toarray(), atol=1e-13)
    np.testing.assert_allclose(sums, abs(M.toarray()).sum(axis=0), atol=1e-13)
