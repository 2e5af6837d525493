"""The pure functions that the solver decides by."""

from dataclasses import replace

import numpy as np
import pytest

from pjbd.jbd.forms.form import Goal, Ritz
from pjbd.partial_gsvd.certify import error_bounds
from pjbd.partial_gsvd.certify.error_bounds import Measures
from pjbd.partial_gsvd.cosines import cosine
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.plan.interval import IntervalPlan
from pjbd.partial_gsvd.plan.plan import Outlook
from pjbd.partial_gsvd.regions import slices
from pjbd.partial_gsvd.strategy.gamma import better_scale
from pjbd.partial_gsvd.strategy.search import Trailing, plan_screen, search_cutoff
from pjbd.partial_gsvd.strategy.shifts import first_shift
from pjbd.partial_gsvd.sweep.records import Moves, Sweep
from pjbd.partial_gsvd.sweep.ritz import Action, judge
from pjbd.partial_gsvd.sweep.ritz_shifted import judge_shifted

TOL = 1e-8
SWEEP = Sweep(Goal.FIND, "rjbd", True, 1, 40, 2, TOL, 1e-10, 1e-6, False, 0.0, steps=20)
FREE = Moves(1e-4, 1e4, False, np.inf)


def measures(sigma, error, rounding=1e-15):
    like = np.zeros(len(sigma))
    return Measures(np.array(sigma), like + error, like + rounding, like, like, like + rounding)


def verdict(c, residual, sweep=SWEEP, moves=FREE, log_coupling=0.0):
    c = np.array(c)
    distance = np.log(abs(np.subtract.outer(sweep.cutoffs, c)))
    return judge(Ritz(c, residual + 0 * c, distance, log_coupling), sweep, moves)


def test_a_sweep_ends_when_the_wanted_values_have_converged():
    c = [0.8, 0.6, 0.4]
    assert verdict(c, np.array([1e-12, 1e-5, 0.1])).action is Action.CONTINUE
    done = verdict(c, np.array([1e-12, 1e-12, 0.1]))
    assert (done.action, list(done.wanted), list(done.trailing)) == (Action.CONVERGED, [0, 1], [2])


def test_a_value_that_crosses_the_cutoff_is_no_loss_of_digits():
    towards = replace(SWEEP, want=4, cutoffs=[0.5], growth=[0.0])
    before, after = (verdict([0.8, c, 0.3, 0.2], 0.01, towards) for c in (0.49, 0.51))
    assert len(after.wanted) > len(before.wanted) and after.digits_left < before.digits_left


def shifted_digits(present, want, residual):
    c = 0.5 - 1e-3 * np.arange(1, present + 1)
    ritz = Ritz(c, residual + 0 * c, np.empty((0, present)), 0.0, weight=1 / (0.25 - c**2))
    sweep = replace(SWEEP, want=want, centre=0.5 / 0.75**0.5)
    return judge_shifted(ritz, sweep, Moves()).digits_left


def test_under_a_shift_a_value_that_shows_up_is_no_loss_of_digits():
    assert shifted_digits(5, 5, 1e-3) < shifted_digits(1, 5, 1e-3)


def test_under_a_shift_the_same_change_in_the_residuals_is_the_same_gain_for_many_values():
    gains = [shifted_digits(k, k, 1e-4) - shifted_digits(k, k, 1e-5) for k in (2, 30)]
    np.testing.assert_allclose(gains, np.log(10))


def test_a_cosine_of_one_is_never_a_wanted_value():
    done = verdict([1.0, 0.8, 0.6], 1e-13)
    assert (list(done.infinite), list(done.wanted)) == ([0], [1, 2])


def test_a_search_passes_only_when_its_polynomial_has_grown_enough():
    search = replace(SWEEP, goal=Goal.SEARCH, cutoffs=[0.7], growth=[-15.0])
    assert verdict([0.5, 0.3], 0.1, search, log_coupling=-10).action is Action.CONTINUE
    assert verdict([0.5, 0.3], 0.1, search, log_coupling=-20).action is Action.CLEARED
    assert verdict([0.75, 0.3], 0.1, search, log_coupling=-20).action is Action.CONTINUE


@pytest.mark.parametrize(
    ("sigma", "direction"), [([50, 40, 30], 1), ([1, 0.5, 0.2], 0), ([1e-3, 5e-4, 2e-4], -1)]
)
def test_gamma_moves_towards_the_wanted_values(sigma, direction):
    c = np.array([cosine(value, 1.0) for value in sigma])
    assert np.sign(better_scale(c, 1e-7 * c, 0, 1e-9, SWEEP, FREE) - 1) == direction


@pytest.mark.parametrize(("first", "action"), [(9.0, Action.RESCALE), (900.0, Action.CONTINUE)])
def test_many_rough_values_beyond_gamma_are_finite_unless_one_runs_ahead(first, action):
    sigma = [first, *np.linspace(8, 3, 6), 1.0, 0.5]
    assert verdict([cosine(value, 1.0) for value in sigma], 0.9).action is action


