"""Every form of the process gives the same values, is named in the report, and can be resumed."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree
from support.gsvd_checks import assert_lists
from support.pairs.grids import grid_pair, with_phases
from support.pairs.random_pairs import pair_with_values

import pjbd
from bench.graphs import fiedler, preferential_attachment
from pjbd.api.jobs.job_control import JobControl
from pjbd.inner.krylov.lsqr import Lsqr

pytestmark = pytest.mark.parallel

A, L, SIGMA = grid_pair(18, 18)
WITH_MASS = sp.eye(324).tocsr(), L, np.sort((np.sqrt(SIGMA**2 + 0.2) + SIGMA) / 2)[::-1]
# The form, its pair and values, and the options that lead to it.
FORMS = {
    "rjbd": (A, L, SIGMA[:4], {"method": "rjbd"}),
    "cross": (A, L, SIGMA[:4], {"precond": "cholesky"}),
    "residual": (A, L, SIGMA[:4], {"precond": "amg"}),
    "diagonal": (*WITH_MASS[:2], WITH_MASS[2][:4], {"precond": "jacobi"}),
    "shifted": (A, L, SIGMA[(SIGMA > 1) & (SIGMA < 1.3)], {"interval": (1, 1.3)}),
}
FORMS |= {f"complex {form}": (*with_phases(*row[:2]), *row[2:]) for form, row in FORMS.items()}


def options_of(form):
    *pair, expected, options = FORMS[form]
    return pair, expected, options | {"k": len(expected)}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_finds_both_copies(form):
    pair, expected, options = options_of(form)
    used = assert_lists(expected, *pair, **options).settings["method"].split("+")
    assert form.removeprefix("complex ") in used


@pytest.mark.parametrize("form", FORMS)
def test_each_form_resumes_with_its_work_kept(form, shared_tmp, monkeypatch):
    pair, expected, options = options_of(form)
    steps = pjbd.gsvd(*pair, **options).steps
    options |= {"out": shared_tmp, "resume": True}
    # A resumed run rounds differently, so a long one may end a step sooner.
    last = steps - 1 - steps // 100
    for limit in sorted({steps // 4 + 1, steps // 2, last}):
        with pytest.raises(pjbd.NotConverged, match="limit"):
            pjbd.gsvd(*pair, **options, max_steps=limit)
    seen, tick = [], JobControl.tick
    monkeypatch.setattr(JobControl, "tick", lambda *a: seen.append(a[1].steps) or tick(*a))
    result = assert_lists(expected, *pair, **options)
    assert min(seen, default=steps) >= last and result.steps <= 1.3 * steps + 5


def test_a_large_plane_graph_gets_a_factor(comm):
    """Multigrid takes twice the steps here that it does on a grid, and twice a factor's time."""
    if comm.size > 1:
        pytest.skip("the packages at hand decide this on several ranks")
    n, neighbours = 160_000, 8
    points, nodes = np.random.default_rng(0).random((n, 2)), sp.identity(n, format="csr")
    nearest = KDTree(points).query(points, neighbours + 1)[1][:, 1:]
    incidence = nodes[np.repeat(np.arange(n), neighbours)] - nodes[nearest.ravel()]
    with pytest.raises(pjbd.NotConverged) as stopped:
        pjbd.gsvd(incidence, nodes, which="smallest", k=5, max_steps=1)
    assert stopped.value.result.settings["precond"] == "cholesky"


def test_close_values_of_a_graph_with_hubs_are_not_worth_its_factor():
    """The filter makes nine cheap products a step. With a shift, this took ten times as long."""
    A, L = fiedler(preferential_attachment, 15_000, seed=135)
    result = pjbd.gsvd(A, L, k=5, which="smallest")
    assert result.settings["method"] == "diagonal+definite"
    B = A @ sp.diags(1 / L.diagonal())
    squares = eigsh(B.T @ B, 6, which="SA", ncv=60, tol=1e-10, v0=np.cos(np.arange(15_000)))[0]
    np.testing.assert_allclose(result.sigma, np.sort(squares)[1:] ** 0.5, rtol=1e-8)


def test_a_resumed_run_keeps_its_preconditioner(shared_tmp):
    pair = sp.diags(1 + np.random.default_rng(0).random(27000)), "grad:30x30x30"
    methods = []
    for steps in (2, 4):
        with pytest.raises(pjbd.NotConverged) as stopped:
            pjbd.gsvd(*pair, k=1, out=shared_tmp, resume=True, max_steps=steps)
        methods.append(stopped.value.result.settings["precond_method"])
    assert methods[0] == methods[1]


@pytest.mark.parametrize("options", [{"method": "rjbd"}, {"tau": 1e-12}])
def test_as_printed_every_step_goes_through_lsqr(options, monkeypatch):
    runs, run = [], Lsqr.run
    monkeypatch.setattr(Lsqr, "run", lambda *args: runs.append(1) or run(*args))
    result = assert_lists(SIGMA[:2], A, L, k=2, precond="cholesky", **options)
    assert result.settings["method"] == "rjbd" and len(runs) >= result.steps


def test_a_fast_form_that_falls_short_hands_over():
    """Cross products of this pair have four digits left."""
    sigma = np.geomspace(50, 0.1, 220)
    pair = pair_with_values(np.random.default_rng(0), sigma, condition=1e5)
    result = pjbd.gsvd(*pair, k=3, tol=1e-9)
    np.testing.assert_allclose(result.sigma, sigma[:3], rtol=1e-9)
    assert "+" in result.settings["method"]


def test_copies_do_not_hold_up_the_residual_form():
    """Double values on a square take about the steps of simple ones on an oblong."""
    steps = []
    for sides in (60, 60), (67, 54):
        *pair, sigma = grid_pair(*sides)
        steps.append(assert_lists(sigma[:5], *pair, precond="amg").steps)
    assert steps[0] < 1.3 * steps[1]
