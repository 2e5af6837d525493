"""Lists that cross gaps of many decades, or lie next to the rounding in a smooth kernel."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from support.pairs.grouped_pairs import draw_grouped
from support.pairs.large_pairs import DECLINED, RIGHT, outcome_of

import pjbd

pytestmark = pytest.mark.parallel


def test_values_far_below_a_clustered_end_are_not_cleared_from_its_shift():
    cluster, below = 1 - 1e-4 * np.arange(14) ** 2 / 14, [5e-5, 5e-5, 4e-5]
    sigma = np.concatenate([cluster, below, np.linspace(2e-5, 1e-6, 1483)])
    X = sp.diags([0.5, 2, 0.25], [-1, 0, 2], (1500, 1500))
    result = pjbd.gsvd(sp.diags(sigma) @ X, X, interval=(3e-5, np.inf))
    np.testing.assert_allclose(result.sigma, sigma[:17], rtol=1e-8)
    assert result.settings["shifts"]


GROUPS = {
    "edge among dense values": (5002, 1500),
    "small cosines": (5076, 1500),
    "locked values": (5228, 1500),
    "a second cluster": (300435, 700),
    "a group that looks infinite": (300469, 700),
    "checks that fail in two groups": (300172, 500),
    "values closer than the tolerance": (310296, 500),
    "a null vector whose least entries faint rows need": (340014, 500),
    "a balance that differs for the swapped pair": (310334, 1200),
    "null vectors of L that blur values far below gamma": (9300435, 1500),
    "a cluster far below the values at which a shift has failed": (9300242, 1500),
    "a cluster after a breakdown that no shift had a part in": (9200023, 3000),
    "converged values that the shift would not pass": (10000229, 350),
}


@pytest.mark.parametrize("name", GROUPS)
def test_groups_of_values_in_a_moderate_number_of_steps(name):
    seed, steps = GROUPS[name]
    problem = draw_grouped(seed)
    problem.options["max_steps"] = steps
    assert outcome_of(problem, 120)[:2] == (RIGHT, "")


@pytest.mark.parametrize("seed", [9500757, 9501279])
def test_values_that_the_rounding_on_a_null_space_hides_are_not_dropped(seed):
    """By themselves they are far above what counts as zero in the given cross product."""
    assert outcome_of(draw_grouped(seed), 120, gram=True)[0] in (RIGHT, DECLINED)


def smooth_kernel(n=160):
    """Its singular values fall steadily into rounding, where most of them lie."""
    t = np.linspace(0, 1, n)
    offsets = np.subtract.outer(t, t + 0.01) / 0.12
    A = np.exp(-(offsets**2)) * (abs(offsets) < 5)
    return A, np.linalg.svd(A, compute_uv=False)


def test_a_threshold_far_down_is_reached_from_the_largest_values():
    A, sigma = smooth_kernel()
    result = pjbd.gsvd(A, "identity", interval=(1e-6, np.inf), max_steps=500)
    np.testing.assert_allclose(result.sigma, sigma[sigma > 1e-6], rtol=1e-7)


def test_an_interval_that_runs_into_rounding_is_advised_one_that_works():
    A, sigma = smooth_kernel()
    with pytest.raises(pjbd.NotConverged, match="below rounding") as caught:
        pjbd.gsvd(A, "identity", interval=(0, 1e-2), max_steps=1500)
    low, high = map(float, re.search(r"interval=\((\S+), (\S+)\)", str(caught.value)).groups())
    result = pjbd.gsvd(A, "identity", interval=(low, high))
    assert low < 1e-5 and high == 1e-2
    np.testing.assert_allclose(result.sigma, sigma[(sigma > low) & (sigma < high)], rtol=1e-6)
