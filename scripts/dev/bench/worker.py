"""One solver on one case, in a process of its own. Its argument is a `Job` as JSON."""

import json
import resource
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import pjbd
from bench.cases import PJBD, TOL, Case
from bench.peers import PEERS
from bench.problem import Problem, load
from bench.records import Job, Record
from pjbd.parallel.runtime import MPI, Array, PETSc

Solver = Callable[[Problem], Array]

# A slower solve is not repeated: its time varies little beside its length.
QUICK_SECONDS = 1.0

comm = MPI.COMM_WORLD


def memory(field: str) -> int:
    """A figure of /proc/self/status, in bytes."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def our_solver(details: dict[str, Any]) -> Solver:
    gsvd = pjbd.gsvd  # This loads its modules, before any clock starts.

    def solve(problem: Problem) -> Array:
        result = gsvd(problem.A, problem.L, **problem.selection)
        details.update(result.settings, steps=result.steps, inner=result.inner_iterations)
        return result.sigma

    return solve


def timed(solve: Solver, problem: Problem, limit: float) -> tuple[float, Array]:
    comm.Barrier()
    # SIGALRM's default action ends the process even deep inside a factorization.
    signal.setitimer(signal.ITIMER_REAL, limit)
    start = time.perf_counter()
    sigma = solve(problem)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    return comm.allreduce(seconds, MPI.MAX), sigma


def judge(solve: Solver, problem: Problem, job: Job, record: Record) -> None:
    runs = [timed(solve, problem, job.limit)]
    record.peak_bytes = comm.allreduce(memory("VmHWM"))
    while len(runs) < job.repeat and runs[0][0] < QUICK_SECONDS:
        PETSc.garbage_cleanup()
        runs.append(timed(solve, problem, job.limit + QUICK_SECONDS))
    record.seconds, record.sigma = [seconds for seconds, _ in runs], runs[0][1].tolist()
    if problem.known is None:
        record.status = "unconfirmed"
        return
    error = max(problem.error(sigma) for _, sigma in runs)
    record.status = "right" if error <= TOL else "wrong"
    record.error = min(error, sys.float_info.max)  # JSON has no infinity.


def measure(job: Job, record: Record) -> None:
    settings = [our_solver(record.details)] if job.solver == PJBD else PEERS[job.solver]
    # A limit on address space fails an oversized factor when it is allocated, not minutes later.
    allowed = memory("VmSize") + job.memory_bytes // comm.size
    resource.setrlimit(resource.RLIMIT_AS, (allowed, resource.getrlimit(resource.RLIMIT_AS)[1]))
    problem = load(job.case, Path(job.cache), comm)
    record.columns = problem.A.getSize()[1]
    if problem.known is None and job.answer:
        problem = replace(problem, known=np.array(job.answer))
    for solve in settings:
        try:
            judge(solve, problem, job, record)
        except PETSc.Error:
            if solve is settings[-1]:
                raise
        if record.answered:
            return


def main() -> None:
    fields, destination = json.loads(sys.argv[1]), Path(sys.argv[2])
    job = Job(**{**fields, "case": Case(**fields["case"])})
    record = job.record("failed")
    try:
        measure(job, record)
    except Exception as error:
        # Perhaps on this rank alone, so it writes its own report and takes the others down.
        signal.setitimer(signal.ITIMER_REAL, 0)
        record.fail(f"{type(error).__name__}: {error}")
        own = destination.with_suffix(f".{comm.rank}")
        own.write_text(json.dumps(asdict(record), default=str))
        own.replace(destination)
        comm.Abort(1)
    if comm.rank == 0:
        destination.write_text(json.dumps(asdict(record), default=str))


if __name__ == "__main__":
    main()
