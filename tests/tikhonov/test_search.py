"""The search for λ, with a solver that knows its curve by a formula."""

import json

import numpy as np
import pytest
from support.dense_tikhonov import Dense

from pjbd.parallel.control import Cause
from pjbd.tikhonov.convex.curve import SampledCurve
from pjbd.tikhonov.l2.spectrum import Modes, Spectrum
from pjbd.tikhonov.l2.trace import from_values
from pjbd.tikhonov.right_hand_side import Answer
from pjbd.tikhonov.rules.default import Default
from pjbd.tikhonov.rules.discrepancy import Discrepancy
from pjbd.tikhonov.rules.gcv import CrossValidation
from pjbd.tikhonov.rules.lcurve import Corner
from pjbd.tikhonov.rules.rule import Coverage
from pjbd.tikhonov.search import Search, Solver, State

pytestmark = pytest.mark.parallel

VALUES = np.geomspace(1, 1e-8, 60)
B = VALUES**1.5 + 1e-4 * np.random.default_rng(0).standard_normal(60)
DENSE = Dense(np.diag(VALUES), np.eye(60), B)


class Formula(Solver):
    """It traces λ from 1e-9 to 1e3, and each round gains the factor `gain`."""

    aim = 1e-6

    def __init__(self, gain=0.01):
        self.gain, self.error, self.traced = gain, 1.0, []

    def begin(self, state):
        state.ends = [1.0, 1.0]

    def curve(self):
        curve = Spectrum(Modes(VALUES, np.ones(60), np.eye(60), np.eye(60), None), B, 0.0)
        curve.rows, curve.trace = 60, from_values(VALUES, np.ones(60), 60)
        return curve

    def coverage(self, lam):
        return Coverage(10.0, 100.0)

    def widen(self, state, end, lam):
        if 1e-9 < lam < 1e3:
            self.traced.append(lam)
            state.ends[end] = lam
        else:
            state.closed[end] = Cause.ROUNDING

    def refine(self, state, choice, settled):
        self.error *= self.gain
        return self.error

    def answer(self, state, lam):
        return Answer(np.empty(0), lam, error=state.error)

    def settings(self):
        return {}


class Sampling(Formula):
    """It sees the same problem only where it has solved it, and a solve takes two rounds."""

    def curve(self):
        return SampledCurve([[lam, DENSE.residual(lam), 1] for lam in [1.0, *self.traced]], [])

    def refine(self, state, choice, settled):
        self.busy = not self.busy
        if not self.busy:
            self.traced.append(choice.lam)
        return abs(np.log(DENSE.residual(choice.lam) / 1.01e-3))


def run(comm, solver, rule):
    search = Search(comm, solver, rule)
    for _ in range(60):
        search.advance()
        if search.ended:
            return search.answer()
        stored = json.loads(json.dumps(search.snapshot().values["search"]))
        assert State.restored(stored).stored() == stored
        search = Search(comm, solver, rule, State.restored(stored))
    raise AssertionError("the search does not end")


@pytest.mark.parametrize("solver", [Formula, Sampling])
def test_one_rule_on_either_kind_of_curve(comm, solver):
    used = solver()
    found = run(comm, used, Discrepancy(1.01e-3))
    assert found.lam == pytest.approx(DENSE.discrepancy(1e-3, found.lam), rel=1e-5)
    assert not found.failure and len(used.traced) <= 9


@pytest.mark.parametrize(
    ("rule", "function"),
    [(CrossValidation(), DENSE.gcv), (Corner(), lambda lam: -DENSE.curvature(lam))],
    ids=["gcv", "lcurve"],
)
def test_the_range_passes_an_optimum_by_the_margin(comm, rule, function):
    found = run(comm, Formula(), rule)
    tried = found.curve["lambda"]
    assert found.lam == pytest.approx(DENSE.least(function, tried[0], tried[-1]), rel=1e-5)
    assert 100 <= found.lam / tried[0] < 1000 and tried[-1] >= 100 * found.lam


def test_a_rough_early_sample_does_not_hide_the_root():
    # The residual is λ, but the first solve overstated it.
    samples = [[0.98, 1.01, 1], *([lam, lam, 1] for lam in (2, 1.5, 1.2, 1.02))]
    curve = SampledCurve(samples, [])
    assert curve.misfit(1.0) == pytest.approx(1.0)


def test_a_given_lambda_traces_nothing(comm):
    solver = Formula()
    found = run(comm, solver, 0.25)
    assert (found.lam, found.curve, solver.traced) == (0.25, {}, []) and found.error <= solver.aim


@pytest.mark.parametrize("rule", [0.25, Default()], ids=["fixed", "default"])
def test_a_solver_that_gains_nothing_has_not_converged(comm, rule):
    assert "only to about 2.0e+00" in run(comm, Formula(gain=1.0), rule).failure


@pytest.mark.parametrize(("goal", "side"), [(1e-9, "below"), (10.0, "above")])
def test_a_root_outside_the_range(comm, goal, side):
    assert f"does not go {side}" in run(comm, Formula(), Discrepancy(goal)).failure
