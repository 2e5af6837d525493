"""Both ends at once, above all where they meet."""

import numpy as np
import pytest
from support.gsvd_checks import assert_lists
from support.pairs.random_pairs import Case, diagonal_pair, method_of, pair_with_values, run_case
from support.pairs.user_pairs import case_of

import pjbd

pytestmark = pytest.mark.parallel

# All within two tolerances, so that values from the top are near the bottom, but not near enough.
NARROW = 1 + 1.9e-8 * np.linspace(1, 0, 30)


def ends(sigma, k):
    places = np.arange(len(sigma))
    return sigma[np.union1d(places[:k], places[::-1][:k])]


@pytest.mark.parametrize(("n", "k"), [(300, 3), (7, 3), (6, 3), (5, 3)])
def test_no_value_is_listed_twice(n, k):
    sigma = np.arange(float(n), 0, -1)
    assert_lists(ends(sigma, k), *diagonal_pair(sigma), which="both", k=k)


@pytest.mark.parametrize(
    "sigma",
    [NARROW, np.r_[3, NARROW, 0.5], NARROW[::5], np.ones(500), np.r_[2, np.ones(40), 0.5]],
    ids=["narrow", "outliers", "few", "copies", "copies and outliers"],
)
def test_ends_that_meet_keep_their_estimates(sigma):
    assert_lists(ends(sigma, 3), *diagonal_pair(sigma), which="both", k=3)


@pytest.mark.parametrize("seed", range(12))
def test_random_clusters_as_wide_as_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    tol, k = float(rng.choice([1e-4, 1e-8])), int(rng.integers(1, 4))
    sigma = 1 + tol * rng.uniform(0.5, 3) * rng.random(rng.choice([2 * k, 2 * k + 1, 20]))
    A, L = pair_with_values(rng, sigma, *rng.choice([0, 2], 2))
    case = Case(A, L, {"k": k, "which": "both", "tol": tol}, False, "")
    assert run_case(case) == ("right", "")


def test_a_complex_cluster_beside_trivial_values():
    with method_of("fast") as method:
        assert run_case(case_of("complex", 513527), method=method) == ("right", "")


@pytest.mark.parametrize(("infinite", "zero"), [(9, 0), (0, 9), (9, 1)])
def test_ends_that_meet_among_trivial_values(infinite, zero):
    A, L = pair_with_values(np.random.default_rng(0), np.array([2.0]), infinite, zero)
    result = pjbd.gsvd(A, L, which="both", k=3, include_trivial=True)
    np.testing.assert_allclose(result.sigma, ends(np.r_[[np.inf] * infinite, 2, [0] * zero], 3))
    assert result.error_estimate.max() <= 1e-8


def test_a_stop_at_any_stage_lists_nothing_twice_and_is_resumed(shared_tmp):
    pair, options = diagonal_pair(NARROW), {"which": "both", "k": 3}
    steps = pjbd.gsvd(*pair, **options).steps
    options |= {"out": shared_tmp, "resume": True}
    for limit in np.linspace(1, steps - 2, 12).astype(int).tolist():
        with pytest.raises(pjbd.NotConverged, match="limit") as caught:
            pjbd.gsvd(*pair, **options, max_steps=limit)
        result = caught.value.result
        assert len(result.sigma) <= 6
        u = result.u[:, result.converged]
        np.testing.assert_allclose(u.T @ u, np.eye(u.shape[1]), atol=1e-8)
    assert assert_lists(ends(NARROW, 3), *pair, **options).steps <= 1.3 * steps
