"""Values beyond the rounding of double precision, and the advice when there is no way to them."""

import re
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.gsvd_checks import assert_lists, declined, noted
from support.pairs.exact_pairs import outcome
from support.pairs.random_pairs import method_of, run_case
from support.pairs.user_pairs import case_of

import pjbd
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.parallel.operator import scalar_type
from pjbd.pencil.operands import operand_of

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("phase", [1, 1 + 2j])
@pytest.mark.parametrize("kind", [np.array, sp.csr_matrix])
def test_doubled_products_are_exact_to_twice_the_digits(kind, phase, comm):
    rng = np.random.default_rng(0)
    M, x = rng.standard_normal((7, 7)) * np.logspace(-6, 6, 7), rng.standard_normal(7)
    with as_pair(kind(M * phase), M) as pair:
        operand = operand_of(pair.A, "A", dtype=scalar_type(pair.A))
        with destroying(operand, comm):
            local = x[slice(*operand.col_range)].astype(operand.dtype)
            products = operand.apply_doubled(local), operand.apply_t_doubled(local)
    for matrix, parts, factor in zip((M, M.T), products, (phase, np.conj(phase)), strict=True):
        for row, *pieces in zip(matrix, *(gather_rows(comm, part) for part in parts), strict=True):
            exact = sum(Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True))
            for part in (np.real, np.imag):
                error = sum(Fraction(float(part(p))) for p in pieces) - exact * int(part(factor))
                assert abs(error) < 1e-29 * abs(row) @ abs(x)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(70247, id="both matrices cancel"),
        pytest.param(71182, id="both cancel, in five columns"),
        pytest.param(70188, id="γ has moved ten decades away"),
        pytest.param(70586, id="γ has moved three decades away"),
    ],
)
def test_a_correction_serves_directions_of_any_cosine(seed):
    assert outcome(seed)[0] == "right in twice the precision"


def test_no_estimate_is_below_the_true_error(comm):
    outcomes = [outcome(100 * comm.size + seed)[0] for seed in range(17)]
    assert "wrong" not in outcomes and outcomes.count("right in twice the precision") >= 3


def test_vectors_of_a_cluster_that_rounding_has_mixed():
    name, error_over_estimate = outcome(1031)
    assert name == "right in twice the precision" and error_over_estimate < 0.5


def test_the_condition_of_a_second_difference():
    n = 20_000
    expected = 4 * np.sin(np.pi * np.arange(1, 3) / (2 * n + 2)) ** 2
    T = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    assert noted(assert_lists(expected, T, "identity", k=2, which="smallest"), "twice the")


@pytest.mark.parametrize(("n", "value"), [(700, 1.5e-8), (1000, 3e-9), (2008, 6e-8)])
def test_lauchlis_matrix_does_not_send_gamma_back_and_forth_for_long(n, value):
    A = sp.vstack([np.ones((1, n)), value * sp.identity(n)])
    result = assert_lists(np.full(3, value), A, "identity", k=3, which="smallest")
    assert len(result.settings["scales"]) <= 8


def test_copies_that_differ_by_rounding_do_not_keep_the_search_going():
    A = sp.vstack([np.random.default_rng(2).normal(size=(3, 600)), 3e-11 * sp.identity(600)])
    result = declined(A, "identity", "Try tol=", k=6, which="smallest", max_steps=1000)
    assert result.steps < 1000
    np.testing.assert_allclose(result.sigma, 3e-11, rtol=1e-6)


@pytest.mark.parametrize(("count", "weight"), [(1, 2e5), (3, 2e5), (1, 3e6), (2, 5e7)])
def test_constraints_imposed_by_heavy_dense_rows(count, weight):
    """To 1 / weight², the smallest values are those of the diagonal on the rows' null space."""
    rng, n = np.random.default_rng(count), 800
    rows, diagonal = rng.uniform(0.5, 1.5, (count, n)), rng.uniform(2, 10, n)
    diagonal[rng.permutation(n)[:12]] = np.repeat([1, 1.1, 1.2], 4)
    free = la.qr(rows.T)[0][:, count:]
    expected = la.svdvals(diagonal[:, None] * free)[::-1][:5]
    A = sp.vstack([weight * rows, sp.diags(diagonal)])
    assert_lists(expected, A, "identity", k=5, which="smallest")


