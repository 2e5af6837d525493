"""Counts by inertia are given out only where they are sure, on every back end."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from support.pairs.grids import grid_pair
from support.pairs.oracle import dense_gsvd
from support.parts import SPARSE, OutOfMemory

from pjbd.inner.factors import BACK_ENDS, DenseLdl, DenseQr
from pjbd.inner.projector import Projector
from pjbd.inner.shifted import Shifted
from pjbd.inner.startup import start_projector
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Stop
from pjbd.parallel.convert import as_pair
from pjbd.parallel.environment.cholmod import has_cholmod
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel


@contextmanager
def shifted_pair(A, L, *back_ends):
    with as_pair(A, L) as pair:
        projector = Projector(Pencil(pair.A, pair.L), back_ends=back_ends or BACK_ENDS)
        with destroying(projector, projector.comm):
            start_projector(projector, 1.0, fixed=True)
            yield projector.pencil.adopt(Shifted(projector))


def with_dependent_columns(sigma, extra, kind):
    rng, n = np.random.default_rng(3), len(sigma)
    X = rng.random((n, n)) + n**0.5 * np.eye(n)
    X = np.hstack([X, X @ rng.standard_normal((n, extra)) / n**0.5])
    X = X * (np.exp(1j * rng.uniform(0, 6, n + extra)) if kind is complex else 1)
    return sp.csr_matrix(sigma[:, None] * X), sp.csr_matrix(X)


@pytest.mark.parametrize("kind", [float, complex])
def test_a_common_null_space_does_not_change_a_count(kind):
    sigma, counted = np.geomspace(1e-2, 1e2, 40), []
    shifts = np.sqrt(sigma[1:] * sigma[:-1])[::6]
    for back_end in BACK_ENDS:
        with shifted_pair(*with_dependent_columns(sigma, 9, kind), back_end, DenseQr) as shifted:
            if shifted.factorable:
                counts = [shifted.count_above(shift) for shift in shifts]
                assert counts == [(sigma > shift).sum() for shift in shifts], back_end.name
                counted.append(back_end)
    assert DenseLdl in counted


@pytest.mark.parametrize("condition", [1e5, 1e8, 1e9])
def test_no_count_is_given_where_the_cross_products_have_lost_it(condition):
    rng, sigma = np.random.default_rng(0), np.linspace(1, 2, 30)
    Q = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    X = np.geomspace(1, 1 / condition, 30)[rng.permutation(30), None] * Q
    shifts, given = (sigma[1:] + sigma[:-1])[::4] / 2, []
    for back_end in BACK_ENDS:
        pair = sp.csr_matrix(sigma[:, None] * X), sp.csr_matrix(X)
        with shifted_pair(*pair, back_end, DenseQr) as shifted:
            for shift in shifts if shifted.factorable else ():
                given.append(count := shifted.count_above(shift))
                assert count in (None, (sigma > shift).sum()), back_end.name
    assert given and (None in given) == (condition > 1e6)


def test_a_back_end_that_counts_another_matrix_is_found_out():
    class OffByOne(DenseLdl):
        def factorize(self, matrix):
            matrix.diagonal[:] += 2e-9
            try:
                return super().factorize(matrix)
            finally:
                matrix.diagonal[:] -= 2e-9

    sigma = np.array([0.5, 1 + 5e-10, 2, 3])
    with shifted_pair(np.diag(sigma), np.eye(4), OffByOne, DenseQr) as shifted:
        assert shifted.count_above(1.0) is None and shifted.estimate == 2
        assert shifted.count_above(1.5) == 2


def test_a_shift_still_works_after_one_that_was_not_definite(capfd):
    A, L, sigma = grid_pair(24, 17)
    with shifted_pair(L, A) as shifted:
        assert shifted.move(0.9 / sigma[-1], definite=True) != 0
        assert shifted.move(1.1 / sigma[-1], definite=True) == 0
    assert not capfd.readouterr().err


def test_minres_takes_over_with_the_cause():
    A, L, _ = grid_pair(14, 12)
    with shifted_pair(A, L, OutOfMemory, DenseQr) as shifted:
        assert shifted.move(1.5) is None
        shifted.solve(shifted.projector.random_vector(0, 0)[None], 1e-6, exact=True)
        assert "has run out of memory. MINRES takes over" in shifted.projector.control.warnings[-1]
        with pytest.raises(Stop, match="no factorization here.*MINRES"):
            shifted.solve(shifted.projector.random_vector(0, 0)[None], 0.0, exact=True)


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_dense_rows_count_without_filling_the_factor(phase):
    rng, n = np.random.default_rng(0), 170
    A = sp.vstack([sp.diags(np.linspace(1, 3, n)), phase * rng.standard_normal((2, n)) / 5])
    L = sp.vstack([sp.diags([1.0, 0.3 * phase], [0, 1], (n, n)), rng.standard_normal((3, n)) / 5])
    # Only the dense rows see the first column.
    A, L = (
        sp.vstack([M.tocsr()[1:n, :].multiply(np.arange(n) > 0), M.tocsr()[n:]]) for M in (A, L)
    )
    sigma = dense_gsvd(A, L).sigma
    with shifted_pair(A.tocsr(), L.tocsr(), *SPARSE) as shifted:
        for above in (1, 2, 3, 80, 167, 169):
            assert shifted.count_above(sigma[above - 1 : above + 1].mean()) == above


@pytest.mark.skipif(not has_cholmod(), reason="CHOLMOD finds the ordering")
@pytest.mark.parametrize(("shape", "dearer"), [((120, 90), False), ((40, 36, 30), True)])
def test_the_cost_of_a_shift_in_a_solid_mesh_is_checked_once(shape, dearer):
    with shifted_pair(*grid_pair(*shape)[:2]) as shifted:
        before = shifted.cost_in_steps(20)
        assert [shifted.proves_dearer(), shifted.proves_dearer()] == [dearer, False]
        assert (shifted.cost_in_steps(20) > 1.5 * before) == dearer
