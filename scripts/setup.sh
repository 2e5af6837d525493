#!/usr/bin/env bash
# Make .venv able to run pjbd, doing only what is missing.
#
#   scripts/setup.sh [EXTRAS]     EXTRAS of pyproject.toml, such as "test" or "test,lint"
#
# PJBD_PYTHON names the interpreter whose petsc4py is to be used, or is "conda-forge".
# PJBD_PETSC names a further one of Debian's builds, which is installed beside the usual one.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/debian.sh
exec >&2 # Standard output belongs to the command that follows.

extras=${1:-}
python=.venv/bin/python

# Unlike MPICH, Open MPI can be told to yield, which the tests on few cores need.
CONDA_PACKAGES=(python 'petsc=*=real*' petsc4py slepc4py mpi4py openmpi scipy h5py matplotlib-base)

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

# Sets `base` to the system's Python, with Debian's packages.
use_debian() {
    apt_install "${DEBIAN_PACKAGES[@]}" || return
    base=/usr/bin/python3
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    # Recorded in .venv, so that its other programs can import petsc4py too.
    PYTHONPATH=$($base -c '
from pjbd.parallel.environment.system_petsc import fitting
if build := fitting("real"): print(build.petsc, build.slepc, sep=":")')
    export PYTHONPATH
    has_petsc $base || fail "Debian's petsc4py does not load; see docs/install.md"
}

# Sets `base` to the Python of a new environment from conda-forge, which lies inside .venv.
use_conda() {
    echo "setup: installing PETSc and Open MPI from conda-forge into .venv/conda, with $conda"
    "$conda" create --yes --quiet --prefix "$PWD/.venv/conda" --override-channels \
        --channel conda-forge "${CONDA_PACKAGES[@]}" >/dev/null ||
        fail "$conda could not make the environment; see docs/install.md"
    base=$PWD/.venv/conda/bin/python
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH
    has_petsc "$base" || fail "conda-forge's petsc4py does not load; see docs/install.md"
}

# Whether Debian's packages can be had without asking for a password.
debian_is_at_hand() {
    command -v apt-get >/dev/null || return
    [[ -z $(apt_missing "${DEBIAN_PACKAGES[@]}") ]] || ((EUID == 0)) || sudo -n true 2>/dev/null
}

# Sets `base` to an interpreter that has PETSc, installing one if there is none.
find_base() {
    local conda wanted=${PJBD_PYTHON:-}
    conda=$(type -P micromamba || type -P mamba || type -P conda || echo "${MAMBA_EXE:-${CONDA_EXE:-}}")
    if [[ $wanted == conda-forge ]]; then
        [[ $conda ]] || fail "PJBD_PYTHON=conda-forge needs micromamba, mamba or conda on PATH"
        use_conda
    elif [[ $wanted ]]; then
        base=$wanted
        has_petsc "$base" || fail "PJBD_PYTHON=$base has no usable petsc4py and slepc4py; see docs/install.md"
    elif has_petsc python3 2>/dev/null && python3 -c 'import ensurepip' 2>/dev/null; then
        base=python3
    elif debian_is_at_hand && use_debian; then
        :
    elif [[ $conda ]]; then
        use_conda
    elif ! { command -v apt-get >/dev/null && ((EUID != 0)) && sudo -v 2>/dev/null && use_debian; }; then
        fail "python3 lacks petsc4py and slepc4py, and they cannot be installed from here. Put" \
            "micromamba, mamba or conda on PATH, which needs no root, and run this again. Or, on" \
            "Debian or Ubuntu, have root run: apt-get install ${DEBIAN_PACKAGES[*]}"
    fi
}

# An environment that brings its own MPI needs that MPI's programs, and not the machine's.
wrap_mpi_programs() {
    local folder name
    folder=$(dirname "$(command -v "$base")")
    [[ $folder == /* && ! $folder -ef /usr/bin ]] || return 0
    for name in mpiexec mpirun mpicc; do
        [[ -x $folder/$name ]] || continue
        # A link would not do, since these look for their helpers beside the name they are run by.
        printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$folder/$name" >".venv/bin/$name"
        chmod +x ".venv/bin/$name"
    done
}

create_venv() {
    if [[ -e .venv && ! -e .venv/made-by-setup ]]; then
        fail ".venv has no usable petsc4py and slepc4py, and this script did not make it; mend or remove it"
    fi
    rm -rf .venv
    mkdir .venv
    touch .venv/made-by-setup
    find_base
    echo "setup: creating .venv from $(command -v "$base")"
    "$base" -m venv --system-site-packages .venv
    wrap_mpi_programs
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
if [[ ,$extras, == *,test,* && ! -e .venv/bin/mpicc && $(command -v mpicc) -ef /usr/bin/mpicc ]] &&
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
