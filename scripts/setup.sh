#!/usr/bin/env bash
# Make .venv able to run pjbd, doing only what is missing.
#
#   scripts/setup.sh [EXTRAS]     EXTRAS of pyproject.toml, such as "test" or "test,lint"
#
# PJBD_PYTHON names the interpreter whose petsc4py is to be used.
# PJBD_PETSC names a further one of Debian's builds, which is installed beside the usual one.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/debian.sh
exec >&2 # Standard output belongs to the command that follows.

extras=${1:-}
python=.venv/bin/python

fail() {
    echo "setup: $*"
    exit 1
}

# Loads the libraries without starting MPI, which a rank of mpiexec may do only once.
has_petsc() {
    "$1" -c '
import sys
import mpi4py, numpy, petsc4py.lib, slepc4py.lib
mpi4py.rc.initialize = False
import mpi4py.MPI
assert sys.version_info >= (3, 10), "Python 3.10 or later is needed"
PETSc = petsc4py.lib.ImportPETSc()
assert PETSc.Sys.getVersion() >= (3, 18), "PETSc 3.18 or later is needed"
assert PETSc.RealType is numpy.float64, "PETSc must compute in double precision"
slepc4py.lib.ImportSLEPc()
'
}

# Sets `base` to an interpreter that has PETSc, installing Debian's if there is none.
find_base() {
    if [[ -n ${PJBD_PYTHON:-} ]]; then
        base=$PJBD_PYTHON
        has_petsc "$base" || fail "PJBD_PYTHON=$base has no usable petsc4py and slepc4py; see docs/install.md"
        return
    fi
    base=python3
    if has_petsc $base 2>/dev/null && $base -c 'import ensurepip' 2>/dev/null; then return; fi
    command -v apt-get >/dev/null ||
        fail "python3 lacks petsc4py and slepc4py, and there is no apt-get; see docs/install.md"
    apt_install "${DEBIAN_PACKAGES[@]}"
    base=/usr/bin/python3
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    # Recorded in .venv, so that its other programs can import petsc4py too.
    PYTHONPATH=$($base -c '
from pjbd.parallel.system_petsc import fitting
if build := fitting("real"): print(build.petsc, build.slepc, sep=":")')
    export PYTHONPATH
    has_petsc $base || fail "Debian's petsc4py does not load; see docs/install.md"
}

create_venv() {
    if [[ -e .venv && ! -e .venv/made-by-setup ]]; then
        fail ".venv has no usable petsc4py and slepc4py, and this script did not make it; mend or remove it"
    fi
    find_base
    echo "setup: creating .venv from $(command -v "$base")"
    rm -rf .venv
    mkdir .venv
    touch .venv/made-by-setup
    "$base" -m venv --system-site-packages .venv
    # Record where the base finds its packages, so that .venv needs no variable set.
    local site
    site=$($python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$base" scripts/package_path.py >"$site/base-packages.pth"
    unset PYTHONPATH
    has_petsc $python || fail "petsc4py loads in $base but not in .venv; see docs/install.md"
}

install_package() {
    echo "setup: installing pjbd${extras:+[$extras]} into .venv"
    # petsc4py was compiled against this NumPy, so pip must not replace it.
    local numpy
    numpy=$($python -c 'import numpy; print(numpy.__version__)')
    $python -m pip install --quiet --disable-pip-version-check "numpy==$numpy" \
        --editable ".${extras:+[$extras]}"
}

# Several ranks or jobs may arrive here together; the later ones find the work done.
exec 9<pyproject.toml
flock 9 2>/dev/null || true

has_petsc $python 2>/dev/null || create_venv

case ${PJBD_PETSC:-} in
'') ;;
real | 64-real | complex | 64-complex) apt_install python3-{petsc,slepc}4py-"$PJBD_PETSC" ;;
*) fail "PJBD_PETSC must be real, 64-real, complex or 64-complex, not $PJBD_PETSC" ;;
esac

# Some tests compile against MPI, and Debian's mpicc comes without a compiler and without mpi.h.
if [[ ,$extras, == *,test,* && $(command -v mpicc) -ef /usr/bin/mpicc ]] &&
    ! mpicc -fsyntax-only -x c - <<<'#include <mpi.h>' 2>/dev/null; then
    apt_install gcc libc6-dev libopenmpi-dev || echo "setup: going on without MPI's headers"
fi

# A line for each part installed, which a changed pyproject.toml or a moved clone makes stale.
wanted=$(for part in base ${extras//,/ }; do echo "$(cksum <pyproject.toml) $PWD $part"; done)
[[ -e .venv/installed ]] || touch .venv/installed
if grep -qvxFf .venv/installed <<<"$wanted"; then
    install_package
    echo "$wanted" >>.venv/installed
fi
