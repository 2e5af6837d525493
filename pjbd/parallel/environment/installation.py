"""What is installed, found by loading it, and the command that mends what will not load.

Run as a program, this prints `survey()` as one line of JSON on each rank. Imports nothing heavy.
"""

import json
import os
import shlex
import shutil
import sys
import warnings
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from pjbd.parallel.environment import launch, system_petsc
from pjbd.parallel.environment.threads import blas

# The packages of PETSc among which the inner solver chooses.
EXTERNAL = ("cholmod", "mumps", "hypre", "superlu_dist")

_CONDA = "conda install -c conda-forge mpi4py petsc4py slepc4py"
_MPI_PACKAGES = "python3-mpi4py openmpi-bin"


def survey() -> dict[str, Any]:
    """Collective. Facts in the order of loading, as far as it goes, and then any `fault`."""
    facts: dict[str, Any] = {}
    try:
        for name in ("numpy", "scipy"):
            facts[name] = import_module(name).__version__
        mpi = launch.start_mpi()
        vendor, version = mpi.get_vendor()
        facts["mpi4py"] = import_module("mpi4py").__version__
        facts["mpi"] = f"{vendor} {'.'.join(map(str, version))}"
        facts["ranks"] = mpi.COMM_WORLD.size
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About the launcher, which `ranks` shows.
            facts |= _petsc_facts()
    except (ImportError, ValueError) as error:  # ValueError: built for another NumPy.
        facts["fault"] = str(error).removesuffix(f". {launch.INSTALL_HINT}")
    return facts


def _petsc_facts() -> dict[str, Any]:
    import numpy as np

    from pjbd.parallel.environment.petsc_features import has_package
    from pjbd.parallel.runtime import INDEX, PETSc, SLEPc

    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "folder": str(Path(sys.modules["petsc4py"].__path__[0]).parent),
        "scalar": np.dtype(PETSc.ScalarType).name,
        "index": INDEX.name,
        "packages": {name: has_package(name) for name in EXTERNAL},
        "blas": [f"{library['internal_api']} {library['version']}" for library in blas().info()],
    }


def remedy(facts: dict[str, Any]) -> str:
    """The shell command that mends the `fault` of a survey."""
    pip = f"{shlex.quote(sys.executable)} -m pip install"
    fault, named = facts["fault"], os.environ.get(system_petsc.VARIABLE)
    if named and named not in system_petsc.FLAVOURS:
        return f"unset {system_petsc.VARIABLE}"
    if "scipy" not in facts:
        return f"{pip} numpy scipy"
    if Path(sys.prefix, "conda-meta").is_dir():
        return _CONDA
    if "No module named 'mpi4py'" in fault:
        return f"{pip} mpi4py"
    if "numpy" in fault.lower() and int(facts["numpy"].split(".")[0]) > 1:
        # Naming the others makes pip step back to versions of them that allow this NumPy.
        return f"{pip} 'numpy<2' scipy matplotlib h5py tifffile imagecodecs"
    if not shutil.which("apt-get"):
        return f"{pip} mpi4py petsc slepc petsc4py slepc4py"
    flavour = named or "real"
    if "mpi" not in facts:
        return apt_install(_MPI_PACKAGES)
    if not any(build.flavour == flavour for build in system_petsc.builds()):
        return apt_install(system_petsc.packages(flavour))
    if not named and system_petsc.fitting(flavour):  # Another petsc4py hides this one.
        return f"export {system_petsc.VARIABLE}={flavour}"
    return (
        "/usr/bin/python3 -m venv --system-site-packages ~/pjbd-env && "
        f"~/pjbd-env/bin/pip install {shlex.quote(_origin())}"
    )


def apt_install(packages: str) -> str:
    return f"{'sudo ' * (os.geteuid() != 0)}apt-get install {packages}"


def _origin() -> str:
    """What pip installed this package from, or else the clone that it runs from."""
    try:
        record = json.loads(metadata.distribution("pjbd").read_text("direct_url.json") or "{}")
        return "git+" * ("vcs_info" in record) + record["url"]
    except (metadata.PackageNotFoundError, KeyError):
        return str(Path(__file__).parents[3])


if __name__ == "__main__":
    # In one write, so that the lines of several ranks do not mix.
    sys.stdout.write(json.dumps(survey()) + "\n")
