"""What is known of the inner solver stays true when a failed solve changes the preconditioner."""

import numpy as np
import pytest
import scipy.linalg as la
from support.dense_tikhonov import Dense, distance, noisy_equation
from support.regularizing import SMALL

import pjbd
from pjbd.inner.krylov.solve import InnerFailure, InnerSolve
from pjbd.inner.preconditioning.selector import Selector
from pjbd.inner.projector import Projector
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.pencil.pencil import Pencil
from pjbd.tikhonov.l2.scaling import Scaling
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.problem import Problem

pytestmark = pytest.mark.parallel

A, L, B, _ = noisy_equation("gravity", 40)


def test_bounds_after_an_exact_factor_has_given_way(comm):
    with (
        as_pair(A, L, comm) as pair,
        destroying(Projector(Pencil(pair.A, pair.L)), comm) as projector,
    ):
        scaling = Scaling(Problem(projector, TikhonovOptions(), np.ones(0), {}, SMALL))
        scaling.start(1.0)
        assert scaling.direct
        assert projector.selector.select_none(1000)
        assert not scaling.direct
        smallest = la.svdvals(np.vstack([A, L]))[-1]
        assert scaling.stretch() == pytest.approx(1 / smallest, rel=0.1)
        scaling.move(0.5)
        assert projector.kappa > 0.9 * np.linalg.cond(np.vstack([A, 0.5 * L]))


def test_the_search_goes_on_after_every_preconditioner_has_failed(monkeypatch):
    run, failures = InnerSolve.run, []

    def failing_far_out(self, *args, **options):
        if self.C.gamma > 1e3:
            failures.append(self.C.gamma)
            raise InnerFailure("on purpose")
        return run(self, *args, **options)

    def none_left(selector):
        selector.release()
        return False

    expected = pjbd.regularize(A, L, B).lambda_
    monkeypatch.setattr(InnerSolve, "run", failing_far_out)
    monkeypatch.setattr(Selector, "replace", none_left)
    result = pjbd.regularize(A, L, B, precond="jacobi")  # An exact one is rebuilt anyway.
    assert failures
    assert result.lambda_ == pytest.approx(expected, rel=1e-4)
    assert distance(result.x, Dense(A, L, B).x(result.lambda_)) < 1e-5