def test_no_shift_is_placed_behind_a_value_that_may_be_the_end():
    c, cheap = np.append(0.97, 0.5 - 1e-4 * np.arange(6)), replace(FREE, shift_steps=50)
    assert verdict(c, np.append(0.9, np.full(6, 1e-3)), moves=cheap).action is Action.CONTINUE


def test_a_shift_is_for_a_cluster_and_only_if_it_pays():
    crowded, cheap = 0.5 - 1e-4 * np.arange(6), replace(FREE, shift_steps=50)
    assert verdict(crowded, 1e-3, moves=cheap).action is Action.SHIFT
    assert verdict(crowded, 1e-3).action is Action.CONTINUE
    assert verdict([0.5, 0.4999, 0.3], 1e-3, moves=cheap).action is Action.CONTINUE


def test_close_values_add_up_their_errors():
    apart, copies = measures([2.0, 1.0], 1e-9), measures([1.0, 1.0], 1e-9)
    assert apart.first_order == pytest.approx([1e-9, 1e-9])
    assert copies.first_order[0] == pytest.approx(2**0.5 * 1e-9)


def test_a_value_below_what_was_cleared_may_have_lost_its_place():
    estimates = error_bounds.estimates(measures([2.0, 1.0], 1e-10), (1.5, np.inf), TOL)
    assert estimates[0] < TOL and estimates[1] > 0.5


def test_only_values_that_can_get_better_are_sent_back():
    found = measures([3.0, 2.0, 1.0], np.array([1e-10, 1e-6, 1e-6]))
    assert list(error_bounds.falling_short(found, 2, TOL)) == [1]
    assert not len(error_bounds.falling_short(replace(found, noise=found.error), 2, TOL))


def test_the_search_leaves_less_than_the_tolerance_unseen():
    assert 1 < search_cutoff(measures([2.0, 1.0], 1e-10), 2, TOL, 0) < 1 + TOL
    assert search_cutoff(measures([2.0, 1.0], 1e-6), 2, TOL, 0) < 1
    assert search_cutoff(measures([2.0, 1.0], 1e-10, rounding=1e-6), 2, TOL, 0) is None


def test_a_screen_needs_a_gap_and_never_hides_a_missed_value():
    tiny = np.full(2, 1e-6)
    assert (
        0.4
        < plan_screen(0.5, Trailing(np.array([0.4, 0.3]), tiny, np.eye(2)), TOL, False).cutoff
        < 0.5
    )
    assert plan_screen(0.5, Trailing(np.array([0.51, 0.3]), tiny, np.eye(2)), TOL, False) is None
    assert (
        plan_screen(
            0.5, Trailing(np.array([0.5 - 1e-9, 0.3]), np.full(2, 0.1), np.eye(2)), TOL, False
        )
        is None
    )


def test_slices_end_and_their_edges_keep_clear_of_values():
    assert 1 < slices.cut(1, 2, 1000) < 2
    assert slices.cut(1, 2, 50) is slices.cut(1, 1 + 1e-9, 1000) is None
    sigma = np.array([1.0, 0.99995, 1.5, 2.0])
    low, high = slices.clear_edges(1.0, 2.0, sigma, 1e-4)
    assert low < sigma.min() * (1 - 1e-4) and high > 2 * (1 + 1e-4)


def test_the_parts_of_an_interval_cover_it():
    plan = IntervalPlan(GsvdOptions(interval=(0, np.inf)), None, [])
    plan.begin(Outlook(1.0, shifts=True))
    parts = plan.queue
    assert [part.interior for part in parts] == [False, True, False]
    assert [part.window[1] for part in parts] == [np.inf, *(part.window[0] for part in parts[:2])]
    assert parts[-1].window[0] == 0


@pytest.mark.parametrize(
    ("c", "shifts"),
    [
        (0.1 * np.array([1, 0.9999, 0.9998, 0.8, 0.7, 0.6, 0.5]), False),
        (0.1 * (1 - 1e-4 * np.arange(7)), True),
    ],
)
def test_a_threefold_value_is_no_cluster(c, shifts):
    sweep = replace(SWEEP, block=6, steps=30)
    margin, _ = first_shift(c, c / 10, np.full(5, 1e6), sweep, Moves(1, 1, True, 100, focused=True))
    assert bool(margin) is shifts


@pytest.mark.parametrize(("steps", "shifts"), [(30, False), (500, True)])
def test_on_the_way_from_an_end_a_shift_waits_for_its_cost_in_steps(steps, shifts):
    c, moves = 0.1 * (1 - 1e-4 * np.arange(7)), Moves(1, 1, True, 100, True, patience=500)
    margin, _ = first_shift(c, c / 10, np.full(5, 1e6), replace(SWEEP, steps=steps), moves)
    assert bool(margin) is shifts
