"""The MPI counters on traffic that is known, and the tables made from them."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from support.launch import ROOT, run_python

from child_ranks import run_ranks
from count_messages import extrapolate, microseconds
from pjbd.errors import InputError
from traffic import counters
from traffic.worker import split


def compiles_with_mpi():
    command, source = ["mpicc", "-fsyntax-only", "-x", "c", "-"], b"#include <mpi.h>"
    found = shutil.which("mpicc")
    return found and not subprocess.run(command, input=source, capture_output=True).returncode


needs_mpicc = pytest.mark.skipif(not compiles_with_mpi(), reason="no mpicc with mpi.h")

KNOWN_TRAFFIC = """
import json
import numpy as np
from pjbd.parallel.runtime import MPI
from pjbd.problems.pairs import build_pair
from traffic.counters import read

comm = MPI.COMM_WORLD
A = build_pair("grid:6x7", comm).A
x, y = A.createVecs()
A.mult(x, y)
actions = {
    "allreduce": lambda: comm.Allreduce(MPI.IN_PLACE, np.ones(3)),
    "alone": lambda: MPI.COMM_SELF.Allreduce(MPI.IN_PLACE, np.ones(3)),
    "bcast": lambda: comm.Bcast(np.ones(5), root=1),
    "product": lambda: A.mult(x, y),
    "dot": lambda: x.dot(y),
}
found = {}
for name, action in actions.items():
    before = np.array(read())
    action()
    found[name] = (read() - before).tolist()
if comm.rank == 1:
    print(json.dumps(found))
"""


@needs_mpicc
def test_traffic_of_mpi4py_and_of_petsc_is_counted_exactly(tmp_path):
    env = {"LD_PRELOAD": str(counters.build(tmp_path))}
    status, output, errors = run_ranks(3, ["-c", KNOWN_TRAFFIC], 120, env)
    assert status == 0, errors
    assert json.loads(output) == {
        "allreduce": [1, 0, 0, 24],
        "alone": [0, 0, 0, 0],
        "bcast": [0, 1, 0, 40],
        "product": [0, 0, 2, 2 * 7 * 8],  # One grid line to each neighbour.
        "dot": [1, 0, 0, 8],
    }


STEP_TRAFFIC = """
from pjbd.inner.projector import Projector
from pjbd.pencil.pencil import Pencil
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.runtime import MPI
from pjbd.problems.pairs import build_pair
from traffic.counters import read

pair = build_pair("a1:3000", MPI.COMM_WORLD)
projector = Projector(Pencil(pair.A, pair.L))
projector.set_scale(1.0)
process = Recurrence(projector, capacity=64)
process.start(projector.random_vector(0, 1))
counts = []
for _ in range(60):
    before = read()
    process.step(1e-10)
    counts.append(int(sum(read()[:2]) - sum(before[:2])))
projector.destroy()
if MPI.COMM_WORLD.rank == 0:
    print(counts)
"""


@needs_mpicc
def test_the_reductions_of_a_step_do_not_grow_with_the_basis(tmp_path):
    env = {"LD_PRELOAD": str(counters.build(tmp_path))}
    status, output, errors = run_ranks(2, ["-c", STEP_TRAFFIC], 120, env)
    assert status == 0, errors
    # The first steps also set up the products. Recent SLEPc takes one reduction more.
    assert set(json.loads(output)[10:]) in ({3}, {4})


def test_steps_and_iterations_are_told_apart():
    runs = np.array([[40, 100, 40 * 7 + 100 * 3], [40, 260, 40 * 7 + 260 * 3]])
    np.testing.assert_allclose(split(runs), [[7], [3]])
    with pytest.raises(InputError, match="cannot be told"):
        split(np.array([[40, 40, 400], [40, 40, 400]]))


def test_the_model_follows_the_trend_of_the_counts():
    counts = {ranks: {"inner": [3, 0, ranks**0.5, 64e3 / ranks]} for ranks in (16, 32)}
    counts[2] = {"inner": [1, 1, 1, 1]}  # Too few ranks to show a trend.
    traffic = extrapolate(counts, "inner", 64)
    np.testing.assert_allclose(traffic, [3, 0, 8, 1000])
    assert microseconds(traffic, 64, 2, 0.5) == pytest.approx(3 * 6 * 2 + 8 * 2 + 2)


@needs_mpicc
def test_the_solvers_reductions_do_not_grow_with_the_ranks():
    script = ROOT / "scripts" / "dev" / "count_messages.py"
    done = run_python(script, "--ranks", 2, 3, "--share", "96x3")
    assert done.returncode == 0, done.stderr
    assert "Model, not measured" in done.stdout
    rows = [line.split("|") for line in done.stdout.splitlines() if line[:4] in ("| 2 ", "| 3 ")]
    outer_two, outer_three, inner_two, inner_three = (float(row[2]) for row in rows)
    assert 1 <= inner_two == pytest.approx(inner_three, abs=0.5)
    assert 1 <= outer_two == pytest.approx(outer_three, abs=2)


def whole_solve(*options):
    script = ROOT / "scripts" / "dev" / "count_messages.py"
    done = run_python(script, "--whole", "--precond", "amg", "--ranks", 2, *options)
    assert done.returncode == 0, done.stderr
    rows = [line.split("|")[2:-1] for line in done.stdout.splitlines() if line.startswith("| 2 ")]
    return [np.array(row, float) for row in rows]


@needs_mpicc
def test_a_whole_solve_with_multigrid_sends_as_much_in_any_order():
    (steps, iterations, alone), whole, outside, step = whole_solve("--share", "48x61")
    assert steps <= 1.5 * alone
    assert whole_solve("--grid", "96x61", "--shuffle")[3][3] <= 1.5 * step[3]
    # No iteration goes without a product and a transposed one, nor a step without a sum.
    assert steps > 1 and whole[2] >= 2 * iterations and step[0] >= 1
    assert np.all(outside[[0, 2, 3]] < whole[[0, 2, 3]])
