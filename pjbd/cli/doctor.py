"""`pjbd doctor`: what is installed, whether it works, and what mends it."""

import argparse
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from typing import Any

from pjbd import __version__
from pjbd.cli.failure import BAD_INPUT, end_together
from pjbd.cli.output import show
from pjbd.parallel.environment import installation
from pjbd.parallel.environment.launch import launch

HELP = "check the installation, and give the command that mends it"

# Loading takes about a second; a launcher that waits for a scheduler may never end.
PROBE_SECONDS = 60

# Open MPI 4 and 5 would refuse root, or two ranks on one core, but neither is a fault to report.
_PERMISSIVE = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@dataclass(frozen=True)
class Launcher:
    finding: str
    remedy: str = ""  # It is empty if the launcher fits.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def execute(args: argparse.Namespace) -> int:
    """Runs before MPI has started, and needs none of what it checks."""
    started = launch()
    # Loading can crash, so a child does it, unless only this process may join the launcher's job.
    facts = installation.survey() if started.variable else _survey_in_child([])
    if "fault" in facts:
        facts["remedy"] = facts.get("remedy") or installation.remedy(facts)
    else:
        launcher = _own_launcher(facts) if started.variable else _mpiexec(facts)
        facts["launcher"] = launcher.finding
        if launcher.remedy:
            facts |= {"fault": "the launcher does not fit", "remedy": launcher.remedy}
    facts = {"pjbd": __version__, "python": platform.python_version(), **facts}
    if started.rank == 0:
        show(json.dumps(facts) if args.json else _as_text(facts))
    if "fault" not in facts:
        return 0
    end_together()
    return BAD_INPUT


def _survey_in_child(launcher: list[str]) -> dict[str, Any]:
    command = [*launcher, sys.executable, "-m", installation.__name__]
    with subprocess.Popen(
        command,
        env=_PERMISSIVE | dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
    ) as child:
        try:
            output, errors = child.communicate(timeout=PROBE_SECONDS)
        except subprocess.TimeoutExpired:
            child.terminate()  # Killed outright, mpiexec would leave its ranks behind.
            output, errors = "", f"no answer within {PROBE_SECONDS} s"
    if child.returncode == 0:
        for line in output.splitlines():
            if line.startswith('{"'):
                return json.loads(line)
    said = [line.strip() for line in errors.splitlines() if any(map(str.isalpha, line))]
    cause = said[0] if said else f"exit status {child.returncode}"
    # Nearly always, mpi4py and PETSc were built on different MPIs.
    rebuild = "-m pip install --force-reinstall --no-deps --no-cache-dir --no-binary :all: mpi4py"
    return {
        "fault": f"starting MPI and PETSc failed ({cause})",
        "remedy": f"{shlex.quote(sys.executable)} {rebuild}",
    }


def _own_launcher(facts: dict[str, Any]) -> Launcher:
    started = launch()
    if facts["ranks"] == started.size:
        return Launcher(f"the one that started these {started.size} ranks fits")
    finding = f"{started.size} processes were started ({started.variable}), and each is alone"
    if started.variable.startswith("SLURM"):
        plugin = "pmix" if facts["mpi"].startswith("Open MPI") else "pmi2"
        return Launcher(finding, f"export SLURM_MPI_TYPE={plugin}")
    return Launcher(finding, _fitting_mpiexec(facts))


def _mpiexec(facts: dict[str, Any]) -> Launcher:
    if (program := shutil.which("mpiexec")) is None:
        return Launcher("no mpiexec on PATH; to check another, start this command with it")
    pair = _survey_in_child([program, "-n", "2"])
    if "fault" not in pair and pair["ranks"] == 2:
        root = os.geteuid() == 0 and facts["mpi"].startswith("Open MPI")
        return Launcher(f"{program} fits" + " (root must add --allow-run-as-root)" * root)
    outcome = pair.get("fault", "each process is alone")
    return Launcher(f"under {program} -n 2, {outcome}", _fitting_mpiexec(facts))


def _fitting_mpiexec(facts: dict[str, Any]) -> str:
    """A command after which `mpiexec` is that of mpi4py's MPI."""
    folder = os.path.dirname(sys.executable)
    beside = shutil.which("mpiexec", path=folder)
    if beside and beside != shutil.which("mpiexec") and folder != "/usr/bin":
        return f"export PATH={shlex.quote(folder)}:$PATH"
    name, package = ("openmpi", "openmpi-bin") if "Open MPI" in facts["mpi"] else ("mpich", "mpich")
    if program := shutil.which(f"mpiexec.{name}"):  # Debian keeps each MPI's under its own name.
        return f"alias mpiexec={shlex.quote(program)}"
    if shutil.which("apt-get"):
        return installation.apt_install(package)
    return f"module load {name}"


def _as_text(facts: dict[str, Any]) -> str:
    lines = {"pjbd": facts["pjbd"], "Python": f"{facts['python']}, {sys.executable}"}
    if "scipy" in facts:
        lines["NumPy, SciPy"] = f"{facts['numpy']}, {facts['scipy']}"
    if "mpi" in facts:
        lines["MPI"] = f"{facts['mpi']}, through mpi4py {facts['mpi4py']}"
    if "petsc" in facts:
        found = facts["packages"].items()
        lines |= {
            "PETSc, SLEPc": f"{facts['petsc']}, {facts['slepc']}, in {facts['folder']}",
            "Scalar, index": f"{facts['scalar']}, {facts['index']}",
            "Packages": ", ".join(name if there else f"no {name}" for name, there in found),
            "BLAS": ", ".join(facts["blas"]) or "none with threads; a reference BLAS is slow",
            "Launcher": facts["launcher"],
        }
    verdict = "All is well."
    if "fault" in facts:
        verdict = f"Fault: {facts['fault']}\nTo mend it: {facts['remedy']}"
    return "\n".join([*(f"{label:<15}{value}" for label, value in lines.items()), "", verdict])
