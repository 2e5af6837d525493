"""The two forms of the process in the study of cost."""

import pytest

from pjbd.inner.krylov.lsqr import Lsqr
from pjbd.study.single import picture
from pjbd.study.summary import Table, of_study


@pytest.mark.parallel
@pytest.mark.parametrize("pair", ["a2:40", "grid:12x9"])  # The second has an infinite value.
def test_a_loose_tau_costs_the_residual_form_steps_and_no_accuracy(study, pair):
    found = study("cost", pair, tau=[1e-4, 1e-12], precond="none", scale=1.0)
    runs = {(run["method"], run["tau"]): run for run in found.runs}
    loose, tight = runs["residual", 1e-4], runs["residual", 1e-12]
    assert all(run["converged"] for run in found.runs)
    assert max(loose["sigma_error"], tight["sigma_error"]) < 1e-12
    assert runs["rjbd", 1e-4]["sigma_error"] > 1e-8
    assert loose["steps"] >= tight["steps"]
    assert loose["inner_iterations"] < runs["rjbd", 1e-12]["inner_iterations"] / 2


def test_even_an_exact_factor_goes_through_lsqr(study, monkeypatch):
    calls, run = [], Lsqr.run
    monkeypatch.setattr(Lsqr, "run", lambda *arguments: calls.append(1) or run(*arguments))
    found = study("cost", "a2:40", tau=[1e-8], precond="cholesky", scale=1.0)
    assert len(calls) >= sum(run["steps"] for run in found.runs)


def test_the_table_and_the_figure_show_both_forms(study):
    found = study("cost", "a2:20", tau=[1e-8], precond="none", scale=1.0)
    (table,) = (block for block in of_study(found) if isinstance(block, Table))
    assert [row[table.header.index("method")] for row in table.rows] == ["rjbd", "residual"]
    assert picture(found, "png").startswith(b"\x89PNG")
