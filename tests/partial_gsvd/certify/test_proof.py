"""The record on which exit 0 rests."""

from math import inf

import numpy as np

from pjbd.partial_gsvd.certify.error_bounds import Measures
from pjbd.partial_gsvd.certify.proof import Enclosure, Ground, Proof


def found(*sigma, error=1e-9):
    zero = np.zeros(len(sigma))
    return Measures(np.array(sigma), zero + error, zero, zero, zero, zero, interior=True)


def test_a_range_is_covered_only_while_its_values_are_at_hand():
    proof = Proof((9, 9))
    proof.add_none_missing(found(5.0, 4.0, 1.0), 3.0, inf, Ground.SEARCH)
    assert proof.covered(found(5.0, 4.0), inf) == (3.0, inf)
    assert proof.covered(found(5.0, 1.0), inf) is None
    assert proof.covered(found(5.0, 4.0), 2.0) is None
    assert not proof.all_found(found(5.0, 4.0, 1.0))


def test_a_value_within_its_error_of_an_edge_does_not_fill_a_count():
    count = Enclosure(1.0, 2.0, 2, Ground.INERTIA)
    assert count.is_filled(found(1.5, 1 + 1e-8))
    assert not count.is_filled(found(1.5, 1 + 1e-10))
    assert not count.is_filled(found(1.5, 1.2, error=np.nan))
    assert not count.is_filled(found(1.5, 1.3, 1.2))


def test_ranges_join_only_where_they_meet():
    proof, values = Proof((9, 9)), found(1.5)
    proof.add_none_missing(values, 1.0, 2.0, Ground.SEARCH)
    proof.add_none_missing(values, 4.0, inf, Ground.SEARCH)
    assert proof.covered(values, 1.5) == (1.0, 2.0)
    proof.add(Enclosure(2.0, 4.0, 1, Ground.INERTIA))
    assert proof.covered(values, 1.5) == (1.0, 2.0)
    assert proof.covered(found(3.0, 1.5), 1.5) == (1.0, inf)


def test_bounds_on_the_ranks_only_fall():
    proof = Proof((9, 5))
    proof.bound_ranks(7, 8)
    assert proof.ranks == (7, 5)
