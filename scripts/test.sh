#!/usr/bin/env bash
# Set up whatever is missing, run the tests, then run the parallel ones on 2 and 3 ranks.
#
#   scripts/test.sh [--ranks 1,2,3] [ARGUMENTS OF PYTEST]
#
# PJBD_TEST_DATA names the folder of reference matrices.
# PJBD_PETSC names another of Debian's builds of PETSc, such as 64-real.
set -euo pipefail
[[ -z ${PJBD_TEST_DATA:-} ]] || PJBD_TEST_DATA=$(realpath "$PJBD_TEST_DATA")
cd "$(dirname "${BASH_SOURCE[0]}")/.."
scripts/setup.sh test
PATH=$PWD/.venv/bin:$PATH # It may have the mpiexec that belongs to its PETSc.
exec .venv/bin/python tests/run_suite.py "$@"
