"""Fixtures for the whole suite.

The suite runs once serially, and its tests marked `parallel` run again under mpiexec.
Those make the same collective calls on every rank and start no subprocess.
"""

import json
import os
from pathlib import Path

import pytest
from support.launch import run_python
from support.ranks import SeveralRanks

from pjbd.parallel.environment.launch import launch

# BLAS reads these when NumPy loads, so nothing above may import it.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"


def _world():
    from pjbd.parallel.runtime import MPI

    return MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--tally", type=Path, help="write the counts and the reasons for skips here")
    parser.addoption("--case", choices=["first", "last"], help="on several ranks, one case a test")
    parser.addoption("--half", type=int, choices=[0, 1], help="on several ranks, every other test")


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: collective-safe; also run on 2 and 3 ranks")
    # Workers of pytest-xdist would inherit the MPI state of the process that starts them.
    if not config.getoption("numprocesses", None) and _world().size > 1:
        config.pluginmanager.register(SeveralRanks(config, _world()))


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("tally") and launch().rank == 0 and not hasattr(config, "workerinput"):
        reports = terminalreporter.stats.get
        tally = {
            "passed": len(reports("passed", [])),
            "failed": len(reports("failed", []) + reports("error", [])),
            "skipped": [r.longrepr[2].removeprefix("Skipped: ") for r in reports("skipped", [])],
        }
        config.getoption("tally").write_text(json.dumps(tally))


@pytest.fixture(scope="session")
def comm():
    return _world()


@pytest.fixture(scope="session")
def shared_data():
    """The folder with reference.json, matrices/ and formats/."""
    if not os.environ.get("PJBD_TEST_DATA"):
        pytest.skip("no public matrices; set PJBD_TEST_DATA to their folder (see CONTRIBUTING.md)")
    folder = Path(os.environ["PJBD_TEST_DATA"]).resolve()
    assert folder.is_dir(), f"PJBD_TEST_DATA names {folder}, which is not a folder"
    return folder


@pytest.fixture
def shared_tmp(comm, tmp_path):
    """An empty folder, the same on every rank."""
    return comm.bcast(tmp_path)


@pytest.fixture(scope="session")
def run_cli():
    """`run_cli(*args, ranks=1, timeout=120, cwd=None, env=None)` runs `python -m pjbd`."""
    return lambda *args, **options: run_python("-m", "pjbd", *args, **options)
