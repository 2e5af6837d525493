"""The polynomial filter, and the form that uses it."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.gsvd_checks import assert_lists
from support.pairs.grids import grid_pair, with_phases

import pjbd
from pjbd.jbd.chebyshev import Filter, surveyed_filter
from pjbd.parallel.runtime import MPI

RNG = np.random.default_rng(0)
SPECTRA = {
    "even": -np.linspace(0, 1, 5000),
    "outliers": -np.r_[0, 0.01, np.linspace(0.3, 1, 5000)],
    "far outliers": -np.r_[0, np.linspace(0.99, 1, 5000)],
    "long tail": -(RNG.pareto(1.5, 5000)),
    "two values": -np.repeat([0.5, 1.0], 2500),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_the_top_keeps_its_order_above_all_the_rest(name):
    theta = np.sort(SPECTRA[name])[::-1]
    ones, z = np.ones(len(theta)), np.random.default_rng(1).standard_normal(len(theta))
    polynomial = surveyed_filter(MPI.COMM_SELF, lambda Z: Z * theta, ones, z, 60 / len(theta))
    lifted = polynomial.apply(lambda Z: Z * theta, ones[None])[0]
    np.testing.assert_allclose(lifted, polynomial(theta), atol=1e-9, rtol=1e-9)
    assert np.all(np.diff(lifted[:30]) <= 0)
    assert lifted[29] >= lifted[30:].max()
    assert abs(lifted).max() < 1e5
    np.testing.assert_allclose(polynomial.inverse(lifted[:30])[0], theta[:30], atol=1e-12)
    assert (polynomial.degree > 1) == (name not in ("far outliers", "two values"))


def test_the_ratio_bounds_the_operators_residual():
    polynomial, theta = Filter(-0.52, 0.48, 7), -np.linspace(0, 1, 2000)
    value, ratio = polynomial.inverse(polynomial(theta[:1]))
    others = theta[1:]
    assert np.all(abs(others - value) <= ratio * abs(polynomial(others) - polynomial(value)))


@pytest.mark.parallel
@pytest.mark.parametrize("complex_entries", [False, True])
def test_a_filtered_sweep_takes_few_steps_and_resumes(complex_entries, shared_tmp):
    _, L, _ = grid_pair(70, 61)
    A = sp.identity(L.shape[1], format="csr")
    along = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in (70, 61))
    expected = np.sort(np.add.outer(*along), axis=None)[1:5] ** -0.5
    pair = with_phases(A, L) if complex_entries else (A, L)
    options = {"k": 4, "precond": "jacobi", "out": shared_tmp, "resume": True}
    with pytest.raises(pjbd.NotConverged):
        pjbd.gsvd(*pair, **options, max_steps=25)
    result = assert_lists(expected, *pair, **options)
    assert result.settings["method"].startswith("diagonal")
    assert result.history[-1]["step"] < 200  # Plain steps would be over 400.
