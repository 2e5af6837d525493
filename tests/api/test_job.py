"""The job around a solve: its directory, limits, signals and resuming."""

import os
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from support.full_disk import files_limited_to
from support.toy_task import STEPS, ToyOptions, exact, run_toy, signal_at

from pjbd import InputError, load_result
from pjbd.api.jobs import job_control
from pjbd.api.jobs.job_options import JobOptions, parse_duration
from pjbd.io.storage import directory_lock, out_directory
from pjbd.parallel.agree import on_root
from pjbd.parallel.runtime import MPI

pytestmark = pytest.mark.parallel

STORED = Path(__file__).parents[1] / "fixtures"


def whole(comm, outcome):
    return np.concatenate(comm.allgather(outcome.result.x))


def listing(comm, folder):
    comm.Barrier()
    return on_root(comm, lambda: sorted(os.listdir(folder)))


@pytest.fixture(autouse=True)
def time_for_one_step(monkeypatch):
    """However busy the machine."""
    monkeypatch.setattr(job_control, "GRACE_SECONDS", 1e3)


def test_result_is_stored_with_its_report(comm, shared_tmp):
    outcome, _ = run_toy(comm, out=shared_tmp / "new" / "deep", checkpoint_every=0)
    stored = load_result(shared_tmp / "new" / "deep")
    assert np.array_equal(stored.x, exact())
    assert stored.report == outcome.report
    assert (stored.format, stored.ranks, stored.lambda_) == (1, comm.size, 1.0)
    assert stored.report["lambda"] == 1.0
    assert min(stored.seconds[phase] for phase in ("read", "solve", "write", "checkpoint")) > 0
    assert listing(comm, shared_tmp / "new" / "deep") == ["result.json", "x.npy"]


def test_result_is_replaced_only_with_overwrite(comm, shared_tmp):
    run_toy(comm, out=shared_tmp)
    with pytest.raises(InputError, match="holds a result already.*--overwrite"):
        run_toy(comm, ToyOptions(weight=2), out=shared_tmp)
    with pytest.raises(InputError, match="result of another run: weight was 1.0 and is now 2"):
        run_toy(comm, ToyOptions(weight=2), out=shared_tmp, resume=True)
    assert load_result(shared_tmp).lambda_ == 1
    run_toy(comm, ToyOptions(weight=2), out=shared_tmp, overwrite=True)
    assert load_result(shared_tmp).lambda_ == 2


def test_users_own_files_are_kept(comm, shared_tmp):
    on_root(comm, lambda: [(shared_tmp / name).write_text("mine") for name in ("x.npy", "a.txt")])
    with pytest.raises(InputError, match="holds x.npy already"):
        run_toy(comm, out=shared_tmp, resume=True)
    run_toy(comm, out=shared_tmp, overwrite=True)
    assert (shared_tmp / "a.txt").read_text() == "mine"


@pytest.mark.parametrize("out", ["file", "file/below"])
def test_unwritable_directory_is_refused_before_the_solve(comm, shared_tmp, out):
    on_root(comm, (shared_tmp / "file").touch)
    with pytest.raises(InputError, match="cannot write in .*[Nn]ot a directory"):
        run_toy(comm, out=shared_tmp / out, before_tick=pytest.fail)


def test_failed_run_leaves_no_directory(comm, shared_tmp):
    def refuse(step):
        raise InputError("bad pair")

    with pytest.raises(InputError, match="bad pair"):
        run_toy(comm, out=shared_tmp / "a" / "b", before_tick=refuse)
    assert listing(comm, shared_tmp) == []


