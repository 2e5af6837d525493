"""One solver on one case, in a process of its own. Its argument is a `Job` as JSON."""

import json
import resource
import signal
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pjbd
from bench.cases import PJBD, QUICK_SECONDS, TOL, TUNED, TUNINGS, Case
from bench.interpreter import interpreter_share, sampling
from bench.problem import Problem, load
from bench.records import Job, Record
from pjbd.parallel.runtime import MPI, Array, PETSc

comm = MPI.COMM_WORLD


def memory(field: str) -> int:
    """A figure of /proc/self/status, in bytes."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def choose(job: Job, details: dict[str, Any]) -> Callable[[Problem], Array]:
    """The solver, with its modules loaded before any clock starts."""
    if job.solver != PJBD:
        from bench.peers import PEERS

        if job.solver != TUNED:
            return PEERS[job.solver]
        details["tuning"] = TUNINGS[job.tuning]
        return partial(PEERS[TUNED], tuning=job.tuning)
    gsvd = pjbd.gsvd

    def solve(problem: Problem) -> Array:
        result = gsvd(problem.A, problem.L, k=problem.k, which=problem.which)
        details.update(result.settings, steps=result.steps, inner=result.inner_iterations)
        return result.sigma

    return solve


def timed(solve: Callable[[Problem], Array], problem: Problem, limit: float) -> tuple[float, Array]:
    comm.Barrier()
    # SIGALRM's default action ends the process even deep inside a factorization.
    signal.setitimer(signal.ITIMER_REAL, limit)
    start = time.perf_counter()
    sigma = solve(problem)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    return comm.allreduce(seconds, MPI.MAX), sigma


def measure(job: Job, record: Record, folder: Path) -> None:
    solve = choose(job, record.details)
    record.idle_bytes = comm.allreduce(memory("VmRSS"))
    # A limit on address space fails an oversized factor when it is allocated, not minutes later.
    allowed = memory("VmSize") + job.memory_bytes // comm.size
    resource.setrlimit(resource.RLIMIT_AS, (allowed, resource.getrlimit(resource.RLIMIT_AS)[1]))
    problem = load(job.case, comm)

    samples = folder / "perf.data"
    sampled = job.solver == PJBD and job.case.large and comm.rank == 0
    with sampling(samples) if sampled else nullcontext():
        runs = [timed(solve, problem, job.limit)]
    record.peak_bytes = comm.allreduce(memory("VmHWM"))
    while len(runs) < job.repeat and runs[0][0] < QUICK_SECONDS:
        PETSc.garbage_cleanup()
        runs.append(timed(solve, problem, job.limit + QUICK_SECONDS))

    record.seconds = [seconds for seconds, _ in runs]
    error = max(problem.error(sigma) for _, sigma in runs)
    record.status = "right" if error <= TOL else "wrong"
    record.error = min(error, sys.float_info.max)  # JSON has no infinity.
    if sampled:
        record.interpreter_share = interpreter_share(samples)


def main() -> None:
    fields, destination = json.loads(sys.argv[1]), Path(sys.argv[2])
    job = Job(**{**fields, "case": Case(**fields["case"])})
    record = job.record("failed")
    try:
        measure(job, record, destination.parent)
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
