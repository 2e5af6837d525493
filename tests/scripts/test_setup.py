"""The first command, and the set-up's choice of a source for PETSc."""

import os
import re
import shutil
import sys

import pytest
from support.launch import ROOT, clean_environment, finish, start


def program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def clone(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts", ignore=shutil.ignore_patterns("dev"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    return tmp_path


def test_the_bare_command_runs_the_papers_method_on_two_ranks_of_one_core(clone):
    program(clone / "scripts/setup.sh", "")
    program(clone / ".venv/bin/python", f'exec "{sys.executable}" "$@"')
    plain = dict.fromkeys(name for name in clean_environment() if name.startswith(("OMPI", "PRTE")))
    one_core = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
    done = finish(start([*one_core, clone / "scripts/run.sh"], env=plain))
    assert done.returncode == 0, done.stderr
    assert re.search(r"\d+ inner LSQR iterations, .* on 2 ranks\n.*\n.*rjbd.* tau \d", done.stdout)
    errors = [float(line.split()[-1]) for line in re.findall(r"(?m)^\d .*", done.stdout)]
    assert "true error" in done.stdout and len(errors) == 5 and max(errors) < 1e-8
    given = finish(start([clone / "scripts/run.sh", "--problem", "a1:9", "--json"]))
    assert '"ranks": 1' in given.stdout and '"method": "auto"' in given.stdout


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda", None])
def test_without_petsc_and_apt_the_set_up_turns_to_conda(clone, tool):
    (clone / "bin").mkdir()
    for name in "bash", "dirname", "rm", "mkdir", "touch":
        (clone / "bin" / name).symlink_to(shutil.which(name))
    if tool:
        program(clone / "bin" / tool, 'echo "$@" >arguments; exit 1')
    unset = dict.fromkeys(["PJBD_PYTHON", "MAMBA_EXE", "CONDA_EXE"])
    done = finish(start([clone / "scripts/setup.sh"], env={"PATH": clone / "bin", **unset}))
    assert (done.returncode, done.stdout) == (1, "")
    if tool:
        assert f"{tool} could not make the environment" in done.stderr
        wanted = f"--prefix {clone}/.venv/conda --override-channels --channel conda-forge"
        assert wanted in (clone / "arguments").read_text()
    else:
        assert done.stderr.count("\n") == 1 and "micromamba, mamba or conda on PATH" in done.stderr
