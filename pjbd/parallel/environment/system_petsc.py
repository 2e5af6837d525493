"""Debian's builds of petsc4py and slepc4py, which lie off Python's path. Imports nothing heavy.

They are found by their own folders, never through the alternatives, which each new build may move.
"""

import os
import re
import sys
from dataclasses import dataclass
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path

from pjbd.errors import SetupError

LIBRARIES = Path("/usr/lib")
VARIABLE = "PJBD_PETSC"
# As in the names of Debian's packages; 64 is the width of an index.
FLAVOURS = ("real", "64-real", "complex", "64-complex")

_PACKAGES = "lib/python3/dist-packages"
_FOLDER = re.compile(r"petsc(?P<wide>64-)?(?P<version>\d+\.\d+)/.*-(?P<scalar>real|complex)")


@dataclass(frozen=True)
class Build:
    flavour: str
    version: tuple[int, ...]
    petsc: Path  # The folder that holds petsc4py.
    slepc: Path

    @property
    def fits(self) -> bool:
        """Whether both were compiled for this Python."""
        modules = ((self.petsc / "petsc4py", "PETSc"), (self.slepc / "slepc4py", "SLEPc"))
        return all(
            any(any(folder.glob(f"lib/**/{name}{suffix}")) for suffix in EXTENSION_SUFFIXES)
            for folder, name in modules
        )


def builds() -> list[Build]:
    """Those that have both packages, the newest first."""
    found = []
    for folder in LIBRARIES.glob("petscdir/*/*"):
        if match := _FOLDER.fullmatch(name := f"{folder.parent.name}/{folder.name}"):
            petsc = folder / _PACKAGES
            slepc = LIBRARIES / "slepcdir" / name.replace("petsc", "slepc") / _PACKAGES
            if (petsc / "petsc4py").is_dir() and (slepc / "slepc4py").is_dir():
                version = tuple(map(int, match["version"].split(".")))
                found.append(Build((match["wide"] or "") + match["scalar"], version, petsc, slepc))
    return sorted(found, key=lambda build: build.version, reverse=True)


def fitting(*flavours: str) -> Build | None:
    """The newest build for this Python, of the first of `flavours` that has one."""
    found = builds()
    return next((b for name in flavours for b in found if b.flavour == name and b.fits), None)


def packages(flavour: str) -> str:
    return f"python3-petsc4py-{flavour} python3-slepc4py-{flavour}"


def put_on_path() -> None:
    """Let the flavour that PJBD_PETSC names be imported, or any if there is no petsc4py."""
    if flavour := os.environ.get(VARIABLE):
        build = _named(flavour)
        sys.path[:0] = [str(build.petsc), str(build.slepc)]
        if _home_of_petsc4py() != build.petsc.resolve():
            raise SetupError(f"{VARIABLE}={flavour}, but another petsc4py was imported first")
    elif (home := _home_of_petsc4py()) is None:
        if default := fitting(*FLAVOURS):
            sys.path += [str(default.petsc), str(default.slepc)]
    elif find_spec("slepc4py") is None:  # PETSC_DIR was set, and SLEPC_DIR was not.
        sys.path += [str(build.slepc) for build in builds() if build.petsc.resolve() == home]


def _home_of_petsc4py() -> Path | None:
    spec = find_spec("petsc4py")
    return Path(spec.origin).resolve().parents[1] if spec and spec.origin else None


def _named(flavour: str) -> Build:
    if flavour not in FLAVOURS:
        raise SetupError(f"{VARIABLE} must be one of {', '.join(FLAVOURS)}, not {flavour!r}")
    if (build := fitting(flavour)) is None:
        raise SetupError(
            f"{VARIABLE}={flavour} needs Debian's {packages(flavour)}, and the system's Python"
        )
    return build
