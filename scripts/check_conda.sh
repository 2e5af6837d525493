#!/usr/bin/env bash
# Run the README's commands on the last commit as a user who is not root, with PETSc from
# conda-forge. Only a slice of the tests runs. Needs micromamba, mamba or conda on PATH.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet "$root" "$work/clone"
cd "$work/clone"

# The machine may have Debian's PETSc already, which the set-up would prefer.
unset PYTHONPATH PETSC_DIR PETSC_ARCH SLEPC_DIR PJBD_PETSC PJBD_TEST_DATA
as_user=(env PJBD_PYTHON=conda-forge)
if ((EUID == 0)); then
    chown -R nobody "$work"
    as_user=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups
        "${as_user[@]}" HOME="$work" USER=nobody LOGNAME=nobody TMPDIR="$work")
fi

"${as_user[@]}" scripts/run.sh | tee "$work/output"
grep -q "^Converged .* on 2 ranks" "$work/output"
PATH=$PWD/.venv/bin:$PATH "${as_user[@]}" pjbd doctor --json | grep -F "\"folder\": \"$PWD/.venv/conda/"
"${as_user[@]}" scripts/test.sh --ranks 1 tests/{parallel,pencil,inner,jbd,io} tests/api/test_gsvd.py
"${as_user[@]}" scripts/test.sh --ranks 2 --case=last --half=0 tests/{inner,jbd,partial_gsvd}
