"""The benchmark's answers, verdicts and bookkeeping. No test here depends on a speed."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from support.launch import ROOT, run_python

from bench.cases import CASES, Case
from bench.problem import load
from bench.records import Job, Record, Results
from bench.runner import run
from bench.targets import FLOOR_SECONDS, peer_limit, targets
from pjbd.parallel.assembly import local_dense
from pjbd.parallel.runtime import MPI, PETSc

SCRIPT = ROOT / "scripts" / "dev" / "benchmark.py"


@pytest.mark.parallel
@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_the_irregular_pair_has_the_values_it_claims(comm, which):
    problem = load(Case("small", "irregular:17x13", which, k=8), comm)
    A, L = (np.vstack(comm.allgather(local_dense(M))) for M in (problem.A, problem.L))
    mu = scipy.linalg.eigvalsh(L.T @ L, A.T @ A)
    assert np.sum(mu < 1e-10) == 1
    assert problem.infinite == (which == "largest")
    expected = (mu[1:] if which == "largest" else mu[::-1])[:8] ** -0.5
    np.testing.assert_allclose(problem.known, expected, rtol=1e-10)


def test_a_missing_or_undefined_value_is_an_error():
    problem = load(Case("small", "a1:20"), MPI.COMM_SELF)
    assert problem.error(problem.known * [1, 1, 1.001, 1, 1]) == pytest.approx(1e-3)
    assert problem.error(problem.known[:4]) == problem.error(problem.known * np.nan) == np.inf


@pytest.mark.parametrize(
    "solver, package, pair, which",
    [
        ("trlanczos", None, "a2:20", "largest"),
        ("trlanczos-tuned", "suitesparse", "a1:200", "largest"),
        ("cross", "suitesparse", "a2:40", "smallest"),
        ("eps-cholmod", "suitesparse", "grid:13x8", "largest"),
        ("eps-mumps", "mumps", "irregular:9x8", "smallest"),
    ],
)
def test_each_peer_is_set_up_to_get_easy_pairs_right(solver, package, pair, which):
    # Some builds list SuiteSparse by its parts.
    names = ("suitesparse", "cholmod") if package == "suitesparse" else (package,)
    if package and not any(map(PETSc.Sys.hasExternalPackage, names)):
        pytest.skip(f"this PETSc has no {package}")
    from bench.peers import PEERS

    problem = load(Case("small", pair, which), MPI.COMM_SELF)
    assert problem.error(PEERS[solver](problem)) < 1e-7


@pytest.mark.parametrize(
    "changes, status",
    [
        ({"limit": 1e-3, "ranks": 2}, "timed out"),
        ({"memory_bytes": 2**27, "case": CASES["million"]}, "out of memory"),
        ({"case": Case("singular", "grid:1x1")}, "failed"),
    ],
)
def test_a_run_that_gives_no_answer_is_recorded_as_such(changes, status):
    job = Job(CASES["k50"], "pjbd", ranks=1, limit=60, repeat=1, memory_bytes=2**32)
    record = run(replace(job, **changes))
    assert record.status == status, record.message


def results_of(*runs):
    results = Results({})
    for case, solver, status, seconds in runs:
        times = [seconds] if status in ("right", "wrong") else []
        results.add(Record(case, solver, 1, status, limit=seconds, seconds=times))
    return results


@pytest.mark.parametrize(
    "ours, theirs, seconds, ratio, outcome",
    [
        ("right", "right", 40, 0.05, "met"),
        ("right", "right", 10, 0.2, "missed"),
        ("right", "timed out", 25, 0.08, "met"),
        ("right", "timed out", 10, 0.2, "unsettled"),
        ("right", "wrong", 1, 2, "peer wrong"),
        ("right", "out of memory", 1, None, "peer out of memory"),
        ("wrong", "right", 40, None, "missed: pjbd wrong"),
    ],
)
def test_verdicts(ours, theirs, seconds, ratio, outcome):
    (target,) = targets(results_of(("k50", "pjbd", ours, 2), ("k50", "trlanczos", theirs, seconds)))
    assert (target.value, target.outcome) == (ratio, outcome)


def test_the_mean_leaves_out_peers_that_are_very_quick_or_wrong():
    peers = {
        "a1-largest": ("right", 0.05),
        "a1-smallest": ("wrong", 50),
        "a2-largest": ("right", 2),
        "a2-smallest": ("timed out", 8),
    }
    results = results_of(
        *((case, "pjbd", "right", 1) for case in peers),
        *((case, "trlanczos-tuned", *end) for case, end in peers.items()),
    )
    mean = targets(results)[-1]
    assert (mean.value, mean.is_bound, mean.outcome) == (pytest.approx(0.25), True, "met")


def test_the_faster_cholesky_package_counts():
    ends = [("pjbd", "right", 10), ("eps-cholmod", "right", 20), ("eps-mumps", "right", 15)]
    target = targets(results_of(*(("grid3d", *end) for end in ends)))[0]
    assert (target.value, target.outcome) == (pytest.approx(10 / 15), "missed")


def test_a_peer_runs_until_its_target_is_settled():
    results = results_of(("grid3d", "pjbd", "right", 9), ("a1-largest", "pjbd", "right", 0.01))
    assert 90 < peer_limit(results, "grid3d", "trlanczos", 1, cap=300) < 150
    assert peer_limit(results, "grid3d", "trlanczos", 1, cap=50) == 50
    assert peer_limit(results, "a1-largest", "trlanczos", 1, cap=50) == FLOOR_SECONDS


def test_two_invocations_make_one_report(tmp_path):
    common = ("--cases", "a1-smallest", "--solvers", "pjbd", "--repeat", 1, "--out", tmp_path)
    for ranks in (1, 2):
        done = run_python(SCRIPT, *common, "--ranks", ranks)
        assert done.returncode == 0, done.stderr
    records = json.loads((tmp_path / "benchmark.json").read_text())["records"]
    assert [(r["ranks"], r["status"]) for r in records] == [(1, "right"), (2, "right")]
    assert all(r["peak_bytes"] > r["idle_bytes"] > 0 for r in records)
    assert "Seconds, 1 rank" in done.stdout and "Seconds, 2 ranks" in done.stdout
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_case_is_refused_by_name():
    done = run_python(SCRIPT, "--cases", "grid4d")
    assert done.returncode == 2
    assert "'grid4d' matches none" in done.stderr
