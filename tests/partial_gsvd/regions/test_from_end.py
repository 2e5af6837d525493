"""Where a factorization is dear, a target or an interval is first tried from the nearer end."""

import numpy as np
import pytest
from support.gsvd_checks import assert_lists, cut_short
from support.pairs.grids import grid_pair
from support.parts import SPARSE, using

import pjbd
from pjbd.inner.factors import DenseLdl
from pjbd.inner.prediction.costs import Cost
from pjbd.partial_gsvd.regions.from_end import expected_count

pytestmark = pytest.mark.parallel

A, L, VALUES = grid_pair(24, 17)


class DearLdl(DenseLdl):
    @classmethod
    def applies(cls, need):
        return not need.definite and super().applies(need)

    @classmethod
    def cost(cls, need, costs):
        return Cost(25 * 100 * costs.normal(), 0.0)  # Three of them cost as much as 75 values.


def only_definite(back_end):
    applies = classmethod(lambda cls, need: need.definite and back_end.applies(need))
    return type(back_end.__name__, (back_end,), {"applies": applies})


@pytest.fixture
def dear():
    with using(back_ends=(*map(only_definite, SPARSE), DearLdl)):
        yield


def request(kind, place):
    """The options for three values about this place, and those values in the order of the list."""
    near = VALUES[place - 1 : place + 2]
    if kind == "interval":
        edges = VALUES[[place + 1, place - 2]] + VALUES[[place + 2, place - 1]]
        return {"interval": tuple(edges / 2)}, near
    target = VALUES[place] * (1 + 1e-5)
    return {"target": target, "k": 3}, VALUES[np.argsort(abs(VALUES - target))[:3]]


@pytest.mark.parametrize("kind", ["target", "interval"])
@pytest.mark.parametrize(("place", "shifted"), [(3, False), (25, False), (160, True)])
def test_only_values_far_from_the_end_take_a_dear_shift(kind, place, shifted, dear):
    options, expected = request(kind, place)
    result = assert_lists(expected, A, L, **options)
    assert ("shifted" in result.settings["method"]) is shifted
    assert result.steps < 150


@pytest.mark.parametrize("kind", ["target", "interval"])
def test_a_cheap_shift_is_taken_at_once(kind):
    options, expected = request(kind, 3)
    assert assert_lists(expected, A, L, **options).settings["method"] == "shifted"


def test_a_resumed_try_still_gives_way(dear, shared_tmp):
    options, expected = request("target", 160)
    cut_short(pjbd.gsvd, A, L, **options, out=shared_tmp, resume=True, max_steps=5)
    result = assert_lists(expected, A, L, **options, out=shared_tmp, resume=True)
    assert "shifted" in result.settings["method"]


@pytest.mark.parametrize("shape", [(900,), (41, 30), (19, 17, 14)])
@pytest.mark.parametrize("count", [30, 100])
def test_the_expected_count_is_within_a_factor_of_three(shape, count):
    values = grid_pair(*shape)[2]
    assert count / 3 < expected_count(values[:10], values[count]) < 3 * count
