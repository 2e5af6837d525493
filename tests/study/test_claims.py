"""The paper's findings, on small pairs."""

import numpy as np
import pytest

from pjbd.api.operands import load_pair
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.pencil.pencil import Pencil
from pjbd.study.reference import reference_for

parallel = pytest.mark.parallel


def held(findings):
    assert findings.checks and not findings.failures
    return all(check.held for check in findings.checks)


@parallel
@pytest.mark.parametrize(("pair", "kappa"), [("a1:20", 1e5), ("a2:40", 10)])
@pytest.mark.parametrize("name", ["inner-error", "backward-error"])
def test_bounds_hold(study, name, pair, kappa):
    found = study(name, pair, tau=[1e-10, 1e-7], max_steps=8)
    assert found.kappa == pytest.approx(kappa, rel=1e-9)
    assert held(found) and [run["tau"] for run in found.runs] == [1e-10, 1e-7]


def test_jbd_has_a_ghost_and_rjbd_none(study):
    found = study("ritz", "a2:100", max_steps=70)
    plain, reorthogonalized = found.runs[0]["none"], found.runs[0]["full"]
    assert plain["ghost_step"] and plain["ghost_step_hat"]
    assert plain["c"][:2, -1] == pytest.approx([0.99, 0.99], abs=1e-6)
    assert reorthogonalized["ghost_step"] is reorthogonalized["ghost_step_hat"] is None
    assert reorthogonalized["c"][:, -1] == pytest.approx([0.99, 0.98, 0.97], abs=1e-9)
    assert reorthogonalized["s"][0, -1] == pytest.approx(np.sqrt(1 - 0.99**2), abs=1e-9)
    assert held(found)


@parallel
def test_ritz_values_under_a_scale_and_a_preconditioner(study):
    found = study("ritz", "a2:40", scale=7.0, precond="cholesky", max_steps=25)
    sigma = 0.99 / np.sqrt(1 - 0.99**2)
    assert found.runs[0]["full"]["c"][0, -1] == pytest.approx(sigma / np.hypot(sigma, 7))
    assert held(found) and found.runs[0]["none"]["ghost_step"] and found.kappa == 1


def test_orthogonality_is_lost_sooner_at_a_larger_tau(study):
    found = study("orthogonality", "a2:100", tau=[1e-12, 1e-8], max_steps=45)
    tight, loose = found.runs
    assert held(found)
    assert loose["none"]["V"][20] > 100 * tight["none"]["V"][20]
    for run in found.runs:
        assert run["none"]["V"][-1] > 1e-4 and run["saving"] > 0.3
        assert run["full"]["V"][-1] < 1e-14 < run["full"]["U"][-1]
        for name in "UV":
            measured, predicted = (run["none"][key][1:] for key in (name, f"{name}_predicted"))
            assert np.all(np.less(measured, predicted))


@parallel
def test_accuracy_follows_tau(study):
    found = study("accuracy", "a2:24", tau=[1e-6, 1e-11])
    loose, tight = found.runs
    assert held(found) and len(found.checks) == 10
    assert tight["gap"] == pytest.approx(0.01)
    assert loose["x_error"][-1] > 1e3 * tight["x_error"][-1]


def test_accuracy_is_undecided_before_convergence(study):
    found = study("accuracy", "a2:40", tau=[1e-10], max_steps=3)
    assert {check.held for check in found.checks} == {None}


def test_a_null_vector_of_l_spoils_b_hat_and_is_reported(study):
    found = study("backward-error", "grid:12x9", max_steps=40)
    run = found.runs[0]
    assert run["theta"].max() > 1e6 and run["H_norm"][-1] > 1e4 * found.kappa * run["tau"]
    assert any("θ is not moderate" in note for note in found.notes)


def test_a_double_value_has_no_bound_on_its_vector(study):
    found = study("accuracy", "grid:5x5", tau=[1e-9])
    assert [check.claim.split()[2] for check in found.checks] == ["c₁", "s₁"] and held(found)


def test_a_bound_below_rounding_is_reported_as_exceeded(study, arrays):
    A, L = (M @ (np.ones((30, 30)) + 1e-3 * np.eye(30)) for M in arrays)
    found = study("inner-error", (A, L), tau=[1e-16], precond="cholesky", max_steps=3)
    assert found.report()["bounds_held"] is False


def test_cost_covers_the_grid(study):
    found = study("cost", "a2:40", tau=[1e-4, 1e-10])
    runs = {(r["precond"], r["scale"], r["tau"]): r for r in found.runs if r["method"] == "rjbd"}
    assert len(runs) == 18 and len(found.runs) == 36 and held(found)
    plain = runs["none", 1, 1e-10]
    assert runs["none", 1, 1e-4]["inner_iterations"] < plain["inner_iterations"]
    assert runs["none", 1, 1e-4]["sigma_error"] > plain["sigma_error"]
    assert runs["none", 10, 1e-10]["steps"] < plain["steps"]
    assert runs["cholesky", 1, 1e-10]["inner_iterations"] < plain["inner_iterations"] / 10


@parallel
def test_cost_with_restarts(study):
    options = {"tau": [1e-10], "precond": "cholesky", "scale": 1.0}
    whole, restarted = (study("cost", "a2:40", **options, basis_size=size) for size in (None, 8))
    assert held(restarted) and restarted.runs[0]["steps"] > whole.runs[0]["steps"]
    assert restarted.runs[1]["method"] == "residual" and restarted.runs[1]["converged"]


@pytest.mark.parametrize(
    ("a", "el", "kappa"),
    [("illc1850", "well1850", 38.6), ("dw2048", "rdb2048", 261.0), ("swang1", None, 45.0)],
)
def test_condition_numbers_of_the_papers_table(shared_data, comm, a, el, kappa):
    a, el = (str(shared_data / f"matrices/{n}.mtx") if n else "0.1*diff1" for n in (a, el))
    with load_pair(a, el, comm) as pair:
        projector = Projector(Pencil(pair.A, pair.L), "none")
        start_projector(projector, 1.0, True, need_kappa=False)
        exact = reference_for(projector)
        assert round(exact.kappa, 1) == kappa
        exact.destroy()
        projector.destroy()