def test_rows_over_twelve_decades():
    B = 3 * np.eye(250) + sp.random(250, 250, 0.03, random_state=1).toarray()
    scales = np.logspace(0, -12, 250)
    result = pjbd.gsvd(sp.csr_matrix(scales[:, None] * B), "identity", k=3, which="smallest")
    np.testing.assert_allclose(result.sigma * la.svdvals(la.inv(B) / scales)[:3], 1, rtol=1e-8)


def advised(message, name):
    return float(re.search(rf"(?:Try|Use|try|:) {name}=([\d.e-]*\d)", message)[1])


@pytest.mark.parametrize(("count", "width"), [(70, 4.0), (45, 1.5), (300, 3.0)])
def test_an_overcomplete_basis_is_advised_a_rank_tol_that_works(count, width):
    """The harmonic oscillator in overlapping Gaussians."""
    points = np.linspace(-8, 8, 401)
    offset = np.subtract.outer(points, np.linspace(-3, 3, count))
    L = np.exp(-(offset**2) / width)
    A, wanted = np.vstack([-2 * offset / width * L, points[:, None] * L]), {"which": "smallest"}
    message = declined(A, L, "nearly dependent", k=3, **wanted).message
    result = pjbd.gsvd(A, L, k=3, **wanted, rank_tol=advised(message, "rank_tol"))
    np.testing.assert_allclose(result.sigma**2, [1, 3, 5], rtol=1e-3)


def test_a_value_that_is_inaccurate_ends_in_exit_3_with_a_tolerance_that_works():
    """An operator's products have no more digits to give."""
    rng, values = np.random.default_rng(0), np.logspace(0, -10, 30)
    A = la.qr(rng.standard_normal((30, 30)))[0] * values @ la.qr(rng.standard_normal((30, 30)))[0]
    A, wanted = sp.linalg.aslinearoperator(A), {"k": 1, "which": "smallest"}
    tol = advised(declined(A, "identity", "beyond double precision", **wanted).message, "tol")
    assert pjbd.gsvd(A, "identity", **wanted, tol=tol).sigma[0] == pytest.approx(1e-10, rel=tol)


def test_rows_of_noise_are_advised_a_rank_tol_that_works():
    B = np.random.default_rng(1).standard_normal((40, 40))
    A = np.append(np.logspace(0, -2, 36), [1e-12, 1e-15, 1e-16, 1e-18])[:, None] * B
    message = declined(A, "identity", "much fainter", k=2, which="smallest").message
    result = pjbd.gsvd(A, "identity", k=2, which="smallest", rank_tol=advised(message, "rank_tol"))
    np.testing.assert_allclose(result.sigma, la.svdvals(A[:36])[:-3:-1], rtol=1e-8)


def test_no_rank_tol_is_advised_for_rows_that_fade_with_no_gap():
    A = np.logspace(0, -19, 40)[:, None] * np.random.default_rng(1).standard_normal((40, 40))
    declined(A, "identity", "no gap", k=2, which="smallest")


def test_copies_that_rounding_blurs_are_advised_a_tolerance_that_works():
    A = sp.vstack([np.ones((1, 1000)), 1e-10 * sp.identity(1000)])
    try:
        result = pjbd.gsvd(A, "identity", k=3, which="smallest")
    except pjbd.NotConverged as error:  # Whether it does depends on the rounding of the ranks.
        result = pjbd.gsvd(A, "identity", k=3, which="smallest", tol=advised(str(error), "tol"))
    np.testing.assert_allclose(result.sigma, np.full(3, 1e-10), rtol=1e-8)


@pytest.mark.parametrize(
    ("seed", "method"),
    [(706412, "fast"), (700108, "auto"), (705276, "rjbd")],
    ids=["a search far below γ", "x is the corrected one", "the same without a note"],
)
def test_rows_over_sixteen_decades(seed, method):
    with method_of(method) as option:
        outcome, detail = run_case(case_of("scaled-rows", seed), method=option)
    assert not outcome.startswith(("wrong", "unresolved")), detail