def test_directory_serves_one_run_at_a_time(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr(directory_lock, "LOCK_SECONDS", 0)
    with out_directory.OutDirectory(comm, shared_tmp), pytest.raises(InputError, match="in use"):
        run_toy(comm, out=shared_tmp, overwrite=True)


@pytest.mark.parametrize("moved", [0, 1])
def test_crash_while_a_result_is_moved_into_place(comm, shared_tmp, monkeypatch, moved):
    run_toy(comm, out=shared_tmp)
    move, done = Path.replace, []

    def crash(path, target):
        if len(done) == moved:
            raise OSError("the node is gone")
        done.append(move(path, target))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", crash)
        run_toy(comm, shift=1, out=shared_tmp, overwrite=True)
    with pytest.raises(InputError, match="cannot read"):
        on_root(comm, lambda: load_result(shared_tmp))
    outcome, record = run_toy(comm, shift=1, out=shared_tmp, resume=True)
    assert record.steps == []
    assert np.array_equal(whole(comm, outcome), exact() + exact()[0])


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_signal_on_one_rank_stops_all_and_resume_goes_on(comm, shared_tmp, number):
    before = signal.getsignal(number)
    outcome, _ = run_toy(comm, out=shared_tmp, before_tick=signal_at(comm, 3, number))
    assert (outcome.result.status, outcome.result.steps) == ("interrupted", 3)
    assert number.name in outcome.result.message
    assert signal.getsignal(number) == before
    with pytest.raises(InputError, match="holds a checkpoint: give --resume"):
        run_toy(comm, out=shared_tmp)
    outcome, record = run_toy(comm, out=shared_tmp, resume=True)
    assert record.steps == list(range(3, STEPS))
    assert np.array_equal(whole(comm, outcome), exact())


def test_callers_own_handler_is_left_in_charge(comm, shared_tmp):
    seen = []
    before = signal.signal(signal.SIGUSR1, lambda number, frame: seen.append(number))
    try:
        outcome, _ = run_toy(comm, out=shared_tmp, before_tick=signal_at(comm, 3))
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert outcome.result.status == "converged"
    assert comm.allreduce(len(seen)) == 1


def test_one_command_line_gets_there_however_short_the_limit(comm, shared_tmp):
    runs = [run_toy(comm, out=shared_tmp, resume=True, time_limit=0) for _ in range(STEPS + 1)]
    assert [outcome.result.steps for outcome, _ in runs] == [*range(1, STEPS + 1), STEPS]
    (last, _), (again, record) = runs[-2:]
    assert record.steps == []
    assert again.report == last.report
    assert np.array_equal(whole(comm, again), exact())


def test_resume_on_another_number_of_ranks(comm, shared_tmp):
    on_root(comm, lambda: run_toy(MPI.COMM_SELF, out=shared_tmp, time_limit=0)[1])
    outcome, record = run_toy(comm, out=shared_tmp, resume=True, time_limit=0)
    assert record.steps == [1, 2]
    on_root(comm, lambda: run_toy(MPI.COMM_SELF, out=shared_tmp, resume=True)[1])
    assert np.array_equal(load_result(shared_tmp).x, exact())


def test_cap_on_steps_can_be_raised(comm, shared_tmp):
    run_toy(comm, ToyOptions(max_steps=5), out=shared_tmp)
    outcome, record = run_toy(comm, ToyOptions(max_steps=5), out=shared_tmp, resume=True)
    assert (outcome.result.status, record.steps) == ("not_converged", [])
    outcome, record = run_toy(comm, ToyOptions(max_steps=50), out=shared_tmp, resume=True)
    assert (outcome.result.status, record.steps[0]) == ("converged", 5)


def test_checkpoint_of_another_run_is_refused_by_name(comm, shared_tmp):
    run_toy(comm, out=shared_tmp, time_limit=0)
    with pytest.raises(InputError, match="checkpoint of another run: b has other entries"):
        run_toy(comm, shift=1e-6, out=shared_tmp, resume=True)
    with pytest.raises(InputError, match="weight was 1.0 and is now 3"):
        run_toy(comm, ToyOptions(weight=3), out=shared_tmp, resume=True)
    _, record = run_toy(comm, ToyOptions(weight=3), out=shared_tmp, resume=True, overwrite=True)
    assert record.steps[0] == 0
    assert listing(comm, shared_tmp) == ["result.json", "x.npy"]


def test_full_disk_costs_neither_the_checkpoint_nor_the_values(comm, shared_tmp):
    with ExitStack() as stack:

        def fill(step):
            if step == 4 and comm.rank == comm.size - 1:
                stack.enter_context(files_limited_to(100))

        outcome, record = run_toy(comm, out=shared_tmp, checkpoint_every=0, before_tick=fill)
    assert np.array_equal(whole(comm, outcome), exact())
    assert "the result was not saved" in outcome.unsaved
    assert "no checkpoint at step 4" in record.warnings[0]
    assert listing(comm, shared_tmp) == ["checkpoint-000002", "checkpoint-000003"]
    _, record = run_toy(comm, out=shared_tmp, resume=True)
    assert record.steps[0] == 3


def test_checkpoint_of_format_1_is_still_resumed(comm, shared_tmp):
    on_root(comm, lambda: shutil.copytree(STORED / "toy-checkpoint-1", shared_tmp / "run"))
    outcome, record = run_toy(comm, out=shared_tmp / "run", resume=True)
    assert record.steps[0] == 3
    assert np.array_equal(whole(comm, outcome), exact())


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), (0.5, 0.5), ("01:02:03", 3723), ("2-00:00:01", 172801)]
)
def test_durations(text, seconds):
    assert parse_duration("limit", text) == seconds


@pytest.mark.parametrize("text", ["-1", "nan", "10:00", "1:61:00", "soon", "", True, [1]])
def test_bad_durations(text):
    with pytest.raises(InputError, match="--time-limit must be seconds"):
        JobOptions(time_limit=text)
