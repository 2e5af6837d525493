"""The residual form's small problem, which is updated and never formed anew."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from pjbd.inner.projector import Projector
from pjbd.jbd.basis import Basis
from pjbd.jbd.forms.form import Materials
from pjbd.jbd.forms.residual import Residual
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.convert import as_pair
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("precond", ["jacobi", "cholesky"])
@pytest.mark.parametrize("width", [1, 3])
def test_ritz_values_stay_those_of_their_vectors(precond, width):
    # Past convergence, an exact factor gives new vectors that lie mostly in the basis.
    n, gamma, room, steps_a_value = 300, 32.0, 30, 60
    A, L = sp.diags(np.linspace(1, 2, n)), sp.diags([1.0, -1.0], [0, 1], (n, n))
    with as_pair(A, L) as pair:
        projector = Projector(Pencil(pair.A, pair.L), precond)
        projector.set_scale(gamma)
        form = Residual(
            Materials(
                projector, projector.pencil.adopt(Basis(projector.pencil.A)), seed=0, exact=True
            )
        )
        start = projector.random_vector(0, 1)[None]
        form.start(start[:0], start, room)
        drift = 0.0
        for step in range(5 * steps_a_value):
            form.expand(0.0, [step // steps_a_value + i for i in range(width)])
            if form.size >= room:
                X = gather_rows(projector.comm, form.vectors(np.arange(form.size)).T)
                c = form.ritz(np.empty(0)).c
                drift = max(drift, abs(la.norm(A @ X, axis=0) ** 2 - c**2).max())
                form.restart(np.arange(room // 2))
        projector.destroy()
    assert 0 < drift < 1e-13
