"""A badly scaled pair starts at a γ from which the faster forms reach its end."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.gsvd_checks import assert_lists
from support.pairs.grids import grid_pair
from support.parts import using

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("which", "precond"), [("largest", "auto"), ("smallest", "jacobi")])
def test_a_stiff_inclusion_needs_no_recurrence(which, precond):
    mass, gradient, _ = grid_pair(24, 20)
    inside = abs(gradient) @ np.linspace(0, 1, mass.shape[1]) < 0.2
    stiffness = (sp.diags(np.where(inside, 1e3, 1)) @ gradient).tocsr()
    values = la.svdvals(la.solve(mass.T.toarray(), stiffness.T.toarray()))[:3]
    case = (values, stiffness, mass) if which == "largest" else (1 / values, mass, stiffness)
    with using(back_ends=()):  # With no factor, γ may not overshoot.
        result = assert_lists(*case, k=3, which=which, precond=precond)
    assert "rjbd" not in result.settings["method"]
    assert len(result.settings["scales"]) == 1
