#!/usr/bin/env bash
# Install the last commit as a wheel and by `pip install git+file://`, each into a new
# environment, and solve a known pair with it on 1 and 2 ranks from outside the checkout.
# Those environments are told nothing about PETSc: they have their base Python's, or Debian's.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup.sh"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH PETSC_DIR PETSC_ARCH SLEPC_DIR PJBD_PETSC
# shellcheck source=scripts/any_machine.sh
source "$root/scripts/any_machine.sh"
PATH=$root/.venv/bin:$PATH

python=$root/.venv/bin/python
pip=("$python" -m pip --quiet --disable-pip-version-check)

check() {
    local env=$work/$1
    "$python" -m venv --system-site-packages "$env"
    "$env/bin/pip" install --quiet --disable-pip-version-check "$2"
    timeout 120 "$env/bin/pjbd" doctor
    timeout 120 "$env/bin/pjbd" run --problem a1:50 --json --quiet >one.json
    timeout 120 mpiexec -n 2 "$env/bin/python" -m pjbd run --problem a1:50 --json --quiet \
        </dev/null >two.json
    "$env/bin/python" - <<'PYTHON'
import json, pathlib, sys
import numpy as np
import pjbd

assert pjbd.__file__.startswith(sys.prefix), pjbd.__file__
c = np.arange(50, 45, -1) / 100
for ranks, name in enumerate(["one.json", "two.json"], 1):
    report = json.loads(pathlib.Path(name).read_text())
    assert report["ranks"] == ranks, report
    np.testing.assert_allclose(report["sigma"], c / np.sqrt(1 - c**2), rtol=1e-8)
PYTHON
    # A folder without __init__.py, or a data file, is easily left out of a package.
    diff <(git -C "$root" ls-tree -r --name-only HEAD pjbd | sort) \
        <(cd "$env"/lib/python*/site-packages && find pjbd -type f ! -name '*.pyc' | sort)
    echo "$1: complete, and right on 1 and 2 ranks"
}

git clone --quiet "$root" source
"${pip[@]}" wheel --no-deps --wheel-dir dist ./source
check wheel dist/pjbd-*.whl
check git "git+file://$root"
