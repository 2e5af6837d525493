"""NumPy masks and pandas data frames, as matrices and as data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pjbd

pytestmark = pytest.mark.parallel

D, DIFF = np.diag(np.arange(1.0, 9)), np.diff(np.eye(8), axis=0)
B = np.array([1, 2, 999, 3, 2, 5, 4, 999.0])
KEPT = B < 999


def smoothed(weights):
    squares = np.diag(weights**2.0)
    return np.linalg.solve(squares + DIFF.T @ DIFF, squares @ B)


def smooth(b, **options):
    return pjbd.regularize("identity", "diff1", b, lambda_=1.0, **options).x


def test_a_masked_entry_of_b_has_the_weight_0():
    b, weights = np.ma.masked_equal(B, 999), np.arange(1.0, 9)
    assert_allclose(smooth(b), smoothed(KEPT), rtol=1e-5)
    assert_allclose(smooth(b, weights=weights), smoothed(KEPT * weights), rtol=1e-5)
    both = np.ma.column_stack([b, 2 * b])
    assert_allclose(smooth(both), np.outer(smoothed(KEPT), [1, 2]), rtol=1e-5)
    assert_allclose(smooth(np.ma.array(B)), smoothed(np.ones(8)), rtol=1e-5)
    assert b.data[2] == 999 and weights.all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"b": np.ma.masked_equal(np.c_[B, B[::-1]], 999)}, "columns of b have different masks"),
        ({"b": np.ma.masked_all(8)}, "every entry of b is masked"),
        ({"b": B, "x0": np.ma.masked_equal(B, 999)}, "x0 is masked at entry 3 "),
        ({"b": B, "weights": np.ma.masked_equal(B, 999)}, "weights is masked at entry 3 "),
        ({"b": pd.Series(B, dtype="Int64").where(KEPT)}, "b has NaN at entry 3 "),
        ({"b": pd.Series(list("abcdefgh"))}, "b has values of type .*, not numbers"),
    ],
)
def test_other_gaps_in_the_data_are_named(options, cause):
    with pytest.raises(pjbd.InputError, match=cause):
        smooth(**options)


def test_a_missing_value_may_have_the_weight_0():
    b, weights = pd.Series(B, dtype="Int64").where(KEPT), pd.Series(KEPT, dtype="boolean")
    assert_allclose(smooth(b, weights=weights), smoothed(KEPT), rtol=1e-5)


@pytest.mark.parametrize(
    "A",
    [
        np.ma.array(D, mask=False),
        pd.DataFrame(D).convert_dtypes(),
        pd.DataFrame(D).astype({0: "boolean", 1: "UInt8", 2: "Float32", 3: object}),
        pd.DataFrame(D).astype(pd.SparseDtype(float, 0)),
        pd.DataFrame(1j * D).astype({0: complex}),
    ],
)
def test_a_matrix_with_no_gap(A):
    assert_allclose(pjbd.gsvd(A, pd.DataFrame(2 * np.eye(8), dtype="Int8"), k=2).sigma, [4, 3.5])


@pytest.mark.parametrize(
    ("L", "cause"),
    [
        (np.ma.masked_equal(D, 7), r"L\[6, 6\] is masked.*L.filled\(0\)"),
        (list(np.ma.masked_equal(D, 7)), r"L\[6, 6\] is masked"),
        (
            pd.DataFrame(D, list("stuvwxyz"), list("abcdefgh"), "Float64").mask(D == 7),
            "L has a missing value in row 'y', column 'g'",
        ),
        (pd.DataFrame(D).assign(site="north"), "in its column 'site', not numbers"),
    ],
)
def test_a_gap_in_a_matrix_is_named(L, cause):
    with pytest.raises(pjbd.InputError, match=cause):
        pjbd.gsvd(D, L)
