"""A private SLURM for tests, and jobs on it."""

import json
import re
import shutil
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from sys import executable

import pytest
from support.launch import ROOT, finish, start

LOCAL_SLURM = ROOT / "scripts" / "dev" / "local_slurm.sh"
LOCAL_HOSTS = ROOT / "scripts" / "dev" / "local_hosts.sh"
HELD_RUN = Path(__file__).with_name("held_run.py")


def report_in(folder):
    return json.loads((folder / "result.json").read_text())


@contextmanager
def private_slurm(cpus, *nodes):
    """The folder of a running SLURM. Given a number of nodes, each is a host of its own."""
    usable = finish(start([LOCAL_SLURM, "check", *map(str, nodes)]))
    if usable.returncode:
        pytest.skip(usable.stderr.strip())
    folder = tempfile.mkdtemp(prefix="slurm-")  # Short, because it holds sockets.
    try:
        started = finish(start([LOCAL_SLURM, "start", folder, *map(str, (cpus, *nodes))]))
        assert started.returncode == 0, started.stderr
        yield Path(folder)
    finally:
        stopped = finish(start([LOCAL_SLURM, "stop", folder]))
        shutil.rmtree(folder)
    assert stopped.returncode == 0, stopped.stderr
    assert not any(folder in _command_line(path) for path in Path("/proc").glob("[0-9]*/cmdline"))


def _command_line(path):
    try:
        return path.read_text(errors="replace")
    except OSError:  # The process has ended since it was listed.
        return ""


class Cluster:
    """Jobs on the SLURM in `home`, submitted from `folder`."""

    def __init__(self, home, folder):
        self.folder = folder
        self.login = [LOCAL_HOSTS, "run", home, "head"] if (home / "hosts").exists() else []
        self.env = {
            "SLURM_CONF": home / "slurm.conf",
            "PJBD_HOME": ROOT,
            "PJBD_JOB_PYTHON": executable,
        }

    def call(self, *command, **env):
        command = list(map(str, (*self.login, *command)))
        done = finish(start(command, self.folder, {**self.env, **env}))
        assert done.returncode == 0, done.stderr
        return done.stdout

    def submit(self, script, *arguments, options=(), **env):
        path = ROOT / "jobs" / script
        job = self.call("sbatch", "--parsable", "--ntasks=2", *options, path, *arguments, **env)
        return job.strip(), self.folder / "results" / job.strip()

    def python(self, script):
        """A stand-in for the interpreter, whose arguments the shell script has in "$@"."""
        path = self.folder / "python"
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return path

    def submit_held(self, script, *arguments, step=3, **more):
        """Returns once the job marks time at `step`, which it does until it is requeued."""
        python = self.python(f'exec "{executable}" "{HELD_RUN}" "$@"')
        job, out = self.submit(script, *arguments, PJBD_JOB_PYTHON=python, HOLD_AT=step, **more)
        self.wait_until(lambda: "held at" in self.log() or not self.queued(job))
        assert "held at" in self.log()
        return job, out

    def log(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("slurm-*.out")))

    def wait_until(self, condition):
        deadline = time.monotonic() + 180
        while not condition():
            assert time.monotonic() < deadline, self.call("squeue") + self.log()
            time.sleep(0.2)

    def queued(self, job):
        return bool(self.call("squeue", "--noheader", "--jobs", job).strip())

    def tasks(self, job):
        lines = self.call("scontrol", "--oneliner", "show", "job", job).splitlines()
        return [dict(re.findall(r"(\w+)=(\S+)", line)) for line in lines]

    def outcome(self, job):
        """The state, exit code and count of requeues of each task, once the job has ended."""
        self.wait_until(lambda: not self.queued(job))
        return [(t["JobState"], t["ExitCode"], int(t["Restarts"])) for t in self.tasks(job)]
