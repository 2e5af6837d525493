"""Runs whose ranks see one folder through different clients of a modelled NFS."""

import importlib.util
import os
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.launch import ROOT, finish, start
from support.slurm import HELD_RUN

import pjbd
from pjbd.parallel.assembly import local_dense
from pjbd.parallel.runtime import PETSc

APART = ("setpriv", "--pdeathsig", "KILL", "unshare", "--mount", "--uts")
N = 100
RUN = ("run", "--problem", f"a1:{N}", "-k", 2)


class Network:
    """Clients that have `server` mounted at `mount`, each in namespaces that end with it."""

    def __init__(self, folder, scope):
        self.server, self.mount, self.scope = folder / "server", folder / "mount", scope
        self.server.mkdir()
        self.mount.mkdir()
        self.out, self.clients = self.mount / "out", {}

    def connect(self, *traits, **latencies):
        model = ROOT / "tests" / "support" / "nfs_client.py"
        for name, latency in (latencies or {"a": 0, "b": 0}).items():
            arguments = map(str, (model, self.server, self.mount, name, latency, *traits))
            self.clients[name] = self.started([*APART, sys.executable, *arguments])
        deadline = time.monotonic() + 60
        for client in self.clients.values():
            while str(self.mount) not in Path(f"/proc/{client.pid}/mounts").read_text():
                assert client.poll() is None, client.communicate()
                assert time.monotonic() < deadline
                time.sleep(0.02)

    def started(self, command, env=None):
        process = start(command, env=env)
        self.scope.callback(process.communicate)
        self.scope.callback(process.kill)
        return process

    def python(self, client, *arguments):
        entering = ["nsenter", "--mount", "--uts", "--target", self.clients[client].pid]
        return list(map(str, (*entering, sys.executable, *arguments)))

    def run(self, clients, *arguments):
        """pjbd, with one rank on each of these clients."""
        ranks = [self.python(client, "-m", "pjbd", *arguments) for client in clients]
        words = [word for rank in ranks for word in (":", "-n", "1", *rank)]
        return finish(start(["mpiexec", *words[1:]] if len(ranks) > 1 else ranks[0]))

    def assert_finishes(self, clients, resuming=True):
        done = self.run(clients, *RUN, "--out", self.out, "--resume")
        assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
        assert ("resuming from the checkpoint" in done.stderr) == resuming
        result, c = pjbd.load_result(self.server / "out"), np.array([N, N - 1]) / (2 * N)
        assert result.sigma == pytest.approx(c / np.sqrt(1 - c**2), rel=1e-8)
        assert abs(result.u) == pytest.approx(np.eye(N, 2), abs=1e-4)
        assert sorted(os.listdir(self.server / "out")) == ["result.json", "u.npy", "v.npy", "x.npy"]


@pytest.fixture
def network(tmp_path):
    if importlib.util.find_spec("fusepy") is None:
        pytest.skip("no module fusepy; on Debian, install python3-fusepy")
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("/dev/fuse cannot be opened")
    trial = finish(start([*APART, "true"]))
    if trial.returncode:
        pytest.skip(f"no mount namespace can be made here: {trial.stderr.strip()}")
    with ExitStack() as scope:
        yield Network(tmp_path, scope)


def test_the_model_has_the_faults(network):
    network.connect("lookups", "pages")
    a, b = (Path(f"/proc/{client.pid}/root{network.mount}") for client in network.clients.values())
    (a / "staging").mkdir()
    (b / "staging" / "first").touch()
    (a / "staging").rename(a / "published")
    (a / "staging").mkdir()
    (b / "staging" / "second").touch()
    assert sorted(os.listdir(network.server / "published")) == ["first", "second"]

    def write_halves(name, size, flags):
        (network.server / name).write_bytes(bytes(size))
        files = [os.open(client / name, flags) for client in (a, b)]
        for place, file in enumerate(files):
            os.pwrite(file, b"ab"[place : place + 1], place)
        for file in files:
            os.close(file)
        return (network.server / name).read_bytes()

    assert write_halves("unsized", 0, os.O_WRONLY) == write_halves("read", 2, os.O_RDWR) == b"\0b"
    assert write_halves("safe", 2, os.O_WRONLY) == b"ab"


def test_checkpoints_in_quick_succession_under_cached_lookups(network):
    network.connect("lookups")
    done = network.run("ab", *RUN, "--out", network.out, "--checkpoint-every", 0, "--max-steps", 2)
    assert done.returncode == 3 and "warning" not in done.stderr, done.stderr
    network.assert_finishes("ab")


@pytest.mark.parametrize("suffix", [".mtx", ".petsc"])
def test_convert_loses_no_entry_to_whole_pages(network, tmp_path, suffix):
    network.connect("pages", a=0.3, b=0.6)
    matrix, name = sp.random(60, 50, 0.3, "csr", random_state=0), f"matrix{suffix}"
    sp.save_npz(tmp_path / "matrix.npz", matrix)
    done = network.run("ab", "convert", tmp_path / "matrix.npz", network.mount / name)
    assert done.returncode == 0, done.stderr
    if suffix == ".mtx":
        assert b"\0" not in (network.server / name).read_bytes()
        found = scipy.io.mmread(str(network.server / name)).toarray()
    else:
        viewer = PETSc.Viewer().createBinary(str(network.server / name), "r", comm=PETSc.COMM_SELF)
        found = local_dense(PETSc.Mat().create(PETSc.COMM_SELF).load(viewer))
    assert np.array_equal(found, matrix.toarray())


def test_rows_in_the_page_of_the_header_are_kept(network):
    network.connect("pages", "lookups", a=0.2, b=0.05)
    network.assert_finishes("ab", resuming=False)


def test_a_checkpoint_that_is_not_whole_costs_no_older_one(network):
    network.connect()
    options = (*RUN, "--out", network.out, "--resume", "--checkpoint-every", 0, "--max-steps")
    assert network.run("a", *options, 2).returncode == 3
    (network.server / "lose-writes-of-b").touch()
    done = network.run("ab", *options, 6)
    network.assert_finishes("a")
    assert done.returncode == 2 and "no checkpoint at step 3: " in done.stderr
    assert "the result was not saved" in done.stderr and "does not read back" in done.stderr


def test_a_second_job_is_refused_and_a_killed_one_is_resumed(network):
    network.connect("lookups", "pages")
    arguments = ("-m", "pjbd", *RUN, "--out", network.out, "--checkpoint-every", 0)
    held = {"HOLD_AT": 3, "HOLD_ASLEEP": 1}
    first = network.started(network.python("a", HELD_RUN, *arguments), held)
    assert any(line.startswith("held at") for line in first.stderr)
    second = network.run("b", *RUN, "--out", network.out, "--resume")
    assert second.returncode == 2 and "in use by another run of pjbd on a\n" in second.stderr
    first.kill()
    first.wait()
    for path in (network.server / "out").iterdir():  # Spares most of the wait for silence.
        os.utime(path, (time.time() - 1000,) * 2)
    network.assert_finishes("b")
