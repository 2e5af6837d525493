"""One run at a time in a directory, whichever nodes the runs are on.

File locks cannot do that: many network mounts keep them to one node, and on others a dead node
holds them until it returns. So a run leaves a claim, an empty file that it touches every second.
It holds the directory if it finds no other claim after making its own. A claim that has fallen
silent is removed by the next run, and its owner, should it wake, may change nothing more.
"""

import errno
import fcntl
import hashlib
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from pjbd.errors import InputError
from pjbd.io.storage import heartbeat
from pjbd.io.storage.durable import fresh_path, paths_like

CLAIM = ".pjbd-lock"

BEAT_SECONDS = 1.0
# The ranks of a job that was just killed can outlive their launcher by a second or two.
LOCK_SECONDS = 5.0
# A claim this old belongs to a dead run. A busy node or server delays a beat by far less.
SILENT_SECONDS = 30.0
# A claim is watched for this long whatever its age, since the nodes' clocks may differ.
WATCH_SECONDS = 5.0
POLL_SECONDS = 0.1


class DirectoryLock:
    """Held from construction until `release`, or until this process dies. Not collective."""

    def __init__(self, directory: Path, say: Callable[[str], None]) -> None:
        self._directory = directory
        self._deadline = time.monotonic() + LOCK_SECONDS
        with ExitStack() as held:
            descriptor = os.open(directory, os.O_RDONLY)
            held.callback(os.close, descriptor)
            alone_here = self._exclude_this_node(descriptor)
            self._stem = f"{CLAIM}-{_node_key(descriptor) if alone_here else 'unlocked'}"
            while True:
                for claim in paths_like(directory, CLAIM):
                    # A live run on this node would still hold the file lock that we now have.
                    if not (alone_here and claim.name.startswith(self._stem)):
                        self._await_end(claim, say)
                    claim.unlink(missing_ok=True)
                if self._try_claim():
                    break
                # Two runs came at once and both withdrew; one of them will be back first.
                time.sleep(random.SystemRandom().uniform(0, BEAT_SECONDS))
            held.callback(_withdraw, self._claim)
            beating = _start_heartbeat(self._claim)
            held.callback(beating.wait)
            held.callback(beating.kill)
            self._held = held.pop_all()

    def confirm(self) -> None:
        """InputError if another run took this one for dead, as when it had been suspended."""
        if _last_beat(self._claim) is None:
            raise InputError(f"{self._directory} has been taken over by another run of pjbd")

    def release(self) -> None:
        self._held.close()

    def _exclude_this_node(self, descriptor: int) -> bool:
        """False if the file system has no locks."""
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except OSError as error:
                if error.errno != errno.EWOULDBLOCK:
                    return False
            self._refuse_if_late("")
            time.sleep(POLL_SECONDS)

    def _try_claim(self) -> bool:
        self._claim = fresh_path(self._directory, f"{self._stem}@{socket.gethostname()}")
        self._claim.touch(exist_ok=False)
        if paths_like(self._directory, CLAIM) == [self._claim]:
            return True
        self._claim.unlink(missing_ok=True)
        return False

    def _await_end(self, claim: Path, say: Callable[[str], None]) -> None:
        """Return once the claim is withdrawn or silent. InputError if its run goes on."""
        where = f" on {claim.name.partition('@')[2].rpartition('-')[0]}"
        beat = _last_beat(claim)
        if beat is None:
            return
        say(f"{self._directory} is claimed by a run{where}; waiting to see if that has ended")
        # Time is counted in polls, so that a stalled file server is not taken for a dead run.
        patience = max(WATCH_SECONDS, SILENT_SECONDS - max(0.0, time.time() - beat))
        while patience > 0 and beat is not None:
            time.sleep(POLL_SECONDS)
            patience -= POLL_SECONDS
            before, beat = beat, _last_beat(claim)
            if beat not in (before, None):
                self._refuse_if_late(where)
                patience = SILENT_SECONDS

    def _refuse_if_late(self, where: str) -> None:
        if time.monotonic() > self._deadline:
            raise InputError(f"{self._directory} is in use by another run of pjbd{where}")


def _start_heartbeat(claim: Path) -> subprocess.Popen[bytes]:
    # Terminals and batch systems signal every process of a job, and this run may well go on.
    # The child inherits the blocked signals, so that not even its first moments are exposed.
    arguments = map(str, (claim, os.getpid(), BEAT_SECONDS))
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        return subprocess.Popen(
            [sys.executable, "-I", "-S", heartbeat.__file__, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _node_key(descriptor: int) -> str:
    """The same for two processes only if one kernel sees the locks of both on this directory."""
    boot = ""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    place = f"{socket.gethostname()} {boot} {os.fstat(descriptor).st_dev}"
    return hashlib.sha256(place.encode()).hexdigest()[:16]


def _last_beat(claim: Path) -> float | None:
    """None if the claim is gone. Opening makes NFS ask the server, as `stat` would not."""
    try:
        with open(claim, "rb") as file:
            return os.fstat(file.fileno()).st_mtime
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return None
        raise


def _withdraw(claim: Path) -> None:
    with suppress(OSError):  # A claim that stays behind expires by itself.
        claim.unlink()
