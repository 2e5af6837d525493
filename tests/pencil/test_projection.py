"""A projection from a poor basis is right, or says that it may not be."""

import numpy as np
import pytest
import scipy.linalg as la

from pjbd.parallel.agree import gather_rows
from pjbd.pencil.projection import Projection

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_nearly_parallel_basis_is_mended_or_called_doubtful(comm, phase, noise):
    rng, own = np.random.default_rng(0), np.array_split(np.arange(30), comm.size)[comm.rank]

    def random(*shape):
        return rng.standard_normal(shape) + phase * rng.standard_normal(shape)

    space, Y = la.orth(random(30, 3)).T, random(2, 30)
    exact = space.conj().T @ space
    basis = space[0] + 1e-9 * space + 1e-12 * random(3, 30)

    def mend(Z):
        Z[:] = (gather_rows(comm, Z.T).T @ exact + noise * random(len(Z), 30))[:, own]

    projection = Projection(comm, basis[:, own], mend)
    error = abs(gather_rows(comm, projection.remove(Y[:, own]).T).T - (Y - Y @ exact)).max()
    assert projection.doubtful == bool(noise) and error < 1e-12 + 100 * noise
