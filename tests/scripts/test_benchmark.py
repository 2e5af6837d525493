"""The benchmark's pairs, peers and bookkeeping. No test here depends on a speed."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from support.launch import ROOT, run_python

from bench.built import BUILDERS, lacks_package, prepare
from bench.cases import CASES, Case
from bench.families import FAMILIES, ORDERS, drawn_cases
from bench.peers import PEERS
from bench.problem import load
from bench.records import Job, Record, Results
from bench.report import markdown, ratio
from bench.runner import run
from pjbd.parallel.assembly import local_dense, local_rows
from pjbd.parallel.runtime import MPI, PETSc
from pjbd.parallel.scalars import NATIVE, REAL

SCRIPT = ROOT / "scripts" / "dev" / "benchmark.py"
DRAWN = drawn_cases([0])
with_peers = pytest.mark.skipif(NATIVE != REAL, reason="the benchmark's peers need a real PETSc")


def small(name, cache, scale=0.005):
    case = (CASES | DRAWN)[name].scaled(scale)
    if lacks_package(case):
        pytest.skip("scikit-fem is not installed")
    prepare(case, cache)
    return load(case, cache, MPI.COMM_SELF)


def by_lapack(problem):
    """The count of trivial values at the wanted end, and the values that follow them."""
    A, L = (local_rows(M) for M in (problem.A, problem.L))
    K, M, power = (A, L, 2) if problem.case.which == "smallest" else (L, A, -2)
    mu = scipy.linalg.eigvalsh((K.T @ K).toarray(), (M.T @ M).toarray())
    trivial = int(np.sum(mu < 1e-12 * mu[-1]))
    return trivial, mu[trivial:][: problem.case.k] ** (1 / power)


@pytest.mark.parametrize("name", [*sorted(set(BUILDERS) & set(CASES) - {"cavity"}), *DRAWN])
def test_a_built_pair_has_the_trivial_values_that_its_peers_are_told(name, tmp_path):
    problem = small(name, tmp_path)
    trivial, sigma = by_lapack(problem)
    assert trivial == problem.case.trivial
    assert problem.known is None or problem.error(sigma) < 1e-9


def test_three_seeds_give_a_family_each_size_and_order():
    cases = drawn_cases([5, 6, 7]).values()
    for family in FAMILIES:
        own = [case for case in cases if case.pair == family.name]
        assert sorted(case.order for case in own) == sorted(ORDERS)
        sizes = sorted(np.prod(case.shape) / np.prod(family.shape) for case in own)
        assert sizes == pytest.approx([0.5, 1, 2], rel=0.2)


def test_the_seed_changes_the_values_and_the_order_does_not(tmp_path):
    def drawn(**changes):
        case = replace(DRAWN[name].scaled(0.005), name=str(changes), **changes)
        prepare(case, tmp_path)
        problem = load(case, tmp_path, MPI.COMM_SELF)
        return by_lapack(problem)[1], local_rows(problem.A).indices.tobytes()

    name = next(name for name in DRAWN if name.startswith("graph-near"))
    values, patterns = zip(*(drawn(order=order) for order in ORDERS), strict=True)
    assert np.allclose(values, values[0], rtol=1e-9) and len(set(patterns)) == len(ORDERS)
    assert not np.allclose(drawn(seed=1)[0], values[0], rtol=1e-3)


@pytest.mark.parametrize(
    "name, limit",
    [("poincare", 1 / np.pi), ("plate", 1 / 35.985), ("korn-clamped", 2**0.5), ("cavity", 2**-0.5)],
)
def test_a_finite_element_pair_is_near_its_limit(name, limit, tmp_path):
    assert by_lapack(small(name, tmp_path, 0.02))[1][0] == pytest.approx(limit, rel=0.06)


def test_a_missing_or_undefined_value_is_an_error(tmp_path):
    problem = load(Case("small", "a1", (20,), ()), tmp_path, MPI.COMM_SELF)
    assert problem.error(problem.known * [1, 1, 1.001, 1, 1]) == pytest.approx(1e-3)
    assert problem.error(problem.known[:4]) == problem.error(problem.known * np.nan) == np.inf


@with_peers
@pytest.mark.parametrize(
    "peer, package, name",
    [
        ("below", "suitesparse", "k50"),
        ("near", "suitesparse", "clustered"),
        ("near", "mumps", "grid2d"),
        ("inside", "mumps", "target"),
        ("slicing", "mumps", "interval"),
        ("lanczos", "suitesparse", "fiedler-powerlaw"),
        ("davidson", "hypre", "grid3d"),
        ("trlanczos", "suitesparse", "a1-smallest"),
    ],
)
def test_each_peer_is_set_up_to_get_an_easy_pair_right(peer, package, name, tmp_path):
    # Some builds list SuiteSparse by its parts.
    names = ("suitesparse", "cholmod") if package == "suitesparse" else (package,)
    if not any(map(PETSc.Sys.hasExternalPackage, names)):
        pytest.skip(f"this PETSc has no {package}")
    problem = small(name, tmp_path)
    if problem.known is None:
        problem = replace(problem, known=by_lapack(problem)[1])
    assert problem.error(PEERS[peer][0](problem)) < 1e-7


def test_the_dense_peer_finds_every_value(tmp_path):
    problem = small("dense", tmp_path)
    A, L = local_dense(problem.A), local_dense(problem.L)
    problem = replace(problem, known=scipy.linalg.eigvalsh(A.T @ A, L.T @ L) ** 0.5)
    assert problem.error(PEERS["lapack"][0](problem)) < 1e-10


@pytest.mark.parametrize(
    "changes, status",
    [
        ({"limit": 1e-3, "ranks": 2}, "timed out"),
        ({"memory_bytes": 2**27, "case": CASES["million"]}, "out of memory"),
        ({"case": Case("singular", "grid", (1, 1), ())}, "failed"),
        ({"case": CASES["dense"].scaled(0.005), "answer": [1.0] * 100}, "wrong"),
    ],
)
def test_a_run_that_gives_no_right_answer_is_recorded_as_such(changes, status, tmp_path):
    job = Job(CASES["k50"], "pjbd", 1, 60, repeat=1, memory_bytes=2**32, cache=str(tmp_path))
    record = run(replace(job, **changes))
    assert record.status == status, record.message


def results_of(*runs):
    results = Results({})
    for case, solver, status, seconds in runs:
        times = [seconds] if status in ("right", "wrong", "unconfirmed") else []
        results.add(Record(case, solver, 1, status, limit=seconds, seconds=times))
    return results


@pytest.mark.parametrize(
    "ours, near, below, expected",
    [
        ("right", ("right", 4), ("right", 1), (2, False)),
        ("right", ("right", 4), ("wrong", 1), (0.5, False)),
        ("right", ("timed out", 8), ("failed", 1), (0.25, True)),
        ("right", ("out of memory", 1), ("wrong", 1), None),
        ("unconfirmed", ("right", 4), ("timed out", 5), (0.5, False)),
        ("unconfirmed", ("timed out", 8), ("wrong", 1), None),
        ("wrong", ("right", 4), ("right", 1), None),
    ],
)
def test_the_ratio_is_against_the_fastest_peer_that_is_right(ours, near, below, expected):
    ends = [("pjbd", ours, 2), ("near", *near), ("below", *below)]
    results = results_of(*(("korn", *end) for end in ends))
    assert ratio(results, "korn") == expected
    assert "| korn " in markdown(results)


@pytest.mark.parametrize(
    ("solver", "first", "second", "kept"),
    [
        ("near", ("right", 2), ("right", 1), 1),
        ("near", ("right", 2), ("timed out", 1), 2),
        ("near", ("wrong", 2), ("right", 1), 2),
        ("pjbd", ("right", 1), ("right", 2), 1),
        ("pjbd", ("right", 1), ("failed", 2), 2),
    ],
)
def test_the_fastest_round_counts_and_hides_no_fault(solver, first, second, kept):
    earlier, later = (Record("plate", solver, 1, status, 9, [t]) for status, t in (first, second))
    results = Results({})
    results.add(later)
    results.keep_fastest([earlier])
    assert results.get("plate", solver).seconds == [kept]


def test_the_mean_is_over_its_own_cases_and_counts_them():
    peers = {"korn": 2, "grid3d": 8, "k50": 0.01}
    results = results_of(
        *((case, "pjbd", "right", 1) for case in peers),
        *((case, "below", "right", seconds) for case, seconds in peers.items()),
    )
    assert "(2 of 12 cases): 0.25. The largest is 0.50, on korn." in markdown(results)


@with_peers
def test_a_run_is_prepared_and_then_continued(tmp_path):
    def benchmark(*more):
        common = ("--seeds", 1, "--cases", "graph-hubs-*", "--scale", 0.02, "--repeat", 1)
        done = run_python(SCRIPT, *common, "--out", tmp_path, *more)
        assert done.returncode == 0, done.stderr
        return done

    benchmark("--prepare")
    assert [path.name for path in tmp_path.iterdir()] == ["pairs"]
    benchmark("--two-ranks-above", "inf")
    done = benchmark("--missing", "--two-ranks-above", 0)
    assert "2 rank(s)" in done.stderr and "1 rank(s)" not in done.stderr
    records = json.loads((tmp_path / "benchmark.json").read_text())["records"]
    runs = [(r["solver"], r["ranks"], r["status"]) for r in records]
    assert runs == [(solver, ranks, "right") for ranks in (1, 2) for solver in ("pjbd", "lanczos")]
    for mean in ("drawn cases", "two ranks over one", "ratios on two ranks"):
        assert f"{mean} (1 of 1 cases)" in done.stdout
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")

    other_scale = run_python(SCRIPT, "--cases", "k50", "--scale", 0.03, "--out", tmp_path)
    assert other_scale.returncode == 1 and "or scale" in other_scale.stderr


def test_an_unknown_case_is_refused_by_name():
    done = run_python(SCRIPT, "--cases", "grid4d")
    assert done.returncode == 2
    assert "'grid4d' matches none" in done.stderr
