"""Stops within a step or the set-up, and runs that never have the time for a step."""

import signal

import numpy as np
import pytest
from support.toy_task import STEPS, ToyResult, exact, run_toy, signal_at

import pjbd
from pjbd.api.jobs import job_control
from pjbd.api.jobs.job_control import MOST_CALLS, JobControl
from pjbd.io.storage.checkpoint import list_checkpoints
from pjbd.parallel.control import Progress, Snapshot, Stop
from pjbd.parallel.runtime import MPI

pytestmark = pytest.mark.parallel


@pytest.fixture
def clock(monkeypatch):
    """The job's time on this rank, which passes only when a test adds to `clock[0]`."""
    now = [0.0]
    monkeypatch.setattr(job_control, "perf_counter", lambda: now[0])
    return now


def long_steps(comm, clock, calls, seconds):
    """A `within_step` of 1000 iterations, each of which takes `seconds` on the last rank only."""

    def within_step(step, control):
        for _ in range(1000):
            clock[0] += seconds * (comm.rank == comm.size - 1)
            calls.append(step)
            if control.halted():
                return True
        return False

    return within_step


@pytest.mark.parametrize(("seconds", "late"), [(0.5, 0), (2**-10, MOST_CALLS)])
def test_one_ranks_clock_stops_all_at_one_iteration(comm, shared_tmp, clock, seconds, late):
    calls = []
    steps = long_steps(comm, clock, calls, seconds)
    outcome, _ = run_toy(comm, out=shared_tmp, time_limit=2500 * seconds, within_step=steps)
    assert comm.allgather(len(calls)) == [len(calls)] * comm.size
    assert 2500 <= len(calls) <= 2500 + late
    assert outcome.result.message.startswith("stopped by the time limit at step 2; a checkpoint")
    _, record = run_toy(comm, out=shared_tmp, resume=True)
    assert record.steps == list(range(2, STEPS))
    assert np.array_equal(pjbd.load_result(shared_tmp).x, exact())


def test_quick_iterations_add_few_reductions(comm, clock, monkeypatch):
    calls, checks, agree = [], [], JobControl._agree_on_stop
    monkeypatch.setattr(JobControl, "_agree_on_stop", lambda self: checks.append(1) or agree(self))
    run_toy(comm, within_step=long_steps(comm, clock, calls, 1e-4))
    assert len(calls) == 1000 * STEPS and len(checks) < len(calls) / 10


@pytest.mark.parametrize("ticks", [False, True])
def test_a_stop_in_the_set_up_is_told_and_costs_no_checkpoint(comm, shared_tmp, clock, ticks):
    def set_up(control):
        x = np.zeros_like(control.restore().vectors["x"][1])
        assert not any(control.halted() for _ in range(100))
        signal_at(comm, 0, signal.SIGTERM)(0)
        with pytest.raises(Stop):
            control.poll()
        fresh = Snapshot({"steps": 0}, {}, {"x": ("n", x)})
        assert not ticks or control.tick(Progress(0, 0, 0, ""), lambda: fresh)
        return ToyResult("interrupted", x[0], 1.0, 0)

    run_toy(comm, out=shared_tmp, before_tick=signal_at(comm, 3))
    outcome, _ = run_toy(comm, out=shared_tmp, resume=True, solve=set_up)
    assert outcome.result.message.startswith("stopped by SIGTERM at step 0; the checkpoint stands")
    assert run_toy(comm, out=shared_tmp, resume=True)[1].steps[0] == 3


def test_the_first_step_has_its_grace_and_no_more(comm, shared_tmp, clock):
    def run(step_seconds):
        steps = long_steps(comm, clock, [], step_seconds / 1000)
        return run_toy(comm, out=shared_tmp, resume=True, time_limit=0, within_step=steps)[0].result

    short, long = 0.9 * job_control.GRACE_SECONDS, 1.1 * job_control.GRACE_SECONDS
    ends = [(result.status, result.steps) for result in map(run, (short, long, short, long))]
    assert ends == [("interrupted", step) for step in (1, 1, 2, 2)]
    stuck = run(long)
    assert stuck.status == "not_converged" and "2 runs in a row ran out of time" in stuck.message
    assert list_checkpoints(shared_tmp)
    assert run_toy(comm, out=shared_tmp, resume=True)[1].steps == list(range(2, STEPS))


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGUSR1, "not_converged"), (signal.SIGTERM, "interrupted")]
)
def test_warnings_count_as_running_out_of_time_and_preemption_does_not(
    comm, shared_tmp, number, status
):
    options = {"out": shared_tmp, "resume": True, "before_tick": signal_at(comm, 0, number)}
    assert [run_toy(comm, **options)[0].result.status for _ in range(2)] == ["interrupted", status]


@pytest.mark.parametrize("call", [1, 2, 3, 4, 30, 400])
def test_the_solver_is_stopped_anywhere_and_resumed(comm, shared_tmp, monkeypatch, call):
    """The first calls are between the parts of the set-up, the next in calibration."""
    pair, calls, halted = (np.diag(np.arange(1.0, 31)) + 0.1, "diff1"), [], JobControl.halted
    options = {"k": 1, "precond": "none", "out": shared_tmp, "resume": True}

    def signalled(self):
        calls.append(signal_at(comm, call, signal.SIGTERM)(len(calls) + 1))
        return halted(self)

    stopping = pytest.raises(pjbd.Interrupted, match="SIGTERM.*written")
    with monkeypatch.context() as patch, stopping as stopped:
        patch.setattr(JobControl, "halted", signalled)
        pjbd.gsvd(*pair, **options)
    assert {"method", "precond", "scales"} <= stopped.value.result.settings.keys()
    assert call <= len(calls) <= call + MOST_CALLS
    # The finite values are the reciprocals of the nonzero singular values of L A⁻¹.
    least = np.linalg.svd(np.diff(np.linalg.inv(pair[0]), axis=0), compute_uv=False)[-1]
    assert pjbd.gsvd(*pair, **options).sigma == pytest.approx([1 / least], rel=1e-8)


@pytest.fixture
def ctrl_c(comm, monkeypatch):
    """A solve with Python's usual handler, whose last rank gets Ctrl-C at step 3."""
    tick, before = JobControl.tick, signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupted(presses, **options):
        def pressed(self, progress, snapshot):
            for _ in range(presses):
                signal_at(comm, 3, signal.SIGINT)(progress.steps)
            return tick(self, progress, snapshot)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            patch.setattr(JobControl, "tick", pressed)
            pjbd.gsvd(np.diag(np.arange(1.0, 31)), "identity", k=1, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        return str(caught.value)

    yield interrupted
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_in_python_leaves_a_checkpoint_and_is_then_raised(ctrl_c, shared_tmp):
    assert "step 3; a checkpoint was written, and resume=True" in ctrl_c(1, out=shared_tmp)
    assert list_checkpoints(shared_tmp)
    result = pjbd.gsvd(np.diag(np.arange(1.0, 31)), "identity", k=1, out=shared_tmp, resume=True)
    assert result.sigma == pytest.approx([30], rel=1e-8)


def test_ctrl_c_does_not_wait_if_pressed_twice_or_with_no_directory(ctrl_c, comm, tmp_path):
    if comm.rank == comm.size - 1:
        assert ctrl_c(2, out=tmp_path, comm=MPI.COMM_SELF) == ctrl_c(1, comm=MPI.COMM_SELF) == ""
