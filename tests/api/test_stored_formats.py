"""Checkpoints of format 1, as the solvers wrote them, must resume in every later version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from pjbd.api.gsvd import gsvd_task
from pjbd.api.jobs.job import Job
from pjbd.api.jobs.job_control import Listener
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.operands import built_in_pair
from pjbd.jbd.recurrence import Recurrence
from pjbd.partial_gsvd.options import GsvdOptions

STORED = Path(__file__).parents[1] / "fixtures"
# What the run of the stored checkpoints takes without a stop.
RELEASED_STEPS = 55


def report_of(run_cli, *arguments):
    done = run_cli(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


@pytest.mark.parametrize("step", [20, 50])
def test_a_run_resumes(run_cli, tmp_path, step):
    """One is stopped while it finds values, the other while it looks for missed copies."""
    shutil.copytree(STORED / f"run-checkpoint-1-step{step}", tmp_path / "out")
    command = "run --problem grid:7x7 --which smallest -k 3 --basis-size 12 --resume --out"
    report, said = report_of(run_cli, *command.split(), tmp_path / "out")
    along = 4 * np.sin(np.pi * np.arange(7) / 14) ** 2
    values = np.sort(np.add.outer(along, along), axis=None)[:-4:-1]
    np.testing.assert_allclose(report["sigma"], (1 - values / 20) / np.sqrt(values), rtol=1e-8)
    assert "resuming from the checkpoint" in said


@pytest.mark.parametrize("step", [20, 50])
def test_a_resumed_run_does_only_the_work_that_is_left(tmp_path, step, monkeypatch, comm):
    shutil.copytree(STORED / f"run-checkpoint-1-step{step}", tmp_path / "out")
    taken, take = [], Recurrence.step
    monkeypatch.setattr(Recurrence, "step", lambda *args: taken.append(take(*args)))
    with built_in_pair("grid:7x7", comm) as pair:
        task = gsvd_task(pair, GsvdOptions(k=3, which="smallest", basis_size=12))
        with Job(comm, JobOptions(tmp_path / "out", resume=True), Listener()) as job:
            result = job.run(task).result
    assert result.status == "converged"
    assert len(taken) == result.steps - step <= RELEASED_STEPS + 2 - step


def test_a_regularization_resumes(run_cli, tmp_path):
    shutil.copytree(STORED / "regularize-checkpoint-1", tmp_path / "out")
    command = ["regularize", "--problem", "deriv2:30", "--noise-level", "0.01"]
    resumed, said = report_of(run_cli, *command, "--resume", "--out", tmp_path / "out")
    assert resumed["residual_norm"] == pytest.approx(1.01 * resumed["noise_norm"], rel=1e-4)
    assert "resuming from the checkpoint" in said
