"""What a loose inner tolerance costs each form."""

import numpy as np
import pytest
import scipy.sparse as sp

from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.jbd.basis import Basis
from pjbd.jbd.forms import Bidiagonal, Residual
from pjbd.jbd.forms.form import Materials
from pjbd.parallel.convert import as_pair
from pjbd.partial_gsvd.cosines import cosine
from pjbd.pencil.pencil import Pencil

# The steps are far fewer than the columns, so that no basis fills the space.
N, STEPS = 400, 120
GAMMA, LARGEST = 2.0, 3.0


def error_of_first_cosine(kind, tau):
    L = sp.diags([1.0, -0.8], [0, 1], shape=(N, N))
    A = sp.diags(np.append(np.linspace(0.5, 1, N - 1), LARGEST)) @ L
    with as_pair(A, L) as pair:
        projector = Projector(Pencil(pair.A, pair.L), "none")
        start_projector(projector, GAMMA, fixed=True)
        form = kind(
            Materials(projector, projector.pencil.adopt(Basis(projector.pencil.A)), tau=tau)
        )
        start = projector.random_vector(0, 1)[None]
        form.start(start[:0], start, STEPS + 1)
        for _ in range(STEPS):
            form.expand(0.0, [0])
        first = form.ritz(np.empty(0)).c[0]
        projector.destroy()
    return abs(first - cosine(LARGEST, GAMMA))


@pytest.mark.parametrize("tau", [1e-2, 1e-3])
def test_tau_limits_the_recurrence_and_not_the_residual_form(tau):
    assert error_of_first_cosine(Residual, tau) < 1e-13
    assert error_of_first_cosine(Bidiagonal, tau) > 1e-8
