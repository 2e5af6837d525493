"""Stopped runs go on with their work kept, those of the first release too."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import distance, noisy_equation
from support.regularizing import LARGE, SMALL, regularize, round_by_round

import pjbd
from pjbd.cli.main import main
from pjbd.parallel.control import Control
from pjbd.parallel.convert import as_pair
from pjbd.tikhonov import driver
from pjbd.tikhonov.l2.iteration import Iteration
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.search import Search

STORED = Path(__file__).parents[1] / "fixtures"
A, L, B, NOISE = noisy_equation("deriv2", 16)
COLUMNS = np.column_stack([B, 1.001 * B[::-1]])


def report(capsys, line, code=0):
    assert main(["regularize", "--problem", "deriv2:30", *line.split(), "--json"]) == code
    out, err = capsys.readouterr()
    return json.loads(out) if out else err


@pytest.mark.parametrize(
    ("name", "options", "stage", "rounds_kept"),
    [
        ("", "--noise-level 0.01", Search, 1),
        ("-gcv", "", Search, 12),
        ("-iteration", "--rule iteration --noise-level 0.01 --scale 1", Iteration, 3),
    ],
)
def test_a_released_checkpoint_saves_its_rounds(
    capsys, tmp_path, monkeypatch, name, options, stage, rounds_kept
):
    shutil.copytree(STORED / f"regularize-checkpoint-1{name}", tmp_path / "out")
    advance, rounds = stage.advance, []
    monkeypatch.setattr(stage, "advance", lambda self: rounds.append(advance(self)))
    whole, needed = report(capsys, options), len(rounds)
    resumed = report(capsys, f"{options} --resume --out {tmp_path}/out")
    assert len(rounds) - needed <= needed - rounds_kept
    for key in ("lambda", "residual_norm", "seminorm"):
        assert resumed[key] == pytest.approx(whole[key], rel=1e-5)


def test_a_released_result_opens_and_passes_for_no_other_penalty(capsys, tmp_path):
    shutil.copytree(STORED / "regularize-result-1", tmp_path / "out")
    stored, line = (
        pjbd.load_result(tmp_path / "out"),
        f"--lambda 0.01 --resume --out {tmp_path}/out",
    )
    assert report(capsys, f"{line} --plot")["seconds"] == stored.seconds
    assert report(capsys, "--lambda 0.01")["seminorm"] == pytest.approx(stored.seminorm)
    for other in ("--penalty l1", "--nonneg"):
        assert "was not given" in report(capsys, f"{line} {other} --tol 1e-5", code=2)


@pytest.mark.parametrize(
    ("limits", "options"),
    [
        pytest.param(
            SMALL,
            {"b": B, "penalty": "tv", "nonneg": True, "lambda_": 0.003},
            marks=pytest.mark.parallel,
        ),
        (LARGE, {"b": B, "penalty": "l1", "nonneg": True, "noise_norm": NOISE}),
        pytest.param(
            LARGE,
            {"b": COLUMNS, "weights": np.arange(16.0), "precond": "none"},
            marks=pytest.mark.parallel,
        ),
    ],
    ids=["interior point", "admm", "columns"],
)
def test_stopped_after_every_round(shared_tmp, limits, options):
    problem = {"A": aslinearoperator(A), "L": L, **options}
    whole = regularize(limits, **problem)
    result, stops = round_by_round(shared_tmp, limits, **problem)
    assert stops >= 4
    assert distance(result.x, whole.x) < 1e-3
    assert result.steps <= 1.3 * whole.steps
    recalled = pjbd.regularize(**problem, out=shared_tmp, resume=True)
    np.testing.assert_array_equal(recalled.lambda_, result.lambda_)


class Halting(Control):
    """Stops at the `calls`-th chance within a round, and keeps each state that it is shown."""

    def __init__(self, calls, saved=None):
        self.calls, self.saved, self.states = calls, saved, []
        self.left = 0  # Of the calls, after the first round.

    def restore(self):
        return self.saved

    def halted(self):
        self.calls -= 1
        return self.calls < 0

    def tick(self, progress, snapshot):
        state, self.left = snapshot(), self.left or self.calls
        copies = {name: (space, rows.copy()) for name, (space, rows) in state.vectors.items()}
        self.states.append(type(state)(json.loads(json.dumps(state.values)), state.small, copies))
        return self.calls < 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"precond": "none"},
        {"precond": "jacobi"},
        {"rule": "iteration", "precond": "none"},
        {"nonneg": True},
        {"penalty": "tv"},
    ],
    ids=str,
)
def test_a_stop_within_a_round_leaves_the_last_whole_one(comm, options):
    options = TikhonovOptions(noise_norm=NOISE, **options)
    with as_pair(aslinearoperator(A), L, comm) as pair:
        data = driver.Data(B[slice(*pair.A.getOwnershipRange())])

        def solve(control):
            return driver.solve(pair.A, pair.L, data, options, control, LARGE)

        counting, at_once = Halting(10**6), Halting(0)
        whole = solve(counting)
        assert solve(at_once).status == "interrupted" and not at_once.states
        halting = Halting(10**6 - (counting.left + counting.calls) // 2)
        assert solve(halting).status == "interrupted"
        before, after = halting.states[-2:]
        assert json.dumps(before.values) == json.dumps(after.values)
        for name, (_, rows) in before.vectors.items():
            np.testing.assert_array_equal(after.vectors[name][1], rows)
        resumed = solve(Halting(10**6, after))
    assert resumed.status == "converged" and resumed.steps <= whole.steps + 2
    assert resumed.seminorm == pytest.approx(whole.seminorm, rel=10 * options.tol)
