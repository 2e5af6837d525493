"""Targets, intervals and clustered ends, against closed forms and dense LAPACK."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.gsvd_checks import assert_lists, declined, noted
from support.pairs.grids import grid_pair
from support.pairs.oracle import dense_gsvd
from support.pairs.random_pairs import diagonal_pair, pair_with_values
from support.pairs.user_pairs import incidence
from support.parts import OutOfMemory, using

import pjbd
from pjbd.inner.factors import Cholmod, DenseCholesky, DenseLdl, Mumps, PetscOwn, SuperluDist
from pjbd.partial_gsvd import memory
from pjbd.partial_gsvd.plan import finishing

pytestmark = pytest.mark.parallel

SQUARE, OBLONG = grid_pair(20, 20), grid_pair(24, 17)


def nearest(sigma, target, k):
    return sigma[np.argsort(abs(sigma - target), kind="stable")[:k]]


def between(sigma, low, high):
    return sigma[(sigma >= low) & (sigma <= high)]


@pytest.fixture(params=[DenseLdl, Mumps, SuperluDist, PetscOwn])
def factorization(request):
    """Where the build lacks the package, or it needs one rank, MINRES and the search serve."""
    with using(back_ends=(Cholmod, request.param, DenseCholesky)):
        yield


def test_a_target(factorization):
    A, L, sigma = OBLONG
    assert_lists(nearest(sigma, 0.7, 5), A, L, target=0.7)


def test_an_interval_lists_every_copy(factorization):
    A, L, sigma = SQUARE
    assert_lists(between(sigma, 0.9, 1.3), A, L, interval=(0.9, 1.3))


@pytest.mark.parametrize("place", [0, 40, -1])
def test_a_target_that_is_a_value(place):
    A, L, sigma = OBLONG
    result = assert_lists(nearest(sigma, sigma[place], 3), A, L, target=sigma[place], k=3)
    assert not noted(result, "tied")


@pytest.mark.parametrize("target", [0, 1e-9, 1e9])
def test_a_target_beyond_the_values(target):
    A, L, sigma = OBLONG
    assert_lists(nearest(sigma, min(target, 1e3), 3), A, L, target=target, k=3)


def test_a_tie_for_the_last_place_is_noted():
    result = pjbd.gsvd(*diagonal_pair(np.arange(1.0, 301)), target=100, k=2)
    assert result.sigma[0] == pytest.approx(100)
    assert abs(result.sigma[1] - 100) == pytest.approx(1)
    assert noted(result, "tied with the last")


def test_values_at_the_edges_are_listed_and_noted():
    result = assert_lists([12, 11, 10], *diagonal_pair(np.arange(1.0, 301)), interval=(10, 12))
    assert noted(result, "edge 10,") and noted(result, "edge 12,")


@pytest.mark.parametrize("interval", [(10.2, 10.8), (400, np.inf), (0, 0.5), (0, 0)])
def test_an_empty_interval(interval):
    result = pjbd.gsvd(*diagonal_pair(np.arange(1.0, 301)), interval=interval)
    assert result.status == "converged" and result.x.shape == (300, 0)
    assert noted(result, "holds no finite nonzero values")


def test_the_interval_from_zero_to_zero_holds_the_zero_values():
    result = pjbd.gsvd(*diagonal_pair(np.arange(300.0)), interval=(0, 0), include_trivial=True)
    assert list(result.sigma) == [0]


def test_all_values_above_a_bound():
    A, L, sigma = OBLONG
    result = assert_lists(sigma[sigma > 2], A, L, interval=(2, np.inf))
    assert noted(result, "infinite value")
    listed = pjbd.gsvd(A, L, interval=(2, np.inf), include_trivial=True).sigma
    np.testing.assert_allclose(listed, [np.inf, *sigma[sigma > 2]], rtol=1e-8)


@pytest.mark.parametrize("wanted", [{"interval": (1.99, 2.01)}, {"target": 2.0, "k": 100}])
def test_a_hundredfold_value(wanted):
    sigma = np.concatenate([np.linspace(0.1, 1.9, 100), np.full(100, 2.0), np.linspace(2.1, 9, 60)])
    assert_lists(np.full(100, 2.0), *diagonal_pair(sigma), **wanted)


def test_trivial_values_and_a_common_null_space_beside_the_wanted_ones():
    rng = np.random.default_rng(0)
    A, L = incidence(rng, 220, 170), incidence(rng, 220, 900, parts=3)
    truth = dense_gsvd(A, L)
    assert truth.rows is not None and truth.infinite
    low, high = np.quantile(truth.sigma, [0.4, 0.5]) * (1 + 1e-5)
    assert_lists(between(truth.sigma, low, high), A, L, interval=(low, high))
    assert_lists(nearest(truth.sigma, low, 4), A, L, target=low, k=4)


def test_small_values_keep_the_digits_that_cross_products_lose():
    sigma = np.geomspace(1, 1e-6, 60)
    A, L = pair_with_values(np.random.default_rng(0), sigma, condition=2)
    result = pjbd.gsvd(A, L, target=sigma[50] * 1.01, k=3)
    np.testing.assert_allclose(result.sigma, nearest(sigma, sigma[50] * 1.01, 3), rtol=1e-8)


def test_many_values_are_announced_and_cut_into_slices(caplog, comm):
    A, L, sigma = OBLONG
    expected = between(sigma, 0.3, 1.0)
    with caplog.at_level("INFO", "pjbd"):
        result = assert_lists(expected, A, L, interval=(0.3, 1.0))
    assert len(result.settings["shifts"]) > 1
    assert comm.bcast(f"the interval holds {len(expected)} values" in caplog.text)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-7, 3e-8])
def test_close_vectors_from_two_slices_are_made_orthogonal(gap, kind, monkeypatch):
    """Each vector is tilted towards the other slice by as much as the tolerance allows."""

    def tilted(projector, swapped, tol, listings):
        lists, (first, second) = [], listings[1:]
        for own, other in ((first, second), (second, first)):
            gains = 1e-9 * phase / np.subtract.outer(own.sigma, other.sigma)
            gains *= np.random.default_rng(len(lists)).uniform(-1, 1, gains.shape)
            tilts = np.eye(len(own)) + gains @ gains.conj().T
            back = np.linalg.inv(np.linalg.cholesky(tilts))
            x = back @ (own.x + gains @ other.x)
            u = back @ (own.c[:, None] * own.u + gains * other.c @ other.u) / own.c[:, None]
            v = back @ (own.s[:, None] * own.v + gains * other.s @ other.v) / own.s[:, None]
            lists.append(replace(own, x=x, u=u, v=v))
        return finishing.decoupled(projector, swapped, tol, lists)

    monkeypatch.setattr("pjbd.partial_gsvd.plan.execution.decoupled", tilted)
    sigma, phase = 1 + gap * np.arange(6)[::-1], 1j if kind is complex else 1
    A, L = diagonal_pair(sigma)
    assert_lists(sigma, phase * A, L, which="both", k=3)


def test_a_cluster_that_is_cut_into_many_slices():
    sigma = np.concatenate([[5.0, 3], 2 + 1e-7 * np.arange(230)[::-1], [1, 0.5]])
    A, L = pair_with_values(np.random.default_rng(0), sigma, condition=3)
    assert len(assert_lists(sigma[2:-2], A, L, interval=(1.5, 2.5)).settings["shifts"]) > 2


@pytest.mark.parametrize("count", [0, 7, 150])
@pytest.mark.parametrize("top", [False, True])
def test_an_interval_that_reaches_an_end(count, top):
    """A few values cost what the k at that end do, and many are cut into slices."""
    A, L, sigma = OBLONG
    ordered = np.append(2 * sigma[0] if top else 0, sigma[:: 1 if top else -1])
    edge = ordered[count : count + 2].mean()
    interval = (edge, np.inf) if top else (0, edge)
    result = pjbd.gsvd(A, L, interval=interval)
    np.testing.assert_allclose(result.sigma, between(sigma, *interval), rtol=1e-8)
    if count == 7 and top:
        assert result.steps <= 1.5 * pjbd.gsvd(A, L, k=7).steps and not result.settings["shifts"]
    assert count < 100 or len(result.settings["shifts"]) > 1


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_threshold_on_data_of_low_rank(dtype):
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((500, 12)) @ rng.standard_normal((12, 300))).astype(dtype)
    result = pjbd.gsvd(A, "identity", interval=(1, np.inf))
    np.testing.assert_allclose(result.sigma, np.linalg.svd(A.astype(float))[1][:12], rtol=1e-8)
    assert result.steps < 60


@pytest.mark.parametrize("shape", [(40, 40), (11, 12, 13)])
def test_the_middle_of_a_spectrum(shape):
    """There the diagonal of the shifted pair is zero, and a square has as many copies as rows."""
    parts = [np.diff(np.eye(n + 2), axis=0)[:, 1:-1] for n in shape]
    G = sp.vstack(
        [
            reduce(sp.kron, [D if i == axis else sp.eye(n) for i, n in enumerate(shape)]).tocsr()
            for axis, D in enumerate(map(sp.csr_matrix, parts))
        ]
    ).tocsr()
    sigma = np.sqrt(reduce(np.add.outer, [np.linalg.svd(D)[1] ** 2 for D in parts]).ravel())
    middle = (2 * len(shape)) ** 0.5
    result = pjbd.gsvd(G, "identity", target=middle * (1 + 1e-6), k=3)
    assert not noted(result, "takes over") and result.steps < 100
    np.testing.assert_allclose(result.sigma, nearest(sigma, middle * (1 + 1e-6), 3), rtol=1e-8)
    if len(shape) == 2:
        assert_lists(np.full(40, 2.0), G, "identity", interval=(1.9999, 2.0001))


def test_k_caps_an_interval():
    A, L, sigma = OBLONG
    expected = between(sigma, 1, 2)
    result = declined(A, L, f"holds {len(expected)} values", interval=(1, 2), k=4, flagged=False)
    np.testing.assert_allclose(result.sigma, expected[:4], rtol=1e-8)


@pytest.mark.parametrize("wanted", [{"target": 1.5, "k": 2}, {"interval": (1.5, 1.8)}])
@pytest.mark.parametrize("how", [{"precond": "jacobi"}, {"method": "rjbd"}, {}])
def test_operators_need_no_factorization(wanted, how):
    A, L, sigma = grid_pair(11, 8)
    expected = nearest(sigma, 1.5, 2) if "target" in wanted else between(sigma, 1.5, 1.8)
    assert_lists(expected, A, L, aslinearoperator, **wanted, **how)


def test_a_target_among_fewer_values_than_k():
    rng = np.random.default_rng(0)
    L = sp.diags([3.0, 2, 0.5]) @ sp.eye(2500).tocsr()[rng.permutation(2500)[:3]]
    assert_lists([0.5, 1 / 3, 2], sp.eye(2500), L, aslinearoperator, target=0.6)


def test_a_slower_method_takes_over_with_a_note():
    A, L, sigma = grid_pair(14, 12)
    with using(back_ends=(OutOfMemory, DenseCholesky)):
        result = assert_lists(nearest(sigma, 1.5, 2), A, L, target=1.5, k=2)
    assert noted(result, "has run out of memory. MINRES takes over")


@pytest.mark.parametrize(
    "wanted",
    [
        {"interval": (5e-324, 5e-324)},
        {"interval": (1e-300, 1e-200)},
        {"interval": (1e-30, 1e-20)},
        {"interval": (1e20, 1e30)},
        {"interval": (1e300, np.finfo(float).max)},
        {"interval": (1e200, np.inf)},
        {"interval": (5e-324, 1e308)},
        {"target": 5e-324, "k": 2},
        {"target": 1e17, "k": 2},
        {"target": 1e308, "k": 2},
    ],
)
@pytest.mark.parametrize("method", ["auto", "rjbd"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_extreme_selections(wanted, method):
    sigma = np.arange(20.0, 0, -1)
    if "target" in wanted:
        expected = nearest(sigma, min(wanted["target"], 100), 2)
    else:
        expected = between(sigma, *wanted["interval"])
    result = pjbd.gsvd(np.diag(sigma), "identity", **wanted, method=method)
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)
    assert not noted(result, "tied")


@pytest.mark.parametrize("swapped", [False, True])
def test_a_clustered_end_gets_a_shift(swapped):
    A, L, sigma = grid_pair(90, 67)
    expected, pair = (1 / sigma[:-6:-1], (L, A)) if swapped else (sigma[:-6:-1], (A, L))
    result = assert_lists(expected, *pair, which="largest" if swapped else "smallest")
    assert result.settings["shifts"] and result.steps < 150


def test_a_clustered_end_beside_trivial_values():
    n = 3000
    cosines = np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    A = sp.block_diag([sp.diags([1.0, 3, 1], [-1, 0, 1], (n, n)), sp.csr_matrix((1, 2))])
    L = sp.block_diag([sp.eye(n), sp.eye(2)])
    result = assert_lists(np.sort(3 + 2 * cosines)[:5], A.tocsr(), L.tocsr(), which="smallest")
    assert result.steps < 300


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": (2, 1)}, "lower edge first"),
        ({"interval": (-1, 1)}, "no negative edge"),
        ({"interval": (1, np.nan)}, "NaN"),
        ({"interval": 3}, "two numbers"),
        ({"target": -1}, "target"),
        ({"target": np.inf}, "target"),
        ({"target": np.nan}, "target"),
        ({"target": 1, "which": "largest"}, "give only one"),
        ({"target": 1, "interval": (1, 2)}, "give only one"),
        ({"method": "lanczos"}, "method"),
    ],
)
def test_bad_selections(options, message):
    with pytest.raises(pjbd.InputError, match=message):
        pjbd.gsvd(np.eye(3), np.eye(3), **options)


def test_too_many_values_for_the_memory_are_refused_with_what_would_fit(monkeypatch, comm):
    free = 4e9 / comm.size
    monkeypatch.setattr(memory, "free_bytes_per_rank", lambda comm: free)
    with pytest.raises(pjbd.InputError, match=r"k=40000 needs .* At most k=\d+ would") as caught:
        pjbd.gsvd(sp.eye(90_000), "grad:300x300", k=40_000)
    fits = int(str(caught.value).split("most k=")[1].split()[0])
    assert 8 * 90_000 * 3 * fits < 4e9 and fits > 100

    monkeypatch.setattr(memory, "free_bytes_per_rank", lambda comm: 1e5)
    with pytest.raises(pjbd.InputError, match="the interval's 5001 values need"):
        pjbd.gsvd(*diagonal_pair(np.arange(1.0, 6001)), interval=(99.5, 5100.5))
