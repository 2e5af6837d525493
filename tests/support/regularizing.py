"""`pjbd.regularize` under other limits, so that small problems take the paths of large ones."""

from dataclasses import fields, replace
from functools import partial

import pjbd
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.jobs.library_call import call
from pjbd.api.measurements import Measurements, from_caller
from pjbd.api.regularize import regularize_task
from pjbd.parallel.runtime import MPI
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.problem import Limits

SMALL = Limits()
# Nothing is dense, and then also nothing is banded, and no Krylov space is kept.
STRUCTURED = Limits(dense_columns=0)
LARGE = Limits(dense_columns=0, newton_flops=0, krylov_vectors=0)


def regularize(limits, A, L, b, **keywords):
    def taken(kind):
        return kind(**{f.name: keywords.pop(f.name) for f in fields(kind) if f.name in keywords})

    comm, options, job = MPI.COMM_WORLD, taken(TikhonovOptions), taken(JobOptions)
    arrays = {"b": b, **keywords}
    given = Measurements(
        **{name: from_caller(name, each, (A, L), comm) for name, each in arrays.items()}
    )

    def plan(pair):
        task = regularize_task(pair, given, options, False)
        return replace(task, solve=partial(task.solve, limits=limits))

    return call(A, L, comm, job, plan)


def round_by_round(out, limits=SMALL, **problem):
    """The result of a run that is stopped after every round and resumed, and how often it was."""
    for stops in range(100):
        try:
            return regularize(limits, **problem, out=out, resume=True, time_limit=0), stops
        except pjbd.Interrupted:
            pass
    raise AssertionError("the resumed runs do not come to an end")
