#!/usr/bin/env bash
# Set up whatever is missing, then run `pjbd run` with the given arguments.
# With none, show the paper's method on two ranks, on a small pair whose values are known.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup.sh"
python=$root/.venv/bin/python
(($# == 0)) || exec "$python" -m pjbd run "$@"

PATH=$root/.venv/bin:$PATH
command=("$python" -m pjbd run --method rjbd)
if "$python" -c 'from pjbd.parallel.environment.launch import launch; raise SystemExit(not launch().variable)'; then
    : # This script is itself a rank of mpiexec or srun.
elif command -v mpiexec >/dev/null; then
    # shellcheck source=scripts/any_machine.sh
    source "$root/scripts/any_machine.sh"
    command=(mpiexec -n 2 "${command[@]}")
    echo "+ ${command[*]}" >&2
else
    echo "run: there is no mpiexec on PATH, so this runs on one rank" >&2
fi
exec "${command[@]}" </dev/null
