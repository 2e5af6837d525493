"""A slice of scripts/dev/sweep_large.py, and checks on its generator and its judge."""

from dataclasses import replace

import numpy as np
import pytest
from support.pairs import large_pairs
from support.pairs.large_families import FAMILIES, SPECTRA
from support.pairs.large_pairs import LEAST_COLUMNS, MOST_COLUMNS, SELECTIONS, draw, faults, solve
from support.pairs.oracle import dense_gsvd

# Chosen for being quick and for what they cover together.
SEEDS = (
    *(0, 7, 8, 9, 20, 27, 31, 32, 36, 59, 60, 75),
    *(99, 107, 111, 143, 148, 152, 154, 157, 158, 162, 163, 166),
)
TRAITS = (
    *("tall A", "wide L", "dependent columns", "zero columns", "columns scaled", "complex"),
    *("shuffled", "A times", "operator A", "operator L", "include_trivial", "then swapped"),
)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", SEEDS)
def test_a_large_pair_comes_out_right(seed):
    problem = draw(seed)
    assert faults(problem, solve(problem)) == [], str(problem)


@pytest.mark.parametrize("seed", [538, 627, 5253])
def test_dozens_of_copies_fit_the_tolerance_together(seed):
    """None is computed again: each takes a screen and a sweep at most."""
    problem = draw(seed)
    result = solve(problem)
    assert faults(problem, result) == []
    assert result.settings["retries"] == 0
    assert result.settings["sweeps"] < 2 * len(result.sigma)


def test_an_end_that_holds_no_finite_value_of_the_interval():
    """A count at a shift below the window is what shows it."""
    problem = draw(100437)
    assert faults(problem, solve(problem)) == []


@pytest.mark.parametrize(
    ("seed", "most_steps"),
    [(100479, 300), (100517, 1000), (1143, 100), (210042, 100)],
    ids=[
        "a target beyond a clustered end",
        "edges within clusters",
        "a factor after all",
        "a lumped factor beside a null vector",
    ],
)
def test_a_slow_strategy_gives_way(seed, most_steps):
    problem = draw(seed)
    result = solve(problem)
    assert faults(problem, result) == []
    assert result.steps <= most_steps


def test_the_slice_covers_every_family_and_selection():
    problems = [draw(seed) for seed in SEEDS]
    assert {problem.family for problem in problems} == set(FAMILIES)
    assert {problem.selection for problem in problems} == set(SELECTIONS)
    assert {tag for problem in problems for tag in problem.pair.tags} >= set(SPECTRA)
    described = " ".join(map(str, problems))
    assert [trait for trait in TRAITS if trait not in described] == []


def test_seeds_in_a_row_meet_every_combination_at_the_promised_sizes():
    combinations, met = len(FAMILIES) * len(SELECTIONS), set()
    for problem in map(draw, range(combinations)):
        met.add((problem.family, problem.selection))
        assert LEAST_COLUMNS <= problem.pair.A.shape[1] <= MOST_COLUMNS
    assert len(met) == combinations


@pytest.mark.parametrize("family", FAMILIES)
def test_the_known_values_are_those_of_dense_lapack(family, monkeypatch):
    monkeypatch.setitem(FAMILIES, family, (FAMILIES[family][0], LEAST_COLUMNS))
    pair = draw(list(FAMILIES).index(family)).pair
    truth = dense_gsvd(pair.A, pair.L)
    listed = np.r_[np.zeros(truth.zero), truth.sigma[::-1], np.full(truth.infinite, np.inf)]
    np.testing.assert_allclose(np.sort(pair.sigma), listed, rtol=large_pairs.MOST_KNOWN_ERROR)


@pytest.fixture(scope="module")
def solved():
    """Its first values are copies, and it has a common null space."""
    problem = draw(1152)
    return problem, solve(problem)


def with_columns(result, places):
    names = ("sigma", "c", "s", "error_estimate", "converged", "x", "u", "v")
    return replace(result, **{name: getattr(result, name)[..., places] for name in names})


def test_the_judge_sees_a_value_that_is_missing_inexact_or_misplaced(solved):
    problem, result = solved
    places = np.arange(len(result.sigma))
    inexact = replace(result, sigma=result.sigma * (1 + 3e-8))
    boastful = replace(result, sigma=result.sigma * (1 + 1e-9), error_estimate=0 * result.sigma)
    assert faults(problem, result) == []
    assert "values, not" in faults(problem, with_columns(result, places[1:]))[0]
    assert faults(problem, with_columns(result, places[::-1])) == ["values out of order"]
    assert faults(problem, inexact)[0] == "error 3.0e-08"
    assert "above its estimate" in faults(problem, boastful)[0]


def test_the_judge_sees_spoiled_vectors(solved):
    problem, result = solved
    twice = with_columns(result, np.r_[0, 0, 2 : len(result.sigma)])
    off_the_complement = replace(result, x=result.x + 1e-3 * problem.pair.null[:, :1].toarray())
    assert "overlap of copies" in faults(problem, twice)[0]
    assert "common null space" in faults(problem, off_the_complement)[-1]
    assert "Ax = cu" in faults(problem, replace(result, u=-result.u))[0]


def test_copies_at_the_end_of_a_targets_list_leave_room_for_the_search():
    problem = draw(500169)
    assert faults(problem, solve(problem)) == []
