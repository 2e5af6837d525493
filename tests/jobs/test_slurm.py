"""Every script of jobs/, submitted with sbatch to a private one-node SLURM."""

import json
import re
import shutil
import tempfile
import time
from pathlib import Path
from sys import executable

import numpy as np
import pytest
from support.launch import ROOT, finish, start

LOCAL_SLURM = ROOT / "scripts" / "dev" / "local_slurm.sh"

QUICK = ("--problem", "a1:60", "-k", 3)
MANY_STEPS = ("--problem", "a1:2000", "-k", 3, "--basis-size", 8, "--max-steps", 10**6)

# Until it is requeued, a job checkpoints at every step, which keeps it running for a signal.
DAWDLE = """#!/bin/sh
[ -n "$SLURM_RESTART_COUNT" ] || set -- "$@" --checkpoint-every 0.000001
exec "{python}" "$@"
"""


def a1_values(n):
    c = (n - np.arange(3)) / (2 * n)
    return c / np.sqrt(1 - c**2)


def report_in(folder):
    return json.loads((folder / "result.json").read_text())


@pytest.fixture(scope="module")
def slurm_conf():
    usable = finish(start([LOCAL_SLURM, "check"]))
    if usable.returncode:
        pytest.skip(usable.stderr.strip())
    folder = tempfile.mkdtemp(prefix="slurm-")  # Short, because it holds sockets.
    started = finish(start([LOCAL_SLURM, "start", folder]))
    assert started.returncode == 0, started.stderr
    yield Path(folder, "slurm.conf")
    stopped = finish(start([LOCAL_SLURM, "stop", folder]))
    assert stopped.returncode == 0, stopped.stderr
    assert not any(folder in command_line(path) for path in Path("/proc").glob("[0-9]*/cmdline"))
    shutil.rmtree(folder)


def command_line(path):
    try:
        return path.read_text(errors="replace")
    except OSError:  # The process has ended since it was listed.
        return ""


class Cluster:
    def __init__(self, conf, folder):
        self.folder = folder
        self.env = {"SLURM_CONF": conf, "PJBD_HOME": ROOT, "PJBD_JOB_PYTHON": executable}

    def call(self, *command, **env):
        done = finish(start(list(map(str, command)), self.folder, {**self.env, **env}))
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, script, *arguments, options=(), **env):
        path = ROOT / "jobs" / script
        job = self.call("sbatch", "--parsable", "--ntasks=2", *options, path, *arguments, **env)
        return job.strip(), self.folder / "results" / job.strip()

    def log(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("slurm-*.out")))

    def wait_until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, self.call("squeue") + self.log()
            time.sleep(0.05)

    def queued(self, job):
        return bool(self.call("squeue", "--noheader", "--jobs", job).strip())

    def submit_long_and_await_a_checkpoint(self):
        python = self.folder / "dawdle"
        python.write_text(DAWDLE.format(python=executable))
        python.chmod(0o755)
        job, out = self.submit("long.sbatch", *MANY_STEPS, PJBD_JOB_PYTHON=python)
        self.wait_until(lambda: any(out.glob("checkpoint-*")) or not self.queued(job))
        return job, out

    def outcome(self, job):
        """The state, exit code and count of requeues of each task, once the job has ended."""
        self.wait_until(lambda: not self.queued(job))
        lines = self.call("scontrol", "--oneliner", "show", "job", job).splitlines()
        tasks = [dict(re.findall(r"(\w+)=(\S+)", line)) for line in lines]
        return [(task["JobState"], task["ExitCode"], int(task["Restarts"])) for task in tasks]


@pytest.fixture
def cluster(slurm_conf, tmp_path):
    cluster = Cluster(slurm_conf, tmp_path)
    yield cluster
    print(cluster.log())
    cluster.call("scancel", "--partition=local")


@pytest.mark.parametrize("launcher", [None, "mpiexec"])
def test_one_run(cluster, launcher):
    job, out = cluster.submit("run.sbatch", *QUICK, PJBD_LAUNCHER=launcher)
    assert cluster.outcome(job) == [("COMPLETED", "0:0", 0)]
    assert report_in(out)["ranks"] == 2
    np.testing.assert_allclose(report_in(out)["sigma"], a1_values(60), rtol=1e-8)


def test_a_warned_job_checkpoints_requeues_itself_and_resumes(cluster):
    job, out = cluster.submit_long_and_await_a_checkpoint()
    # What the script's --signal line has SLURM do before the time limit.
    cluster.call("scancel", "--batch", "--signal=USR1", job)
    assert cluster.outcome(job) == [("COMPLETED", "0:0", 1)]
    assert re.search(r"by SIGUSR1.*Requeueing.*resuming from", cluster.log(), re.DOTALL)
    np.testing.assert_allclose(report_in(out)["sigma"], a1_values(2000), rtol=1e-8)


def test_a_cancelled_job_checkpoints_and_stays_cancelled(cluster):
    job, out = cluster.submit_long_and_await_a_checkpoint()
    cluster.call("scancel", job)
    ((state, _, requeues),) = cluster.outcome(job)
    assert (state, requeues) == ("CANCELLED", 0)
    assert report_in(out)["status"] == "interrupted"


@pytest.mark.parametrize(
    "arguments, code, message",
    [
        ((*MANY_STEPS, "--time-limit", 0.001), "4:0", "PJBD_MAX_REQUEUES"),
        (("missing.mtx", "diff1"), "2:0", "missing.mtx"),
    ],
)
def test_requeueing_has_an_end(cluster, arguments, code, message):
    job, _ = cluster.submit("long.sbatch", *arguments, PJBD_MAX_REQUEUES=0)
    assert cluster.outcome(job) == [("FAILED", code, 0)]
    assert cluster.log().count(message) == 1
    assert ("Not requeued" in cluster.log()) == (code == "4:0")


def test_the_array_over_tau(cluster):
    taus = "1e-11 1e-13"
    job, out = cluster.submit("tau_array.sbatch", *QUICK, options=["--array=0-2"], PJBD_TAUS=taus)
    assert sorted(code for _, code, _ in cluster.outcome(job)) == ["0:0", "0:0", "2:0"]
    assert "No value in PJBD_TAUS" in cluster.log()
    for tau in taus.split():
        report = report_in(out / f"tau-{tau}")
        assert report["settings"]["tau"] == float(tau)
        np.testing.assert_allclose(report["sigma"], a1_values(60), rtol=1e-8)


def test_the_scaling_sweep(cluster):
    job, out = cluster.submit("scaling.sbatch", PJBD_STRONG_GRID="12x7", PJBD_WEAK_GRID="8x7")
    assert cluster.outcome(job) == [("COMPLETED", "0:0", 0)]
    lines = (out / "scaling.md").read_text().splitlines()[2:]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    names = ["-".join(row[:3]) for row in rows]
    assert names == ["strong-1-12x7", "strong-2-12x7", "weak-1-8x7", "weak-2-16x7"]
    reports = [json.loads((out / f"{name}.json").read_text()) for name in names]
    assert [report["ranks"] for report in reports] == [1, 2, 1, 2]
    lowest = 4 * np.sin(np.pi / (2 * np.array([12, 12, 8, 16]))) ** 2
    np.testing.assert_allclose([r["sigma"][0] for r in reports], (1 - lowest / 20) / lowest**0.5)
    t = [report["seconds"]["solve"] for report in reports]
    assert [row[-1] for row in rows] == [f"{e:.0%}" for e in (1, t[0] / t[1] / 2, 1, t[2] / t[3])]
