"""Finding Debian's PETSc, and `pjbd doctor` on sound and on broken installations."""

import json
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES

import numpy as np
import pytest
from support.launch import run_python

from pjbd.errors import SetupError
from pjbd.parallel.environment import installation, system_petsc
from pjbd.parallel.runtime import MPI, PETSc

LOADED = {"numpy": "1.24.2", "scipy": "1.10.1", "mpi": "Open MPI 4.1.4"}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A machine with no petsc4py, on which `install(...)` lays out one of Debian's builds."""
    monkeypatch.setattr(system_petsc, "LIBRARIES", tmp_path)
    monkeypatch.setattr(sys, "path", [])
    monkeypatch.delenv(system_petsc.VARIABLE, raising=False)
    for name in ("petsc4py", "slepc4py"):
        monkeypatch.delitem(sys.modules, name)

    def lay_out(version, scalar, suffix=EXTENSION_SUFFIXES[0]):
        folders = []
        for module in ("PETSc", "SLEPc"):
            name = module.lower()
            build = tmp_path / f"{name}dir/{name}{version}/x86_64-linux-gnu-{scalar}"
            package = build / f"lib/python3/dist-packages/{name}4py"
            (package / "lib").mkdir(parents=True)
            (package / "__init__.py").touch()
            (package / "lib" / f"{module}{suffix}").touch()
            folders.append(str(package.parent))
        return folders

    return lay_out


def test_the_newest_real_build_that_fits_is_found_among_others(install):
    install("3.9", "real")
    wanted = install("3.18", "real")
    for other in [("64-3.22", "real"), ("3.22", "complex"), ("3.22", "real-debug")]:
        install(*other)
    install("3.24", "real", ".cpython-27-x86_64-linux-gnu.so")
    system_petsc.put_on_path()
    assert sys.path == wanted


def test_a_petsc4py_on_the_path_is_kept_and_gets_its_own_slepc4py(install):
    install("3.18", "real")
    wide = install("64-3.18", "real")
    sys.path.append(wide[0])
    system_petsc.put_on_path()
    assert sys.path == wide


def test_a_named_flavour_comes_first_or_is_refused(install, monkeypatch):
    usual, wide = install("3.18", "real"), install("64-3.18", "real")
    sys.path += usual
    for flavour, message in [("complex", "python3-petsc4py-complex"), ("long", "one of real")]:
        monkeypatch.setenv(system_petsc.VARIABLE, flavour)
        with pytest.raises(SetupError, match=message):
            system_petsc.put_on_path()
    monkeypatch.setenv(system_petsc.VARIABLE, "64-real")
    system_petsc.put_on_path()
    assert sys.path == wide + usual


@pytest.mark.parallel
def test_the_suite_runs_on_the_flavour_that_was_named():
    if not (flavour := os.environ.get(system_petsc.VARIABLE)):
        pytest.skip("no other build of PETSc was asked for; try PJBD_PETSC=64-real")
    assert np.dtype(PETSc.IntType).itemsize == (8 if flavour.startswith("64") else 4)
    assert np.dtype(PETSc.ScalarType).kind == ("c" if flavour.endswith("complex") else "f")


def test_each_fault_has_its_own_remedy(install, monkeypatch, tmp_path):
    def remedy(fault="petsc4py cannot be loaded", **facts):
        return installation.remedy(LOADED | facts | {"fault": fault})

    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(installation.shutil, "which", lambda name: None)
    assert remedy().endswith("pip install mpi4py petsc slepc petsc4py slepc4py")
    monkeypatch.setattr(installation.shutil, "which", lambda name: name)
    assert remedy().endswith("apt-get install python3-petsc4py-real python3-slepc4py-real")
    install("3.18", "real", ".cpython-27-x86_64-linux-gnu.so")
    assert remedy().startswith("/usr/bin/python3 -m venv --system-site-packages")
    install("3.22", "real")
    assert remedy("this PETSc computes with float32") == "export PJBD_PETSC=real"
    assert "pip install 'numpy<2'" in remedy("numpy.dtype size changed", numpy="2.1.0")
    (tmp_path / "conda-meta").mkdir()
    assert remedy().startswith("conda install")


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sound_installation(run_cli, ranks):
    done = run_cli("doctor", "--json", ranks=ranks)
    facts = json.loads(done.stdout)
    assert done.returncode == 0 and "fault" not in facts and "fits" in facts["launcher"]
    assert facts["petsc"] == "{}.{}.{}".format(*PETSc.Sys.getVersion())
    assert facts["index"] == np.dtype(PETSc.IntType).name
    assert facts["mpi"].startswith(MPI.get_vendor()[0])
    assert facts["packages"]["mumps"] == PETSc.Sys.hasExternalPackage("mumps")


@pytest.mark.parametrize(
    ("module", "source", "fault"),
    [
        ("mpi4py", "raise ImportError('gone')", "mpi4py cannot be loaded (gone)"),
        ("petsc4py", "import os; os._exit(9)", "starting MPI and PETSc failed (exit status 9)"),
    ],
    ids=["missing", "crashing"],
)
def test_a_broken_library_gets_one_fault_and_one_command(run_cli, tmp_path, module, source, fault):
    (tmp_path / f"{module}.py").write_text(source)
    done = run_cli("doctor", cwd=tmp_path, env={system_petsc.VARIABLE: None})
    assert (done.returncode, done.stderr) == (2, "")
    said, mend = done.stdout.splitlines()[-2:]
    assert said == f"Fault: {fault}" and mend.startswith("To mend it: ") and "mpi4py" in mend


def test_the_mpiexec_of_another_mpi(run_cli, tmp_path):
    launcher = tmp_path / "mpiexec"
    launcher.write_text('#!/bin/sh\nshift 2\nexec "$@"\n')  # Its process joins no job.
    launcher.chmod(0o755)
    done = run_cli("doctor", env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert done.returncode == 2
    assert f"under {launcher} -n 2, each process is alone" in done.stdout
    assert f"{np.dtype(PETSc.ScalarType)}, {np.dtype(PETSc.IntType)}" in done.stdout


def test_debians_petsc_is_used_where_none_is_on_the_path():
    if system_petsc.fitting("real") is None or not np.__file__.startswith("/usr/lib/"):
        pytest.skip("this Python is not Debian's, with its PETSc")
    code = """
import importlib.util, sys
sys.path[:] = [path for path in sys.path if "petsc" not in path and "slepc" not in path]
assert importlib.util.find_spec("petsc4py") is None
import numpy as np, pjbd
print(pjbd.gsvd(np.diag([1.0, 2.0, 3.0]), "identity", k=1).sigma[0])
"""
    done = run_python("-c", code, env={system_petsc.VARIABLE: None})
    assert float(done.stdout) == pytest.approx(3), done.stderr
