"""Products stay right when the matrix changes its format."""

import numpy as np
import pytest
import scipy.sparse as sp

from pjbd.parallel.convert import as_pair
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import scalar_type
from pjbd.pencil.repeated_product import PRODUCTS_BEFORE, RepeatedProduct


@pytest.mark.parallel
@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
@pytest.mark.parametrize(("n", "density"), [(2, 1.0), (45, 0.0), (45, 0.02), (70, 0.3)])
def test_products_agree_before_and_after(n, density, phase):
    # With two columns, a third rank has none; with no density, no entry is remote.
    K = (phase * sp.random(n, n, density, random_state=0) + sp.diags(np.arange(n) % 3.0)).tocsr()
    X = np.random.default_rng(0).standard_normal((PRODUCTS_BEFORE, n))
    with as_pair(K, K) as pair:
        layout = Layout(pair.A, scalar_type(pair.A))
        product, own = RepeatedProduct(pair.A, layout.dtype), slice(*layout.col_range)
        images = [product(X[:, own].astype(layout.dtype)) for _ in range(2)]
        product.destroy()
    for image in images:
        np.testing.assert_allclose(image, (K @ X.T).T[:, own], atol=1e-13)
