"""Claims on a directory, in one process. tests/jobs has runs on different clients."""

import os
import signal
import subprocess
import time

import pytest
from support.toy_task import run_toy

from pjbd import InputError
from pjbd.io.storage import directory_lock
from pjbd.io.storage.directory_lock import CLAIM, DirectoryLock
from pjbd.io.storage.durable import paths_like
from pjbd.parallel.agree import on_root


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """The claim of a run on another node, and the seconds slept, during which it may beat."""
    claim, slept = tmp_path / f"{CLAIM}-0123@far-node-89ab", []
    claim.touch()
    monkeypatch.setattr(directory_lock, "LOCK_SECONDS", 0)
    monkeypatch.setattr(time, "sleep", slept.append)
    return claim, slept


@pytest.mark.parametrize(("age", "wait"), [(-1000, 30), (10, 20), (1000, 5)])
def test_a_silent_claim_is_watched_and_then_removed(elsewhere, age, wait):
    claim, slept = elsewhere
    os.utime(claim, (time.time() - age,) * 2)
    said = []
    DirectoryLock(claim.parent, said.append).release()
    assert sum(slept) == pytest.approx(wait, abs=2)
    assert "a run on far-node;" in said[0] and os.listdir(claim.parent) == []


def test_a_beat_counts_however_wrong_its_clock(elsewhere, monkeypatch):
    claim, _ = elsewhere
    os.utime(claim, (1, 1))
    monkeypatch.setattr(time, "sleep", lambda _: os.utime(claim, (2, 2)))
    with pytest.raises(InputError, match="in use by another run of pjbd on far-node$"):
        DirectoryLock(claim.parent, print)
    assert list(claim.parent.iterdir()) == [claim]


def test_a_claim_made_at_the_same_moment_is_not_missed(elsewhere, monkeypatch):
    claim, _ = elsewhere
    claim.unlink()
    fresh_path, beats = directory_lock.fresh_path, iter(range(1000))
    monkeypatch.setattr(directory_lock, "fresh_path", lambda *at: claim.touch() or fresh_path(*at))
    monkeypatch.setattr(time, "sleep", lambda _: os.utime(claim, (next(beats),) * 2))
    with pytest.raises(InputError, match="in use"):
        DirectoryLock(claim.parent, print)
    assert list(claim.parent.iterdir()) == [claim]


def test_the_heartbeat_outlives_every_signal_that_the_run_can(tmp_path, monkeypatch):
    started, popen = [], subprocess.Popen

    def recorded(*args, **options):
        started.append(popen(*args, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", recorded)
    monkeypatch.setattr(directory_lock, "BEAT_SECONDS", 0.01)
    lock = DirectoryLock(tmp_path, print)
    try:
        for name in ["HUP", "INT", "QUIT", "TERM", "USR1", "USR2", "ALRM", "XCPU", "TSTP", "RTMIN"]:
            started[0].send_signal(getattr(signal, f"SIG{name}"))
        (claim,) = paths_like(tmp_path, CLAIM)
        os.utime(claim, (1, 1))
        deadline = time.monotonic() + 30
        while claim.stat().st_mtime == 1:
            assert started[0].poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
    finally:
        lock.release()
    assert signal.SIGUSR2 not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.parallel
def test_a_run_that_was_taken_for_dead_changes_nothing_more(comm, shared_tmp):
    def take_over(step):
        if step == 3:
            on_root(comm, lambda: paths_like(shared_tmp, CLAIM)[0].unlink())

    outcome, _ = run_toy(comm, out=shared_tmp, checkpoint_every=0, before_tick=take_over)
    assert "has been taken over" in outcome.unsaved
    left = on_root(comm, lambda: sorted(os.listdir(shared_tmp)))
    assert left == ["checkpoint-000001", "checkpoint-000002"]
