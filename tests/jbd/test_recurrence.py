"""Restart and breakdown. test_process.py has the relations."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.pairs.random_pairs import pair_with_values

from pjbd.inner.projector import Projector
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.convert import as_pair
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel
A, L = pair_with_values(np.random.default_rng(0), np.linspace(0.1, 3, 70))


@contextmanager
def started(A, L):
    with as_pair(A, L) as pair:
        projector = Projector(Pencil(pair.A, pair.L), "cholesky")
        projector.set_scale(1.0)
        process = Recurrence(projector)
        process.start(projector.random_vector(0, 1))
        yield process
        projector.destroy()


def defects(process, A, L):
    """How far Z is from orthonormal, and from spanning a Krylov space with matrix BᵀB."""
    Z, B = gather_rows(process.comm, process.Z.T), process.B
    gram = A.T @ A + L.T @ L
    krylov = la.solve(gram, A.T @ A @ Z[:, :-1]) - Z[:, :-1] @ B.T @ B
    krylov[:, -1] -= process.alpha[-1] * process.beta[-1] * Z[:, -1]
    return abs(Z.T @ gram @ Z - np.eye(len(B) + 1)).max(), abs(krylov).max()


def test_restarts_keep_the_relations():
    with started(A, L) as process:
        for _ in range(30):
            while process.steps < 12:
                process.step(1e-13)
            assert max(defects(process, A, L)) < 1e-11
            left, c, right = la.svd(process.B)
            process.restart(left.T[:5], c[:5], right[:5])
    np.testing.assert_allclose(c[0], 3 / np.sqrt(10), rtol=1e-12)


def test_a_breakdown_goes_on_from_a_fresh_vector_until_the_space_is_full():
    sigma = np.repeat([2.0, 1.0], 4)
    with started(sp.diags(sigma), sp.eye(8)) as process:
        while not process.exhausted:
            process.step(1e-13)
    np.testing.assert_allclose(la.svdvals(process.B), sigma / np.hypot(1, sigma), rtol=1e-12)
