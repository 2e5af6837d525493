"""The correction of a vector in twice the precision, and what becomes of it afterwards."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.linalg as la
from support.pairs.exact_pairs import draw_varied, exact_values, outcome

from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.partial_gsvd.certify.found import Found
from pjbd.partial_gsvd.certify.refinement import refined
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel

N = 8


@contextmanager
def nearly_singular_pair(comm, error):
    """Its projector, its values, and their vectors with such a share of the others in them."""
    rng = np.random.default_rng(0)
    U, V, W, Z = (la.qr(M)[0] for M in rng.standard_normal((4, N, N)))
    X = W * np.logspace(0, -9, N) @ Z
    A, L = U * np.linspace(4, 0.5, N) @ X, V @ X
    vectors = la.solve(X, np.eye(N) + error * rng.standard_normal((N, N))).T
    with as_pair(A, L) as pair:
        projector = Projector(Pencil(pair.A, pair.L, costly="A"), "cholesky")
        with destroying(projector, comm):
            start_projector(projector, 2.0, fixed=True)
            own = slice(*projector.pencil.A.col_range)
            yield projector, exact_values(A, L), vectors[:, own].astype(projector.pencil.dtype)


def test_a_rough_vector_is_corrected_and_not_cancelled(comm):
    with nearly_singular_pair(comm, 3e-3) as (projector, values, vectors):
        for sigma, x in zip(values, vectors, strict=True):
            better = refined(projector, x, 1e-12)
            assert abs(better.a / better.el / sigma - 1) < better.error + 1e-15 < 1e-11
            assert better.el == pytest.approx(1, abs=0.1)


def test_a_costly_product_follows_its_corrected_vector(comm):
    with nearly_singular_pair(comm, 3e-3) as (projector, values, vectors):
        found = Found(projector, 1e-8, lambda sigma: np.argsort(-sigma), interior=False)
        found.add(vectors[:1])
        found.certify()
        assert found.measures().error[0] < 1e-8
        found.add(vectors[-1:])
        assert found.sigma[0] == pytest.approx(values[0], rel=1e-6)


def test_a_vector_that_is_too_rough_does_not_turn_into_another(comm):
    with nearly_singular_pair(comm, 0) as (projector, _, vectors):
        assert refined(projector, vectors[1] + vectors[3] / 2, 1e-12).error > 1e-3
    assert outcome(12817, draw_varied)[0] != "wrong"


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(3612, id="a rough vector in an interval"),
        pytest.param(4077, id="a rough vector at a target"),
        pytest.param(4409, id="a step of which rounding leaves a negative squared norm"),
    ],
)
def test_drawn_selections(seed):
    assert outcome(seed, draw_varied)[0].startswith("right")
