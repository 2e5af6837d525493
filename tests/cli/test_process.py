"""The program as a process: signals, kills, failing ranks, and a broken installation."""

import json
import os
import random
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support.launch import finish, python_command, run_python, start

import pjbd
from pjbd.cli.main import main
from pjbd.io.storage.checkpoint import STAGING, list_checkpoints
from pjbd.io.storage.durable import paths_like
from pjbd.parallel.environment import launch, threads
from pjbd.parallel.runtime import PETSc

N = 400
SHORT = ("run", "--problem", f"a1:{N}", "-k", "2")


def wait_for(condition, process):
    deadline = time.monotonic() + 100
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.0005)


def children_of(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def ranks_of(process, count):
    def started():
        children = children_of(process.pid)
        # MPICH has a proxy between the launcher and the ranks.
        proxy = len(children) == 1 and "hydra" in Path(f"/proc/{children[0]}/comm").read_text()
        return children_of(children[0]) if proxy else children

    if count == 1:
        return [process.pid]
    wait_for(lambda: len(started()) == count, process)
    return started()


def start_short(out, ranks=1):
    """A run that marks time at step 40, so that it cannot end before it is signalled."""
    code = """
import sys, time
from pjbd.cli.main import main
from pjbd.api.jobs.job_control import JobControl
tick = JobControl.tick
def held(self, progress, snapshot):
    while progress.steps >= 40 and not tick(self, progress, snapshot):
        time.sleep(0.01)
    return progress.steps >= 40 or tick(self, progress, snapshot)
JobControl.tick = held
sys.exit(main())
"""
    arguments = (*SHORT, "--out", out, "--checkpoint-every", 0)
    return start(python_command("-c", code, *arguments, ranks=ranks))


def assert_resumes(out, capsys):
    assert main([*SHORT, "--out", str(out), "--resume"]) == 0
    assert "damaged" not in capsys.readouterr().err
    result, c = pjbd.load_result(out), np.array([N, N - 1]) / (2 * N)
    assert result.sigma == pytest.approx(c / np.sqrt(1 - c**2), rel=1e-8)
    assert abs(result.u) == pytest.approx(np.eye(N, 2), abs=1e-4)
    assert sorted(os.listdir(out)) == ["result.json", "u.npy", "v.npy", "x.npy"]


def test_sigkill_at_20_random_moments(tmp_path, capsys):
    chance, inside_a_write = random.Random(0), 0
    for moment in range(20):
        out, count = tmp_path / str(moment), 2 if moment in (6, 13) else 1
        process = start_short(out, count)
        try:
            ranks = ranks_of(process, count)
            wait_for(out.exists, process)
            time.sleep(chance.uniform(0, 0.15))
            while moment % 2:
                wait_for(partial(paths_like, out, STAGING), process)
                os.kill(ranks[0], signal.SIGSTOP)
                time.sleep(0.002)
                if paths_like(out, STAGING):
                    break
                os.kill(ranks[0], signal.SIGCONT)
            for pid in ranks:
                os.kill(pid, signal.SIGKILL)
        finally:
            assert finish(process, timeout=20).returncode != 0
        inside_a_write += bool(paths_like(out, STAGING))
        assert_resumes(out, capsys)
    assert inside_a_write >= 5


@pytest.mark.parametrize(
    ("number", "count", "target"),
    [(signal.SIGINT, 1, "rank"), (signal.SIGTERM, 2, "rank"), (signal.SIGUSR1, 2, "launcher")],
)
def test_signal_gives_exit_4_and_a_checkpoint(tmp_path, capsys, number, count, target):
    process = start_short(tmp_path, count)
    wait_for(lambda: list_checkpoints(tmp_path), process)
    os.kill(ranks_of(process, count)[-1] if target == "rank" else process.pid, number)
    done = finish(process)
    assert done.returncode == 4
    assert done.stderr.count(f"stopped by {number.name}") == 1 and "Traceback" not in done.stderr
    assert_resumes(tmp_path, capsys)


@pytest.mark.parametrize(("number", "code"), [(signal.SIGUSR1, 4), (signal.SIGINT, -signal.SIGINT)])
def test_signal_while_the_libraries_load(tmp_path, capsys, number, code):
    script = f"""
import signal, sys
sys.addaudithook(lambda event, args: event == "import" and args[0] == "numpy"
                 and signal.raise_signal({int(number)}))
from pjbd.cli.main import main
sys.exit(main())
"""
    done = run_python("-c", script, *SHORT, "--out", tmp_path)
    assert done.returncode == code and "Traceback" not in done.stderr
    assert len(list_checkpoints(tmp_path)) == (code == 4)
    assert_resumes(tmp_path, capsys)


FAILING = """
import sys
import pjbd.{module} as module
from pjbd.cli.main import main
from pjbd.parallel.runtime import MPI
def broken(*args):
    raise {error}("unlucky " + "rank")
if MPI.COMM_WORLD.rank in {ranks}:
    module.{name} = broken
sys.exit({call})
"""


@pytest.mark.parametrize(
    ("module", "name", "ranks", "error", "code"),
    [
        ("api.operands", "build_pair", (1, 2), "MemoryError", 2),
        ("io.storage.out_directory", "report_text", (0,), "KeyError", 1),
    ],
)
def test_failure_on_some_ranks_ends_all(tmp_path, module, name, ranks, error, code):
    script = FAILING.format(module=module, name=name, ranks=ranks, error=error, call="main()")
    arguments = ("run", "--problem", "grid:6x5", "--precond", "cholesky", "--out", tmp_path)
    done = run_python("-c", script, *arguments, ranks=3, timeout=40)
    assert done.returncode == code
    assert done.stderr.count("unlucky rank") == 1
    assert done.stderr.count("Traceback") == (code == 1)
    assert not (tmp_path / "result.json").exists()


def test_failing_rank_does_not_wait_for_mumps():
    if not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    script = FAILING.format(
        module="api.jobs.job_control",
        name="JobControl.tick",
        ranks=(1,),
        error="KeyError",
        call="main()",
    )
    options = "run --problem grid:9x8 --precond cholesky -- -pjbd_pc_type cholesky"
    options += " -pjbd_pc_factor_mat_solver_type mumps"
    done = run_python("-c", script, *options.split(), ranks=2, timeout=20)
    assert done.returncode == 1 and done.stderr.count("unlucky rank") == 1


@pytest.mark.parametrize(
    ("module", "name", "call"),
    [
        ("api.jobs.job_control", "JobControl.tick", "gsvd(PAIR)"),
        ("api.process", "start_regular", "JointBidiagonalization(PAIR)"),
        ("api.process", "Process.step", "JointBidiagonalization(PAIR).step()"),
    ],
)
def test_failure_on_one_rank_of_a_library_call_ends_all(module, name, call):
    call = "__import__('pjbd')." + call.replace("PAIR", "module.np.eye(30) + 1, 'diff1'")
    script = FAILING.format(module=module, name=name, ranks=(1,), error="KeyError", call=call)
    done = run_python("-c", script, ranks=2, timeout=40)
    assert done.returncode == 1 and done.stderr.count("unlucky rank") == 1


def test_the_first_call_may_be_on_some_ranks_only():
    script = """
from mpi4py import MPI
import numpy as np, pjbd
A, world = np.diag([1.0, 2, 3]), MPI.COMM_WORLD
part = world.Split(world.rank // 2)
if world.rank < 2:
    assert np.allclose(pjbd.gsvd(A, "identity", k=1, comm=part).sigma, 3)
    from petsc4py import PETSc
    assert PETSc.COMM_WORLD.size == PETSc.Sys.getDefaultComm().size == 3
world.Barrier()
if THEN_ALL:
    assert np.allclose(pjbd.gsvd(2 * A, "identity", k=1).sigma, 6)
"""
    for then_all in (False, True):
        done = run_python("-c", f"THEN_ALL = {then_all}{script}", ranks=3, timeout=60)
        assert (done.returncode, done.stderr) == (0, "")


def test_a_caller_can_start_mpiexec_after_a_call():
    script = """
import subprocess, sys, numpy as np, pjbd
pjbd.gsvd(np.diag([1.0, 2, 3]), "identity", k=1)
child = "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2"
subprocess.run(["mpiexec", "-n", "2", sys.executable, "-c", child], check=True)
"""
    done = run_python("-c", script, env={"OMPI_MCA_ess_singleton_isolated": None}, timeout=60)
    assert done.returncode == 0, done.stderr


def test_bad_option_under_mpiexec_is_said_once(run_cli):
    done = run_cli("run", "--which", "middle", ranks=2)
    assert done.returncode == 2 and done.stderr.count("pjbd: error: ") == 1


def test_launcher_of_another_mpi_is_detected(run_cli):
    # What Open MPI's mpiexec and MPICH's each leave for the other's library to overlook.
    foreign = "PMI" if launch.start_mpi().get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD"
    env = {f"{foreign}_SIZE": 4, f"{foreign}_RANK": 0}
    done = run_cli(*SHORT, env=env)
    assert (done.returncode, done.stdout) == (2, "")
    assert "4 processes were started" in done.stderr and done.stderr.count("\n") == 1
    assert run_cli(*SHORT, env={**env, "PJBD_INDEPENDENT": 1}).returncode == 0


def test_process_has_one_thread_and_petsc_gets_its_options():
    script = """
import sys
from pjbd.cli.main import main
main()
from pjbd.parallel.runtime import PETSc
from pjbd.parallel.environment.threads import blas
assert {each["num_threads"] for each in blas().info()} <= {1}
assert PETSc.Options().getString("greeting") == "two words"
"""
    arguments = (*SHORT, "--json", "--", "-greeting", "two words")
    done = run_python("-c", script, *arguments, env=dict.fromkeys(threads.VARIABLES))
    assert (done.returncode, json.loads(done.stdout)["status"]) == (0, "converged")


SINGLE_PETSC = """
import types
def init(arguments, comm): pass
PETSc = types.SimpleNamespace(ScalarType='float32')
"""


@pytest.mark.parametrize(
    ("package", "source", "message"),
    [
        ("mpi4py", "raise ImportError('gone')", "mpi4py cannot be loaded (gone)"),
        ("petsc4py", "raise ImportError('gone')", "petsc4py cannot be loaded (gone)"),
        ("petsc4py", SINGLE_PETSC, "computes with float32 scalars"),
    ],
    ids=["no mpi4py", "no petsc4py", "single"],
)
def test_unusable_installation(run_cli, tmp_path, package, source, message):
    (tmp_path / f"{package}.py").write_text(source)
    done = run_cli("run", cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr and "python3-petsc4py-real" in done.stderr
    assert run_cli("--version", cwd=tmp_path).stdout == f"pjbd {pjbd.__version__}\n"
    assert "--time-limit" in run_cli("run", "--help", cwd=tmp_path).stdout
