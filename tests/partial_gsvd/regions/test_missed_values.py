"""Values that are easily missed: copies, near copies, and huge ones among the infinite."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.pairs.grids import grid_pair
from support.pairs.oracle import vector_defects
from support.pairs.random_pairs import pair_with_values

import pjbd

pytestmark = pytest.mark.parallel
ends = pytest.mark.parametrize("which", ["largest", "smallest"])


@pytest.mark.parametrize("seed", [*range(20), 405, 811, 1535])
def test_repeated_values_decades_apart(seed):
    rng = np.random.default_rng(seed)
    infinite, decades = int(rng.choice([0, 1, 1, 6, 20])), rng.uniform(2, 6)
    levels = 10 ** (decades * rng.uniform(-1, 1, rng.integers(2, 6)))
    sigma = np.repeat(levels, rng.integers(1, 5, len(levels)))
    count = len(sigma)
    sigma = np.append(sigma, levels.min() * rng.uniform(0.1, 1, rng.choice([0, 10, 80])))
    A, L = pair_with_values(rng, sigma, infinite, condition=3)
    k, tol = int(rng.integers(2, count + 1)), float(rng.choice([1e-2, 1e-4, 1e-6]))
    np.testing.assert_allclose(pjbd.gsvd(A, L, k=k, tol=tol).sigma, np.sort(sigma)[::-1][:k], tol)


@ends
def test_a_loose_tolerance_does_not_shorten_the_list(which):
    sigma = np.repeat([1.4e5, 2e2, 2.0, 1e-3], 2)
    A, L = pair_with_values(np.random.default_rng(0), sigma, 40, 40, (50, 50), 3)
    result = pjbd.gsvd(A, L, k=14, tol=0.1, which=which)
    np.testing.assert_allclose(np.sort(result.sigma), sigma[::-1], rtol=0.1)


@pytest.mark.parametrize("distance", [0, 1e-12, 3e-9, 3e-8, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_a_near_copy_of_the_last_value_is_not_missed(distance, seed):
    sigma = np.concatenate([[9, 8, 7 * (1 + distance), 7], np.linspace(6, 1, 296)])
    result = pjbd.gsvd(sp.diags(sigma), sp.eye(300), k=3, seed=seed)
    assert np.all(abs(result.sigma / sigma[:3] - 1) <= result.error_estimate)


@pytest.mark.parametrize("k", [2, 3, 5])
@pytest.mark.parametrize("copies", [3, 4])
def test_copies_at_a_clustered_end_are_not_missed_under_its_shift(copies, k):
    *pair, values = grid_pair(70, 53)
    A, L = (sp.block_diag([M] * copies, "csr") for M in pair)
    result = pjbd.gsvd(A, L, k=k, which="smallest")
    assert result.settings["shifts"]
    np.testing.assert_allclose(result.sigma, np.repeat(values[::-1], copies)[:k], rtol=1e-8)


@pytest.mark.parametrize("huge", [1e4, 1e7, 1e10])
@pytest.mark.parametrize("infinite", [1, 30])
def test_a_huge_value_is_not_taken_for_infinite(huge, infinite):
    sigma = np.append(huge, np.linspace(2, 1, 59))
    A, L = pair_with_values(np.random.default_rng(2), sigma, infinite, condition=2)
    result = pjbd.gsvd(A, L, k=3, tol=1e-4)
    assert np.all(abs(result.sigma / sigma[:3] - 1) <= result.error_estimate)


@pytest.mark.parametrize("seed", [5, 10, 21, 22])
def test_a_huge_value_is_followed_until_it_no_longer_looks_infinite(seed):
    sigma = np.append(1e10, np.linspace(2, 1, 59))
    A, L = pair_with_values(np.random.default_rng(seed), sigma, 30, condition=2)
    np.testing.assert_allclose(pjbd.gsvd(A, L, k=3, tol=1e-4).sigma, sigma[:3], rtol=1e-4)


@pytest.mark.parametrize("weight", [1e6, 1e8, 1e10])
@pytest.mark.parametrize("listed", [False, True])
def test_a_heavy_row_of_a_does_not_make_l_look_singular(weight, listed):
    Y = (4 * sp.eye(40) + sp.eye(40, k=1) - sp.eye(40, k=-2)).tocsr()
    a = np.append(np.arange(1.0, 39), [weight, 40])
    result = pjbd.gsvd(sp.diags(a) @ Y, Y[:-1], k=2, tol=1e-4, include_trivial=listed)
    np.testing.assert_allclose(
        result.sigma, [np.inf, weight] if listed else [weight, 38], rtol=1e-4
    )


@pytest.mark.parametrize(
    "A",
    [
        np.exp(-(((np.linspace(0.45, 0.55, 30)[:, None] - np.linspace(0, 1, 200)) / 0.03) ** 2)),
        np.random.default_rng(0).standard_normal((40, 40)) * np.where(np.arange(40) < 4, 1, 1e-17),
        np.diag(np.logspace(0, -40, 100)),
    ],
    ids=["window", "noise", "graded"],
)
def test_vanishing_columns_do_not_mislead_the_scale(A):
    np.testing.assert_allclose(pjbd.gsvd(A, "identity", k=3).sigma, la.svdvals(A)[:3], rtol=1e-8)


@pytest.mark.parametrize("outlier", [1e12, 1e16])
def test_an_exact_outlier_is_found_beside_zero_columns(outlier):
    sigma = np.append(outlier, np.linspace(2, 1, 99))
    result = pjbd.gsvd(sp.diags(np.append(sigma, np.ones(30))), sp.eye(100, 130), k=2)
    np.testing.assert_allclose(result.sigma, sigma[:2], rtol=1e-8)


def test_the_estimate_covers_long_sums_of_equal_terms():
    result = pjbd.gsvd(sp.csr_matrix(np.full((1, 100_000), 0.1)), "identity", k=1)
    assert abs(result.sigma[0] / (0.1 * 100_000**0.5) - 1) <= result.error_estimate[0]
    result = pjbd.gsvd(sp.csr_matrix(np.full((250_000, 1), 0.1)), "identity", k=1)
    assert abs(result.sigma[0] / 50 - 1) <= result.error_estimate[0]


@ends
def test_a_whole_large_null_space_is_listed(which):
    A = np.random.default_rng(1).standard_normal((3, 30))
    result = pjbd.gsvd(A, "identity", k=30, which=which, include_trivial=True)
    expected = np.append(la.svdvals(A), np.zeros(27))[:: 1 if which == "largest" else -1]
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)
    assert max(vector_defects(A, np.eye(30), result).values()) < 1e-8


@ends
def test_trivial_values_are_listed_on_request(which):
    A, L = pair_with_values(np.random.default_rng(4), np.array([3.0, 2.0, 0.5]), 6, 2, (2, 2))
    expected = np.array([np.inf] * 6 + [3, 2, 0.5, 0, 0])[:: 1 if which == "largest" else -1]
    for k in (1, 7, 11):
        result = pjbd.gsvd(A, L, k=k, which=which, include_trivial=True)
        np.testing.assert_allclose(result.sigma, expected[:k], rtol=1e-8)
        assert max(vector_defects(A, L, result).values()) < 1e-8
        assert np.array_equal(result.u_defined, expected[:k] > 0)
        assert np.array_equal(result.v_defined, expected[:k] < np.inf)
        assert abs(L @ result.x - result.s * result.v).max() < 1e-12
        assert abs(A @ result.x - result.c * result.u).max() < 1e-12


@ends
def test_trivial_values_of_a_pair_that_has_no_others(which):
    result = pjbd.gsvd(sp.eye(3, 80), sp.eye(77, 80, 3), which=which, include_trivial=True)
    assert list(result.sigma) == ([np.inf] * 3 + [0] * 2 if which == "largest" else [0] * 5)


@pytest.mark.parametrize("in_l", [0.0, 1.0])
@pytest.mark.parametrize("weight", [1e12, 1e20])
def test_one_huge_column_does_not_hide_the_other_values(weight, in_l):
    A, L = np.diag([weight, *range(29, 0, -1)]), np.diag([in_l] + [1.0] * 29)
    expected = [weight] * int(in_l) + list(range(29, 0, -1))
    np.testing.assert_allclose(pjbd.gsvd(A, L, k=30).sigma, expected, rtol=1e-8)


def test_the_search_sees_a_direction_that_lsqr_meets_last():
    """With this seed, its random vector has a weight below 1e-2 there."""
    sigma = np.r_[3.0, 2, np.linspace(0.5, 1, 38)]
    lengths = np.r_[1e-5, np.ones(39)] / np.hypot(1, sigma)
    pair = sp.diags(sigma * lengths), sp.diags(lengths)
    result = pjbd.gsvd(*pair, k=1, precond="none", seed=296, start=np.eye(40)[:, 1])
    assert result.sigma[0] == pytest.approx(3, rel=1e-8)
