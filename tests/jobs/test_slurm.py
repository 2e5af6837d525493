"""Every script of jobs/, submitted with sbatch to a private one-node SLURM."""

import json
import re
from sys import executable

import numpy as np
import pytest
from support.slurm import Cluster, private_slurm, report_in

QUICK = ("--problem", "a1:60", "-k", 3)


def a1_values(n):
    c = (n - np.arange(3)) / (2 * n)
    return c / np.sqrt(1 - c**2)


@pytest.fixture(scope="module")
def slurm_home():
    with private_slurm(4) as home:
        yield home


@pytest.fixture
def cluster(slurm_home, tmp_path):
    cluster = Cluster(slurm_home, tmp_path)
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
    job, out = cluster.submit_held("long.sbatch", *QUICK)
    # What the script's --signal line has SLURM do before the time limit.
    cluster.call("scancel", "--batch", "--signal=USR1", job)
    assert cluster.outcome(job) == [("COMPLETED", "0:0", 1)]
    assert re.search(r"by SIGUSR1.*Requeueing.*resuming from", cluster.log(), re.DOTALL)
    np.testing.assert_allclose(report_in(out)["sigma"], a1_values(60), rtol=1e-8)


def test_a_cancelled_job_checkpoints_and_stays_cancelled(cluster):
    job, out = cluster.submit_held("long.sbatch", *QUICK)
    cluster.call("scancel", job)
    ((state, _, requeues),) = cluster.outcome(job)
    assert (state, requeues) == ("CANCELLED", 0)
    assert report_in(out)["status"] == "interrupted"


@pytest.mark.parametrize(
    "arguments, code, message",
    [
        ((*QUICK, "--time-limit", 0), "4:0", "PJBD_MAX_REQUEUES"),
        (("missing.mtx", "diff1"), "2:0", "missing.mtx"),
    ],
)
def test_requeueing_has_an_end(cluster, arguments, code, message):
    job, _ = cluster.submit("long.sbatch", *arguments, PJBD_MAX_REQUEUES=0)
    assert cluster.outcome(job) == [("FAILED", code, 0)]
    assert cluster.log().count(message) == 1
    assert ("Not requeued" in cluster.log()) == (code == "4:0")


def test_a_job_with_no_time_for_a_step_is_not_requeued_for_ever(cluster):
    warned = """
import signal, sys
from pjbd.api.jobs.signals import deferred
from pjbd.cli.main import main
with deferred(signal.SIGUSR1):
    signal.raise_signal(signal.SIGUSR1)
    sys.exit(main(sys.argv[3:]))
"""
    python = cluster.python(f'exec "{executable}" -c "{warned}" "$@"')
    job, _ = cluster.submit("long.sbatch", *QUICK, PJBD_JOB_PYTHON=python)
    assert cluster.outcome(job) == [("FAILED", "3:0", 1)]
    assert "2 runs in a row ran out of time" in cluster.log()


def test_a_preempted_task_of_the_array_resumes_and_keeps_its_log(cluster):
    job, out = cluster.submit_held(
        "tau_array.sbatch", *QUICK, options=["--array=0"], PJBD_TAUS="1e-12"
    )
    cluster.call("scontrol", "requeue", job)
    assert cluster.outcome(job) == [("COMPLETED", "0:0", 1)]
    assert re.findall(r"began at step (\d+)", cluster.log()) == ["0", "3"]
    np.testing.assert_allclose(report_in(out / "tau-1e-12")["sigma"], a1_values(60), rtol=1e-8)


@pytest.mark.parametrize(("launcher", "told"), [(None, "2"), ("mpiexec", "")])
def test_srun_alone_is_told_the_cpus_of_a_task(cluster, launcher, told):
    python = cluster.python('echo "cpus=$SRUN_CPUS_PER_TASK"')
    more = {"options": ["--cpus-per-task=2"], "PJBD_LAUNCHER": launcher}
    job, _ = cluster.submit("run.sbatch", PJBD_JOB_PYTHON=python, **more)
    assert cluster.outcome(job) == [("COMPLETED", "0:0", 0)]
    assert re.findall(r"cpus=(.*)", cluster.log()) == [told] * 2


@pytest.mark.parametrize("grant", ["--mem=600", "--mem-per-cpu=300"])
def test_a_limit_on_memory_is_seen_though_nothing_enforces_it(cluster, grant):
    job, _ = cluster.submit("run.sbatch", "--problem", "grid:2000x2000", options=[grant])
    assert cluster.outcome(job) == [("FAILED", "2:0", 0)]
    assert 0.1 < float(re.search(r"on each rank, and (\S+) GB are free", cluster.log())[1]) < 0.315


def test_the_array_over_tau(cluster):
    taus = "1e-11 1e-13"
    job, out = cluster.submit("tau_array.sbatch", *QUICK, options=["--array=0-2"], PJBD_TAUS=taus)
    assert sorted(code for _, code, _ in cluster.outcome(job)) == ["0:0", "0:0", "2:0"]
    assert "No value in PJBD_TAUS" in cluster.log()
    for tau in taus.split():
        report = report_in(out / f"tau-{tau}")
        assert report["settings"]["tau"] == float(tau)
        np.testing.assert_allclose(report["sigma"], a1_values(60), rtol=1e-8)


def test_the_scaling_sweep_goes_on_where_it_was_preempted(cluster):
    python = cluster.python(
        f'''case "$SLURM_RESTART_COUNT $*" in " "*grid:16x7*) echo held >&2; exec sleep 200; esac
        echo "$*" >&2; exec "{executable}" "$@"'''
    )
    grids = {"PJBD_STRONG_GRID": "12x7", "PJBD_WEAK_GRID": "8x7"}
    job, out = cluster.submit("scaling.sbatch", PJBD_JOB_PYTHON=python, **grids)
    cluster.wait_until(lambda: "held" in cluster.log() or not cluster.queued(job))
    cluster.call("scontrol", "requeue", job)
    assert cluster.outcome(job) == [("COMPLETED", "0:0", 1)]
    assert cluster.log().count("grid:8x7") == 1 and not list(out.glob("*.part*"))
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
