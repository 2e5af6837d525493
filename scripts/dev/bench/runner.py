"""Start a worker, and make a record of it however it ends."""

import json
import os
import platform
import signal
import subprocess
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bench.records import Job, Record
from child_ranks import run_ranks

# Beyond the solves: starting, and building the matrices.
GRACE_SECONDS = 120

_VERSIONS = """
import json, numpy, pjbd
from pjbd.parallel.runtime import MPI, PETSc
dotted = lambda numbers: ".".join(map(str, numbers))
vendor, version = MPI.get_vendor()
print(json.dumps({"pjbd": pjbd.__version__, "PETSc": dotted(PETSc.Sys.getVersion()),
                  vendor: dotted(version), "NumPy": numpy.__version__}))
"""


def run(job: Job) -> Record:
    record = job.record("failed")
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "record.json")
        arguments = ["-m", "bench.worker", json.dumps(asdict(job)), str(answer)]
        try:
            status, output, errors = run_ranks(
                job.ranks, arguments, job.limit + 3 * job.repeat + GRACE_SECONDS
            )
        except subprocess.TimeoutExpired:
            record.fail("the worker hung outside the timed solve")
            return record
        if answer.exists():
            record = Record(**json.loads(answer.read_text()))
        elif status in (-signal.SIGALRM, 128 + signal.SIGALRM, signal.SIGALRM):  # The last: MPICH.
            record.status = "timed out"
    if record.status == "failed":
        # Libraries print their reason and return a bare code.
        record.fail(f"{output}\n{errors}\n{record.message or f'exit status {status}'}")
    return record


def _field(path: str, name: str) -> str:
    lines = Path(path).read_text().splitlines()
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), "")


def available_bytes() -> int:
    return 1024 * int(_field("/proc/meminfo", "MemAvailable").split()[0])


def describe_machine() -> dict[str, Any]:
    status, output, errors = run_ranks(1, ["-c", _VERSIONS], GRACE_SECONDS)
    if status:
        raise SystemExit(f"benchmark: PETSc does not start; run scripts/setup.sh\n{errors}")
    return {
        "processor": _field("/proc/cpuinfo", "model name") or platform.machine(),
        "cores": os.cpu_count(),
        "GiB": round(int(_field("/proc/meminfo", "MemTotal").split()[0]) / 2**20),
        "Python": platform.python_version(),
        **json.loads(output),
    }
