"""Warm starts: earlier vectors save steps, and never change the answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.gsvd_checks import assert_lists
from support.pairs.grids import grid_pair, with_phases
from support.pairs.oracle import dense_gsvd

import pjbd
from pjbd.parallel.convert import as_pair

A, L, SIGMA = grid_pair(21, 14)
N = A.shape[1]
SELECTIONS = {
    "largest": ({"k": 3}, SIGMA[:3]),
    "rjbd": ({"k": 3, "method": "rjbd"}, SIGMA[:3]),
    "multigrid": ({"k": 3, "precond": "amg"}, SIGMA[:3]),
    "smallest": ({"k": 2, "which": "smallest"}, SIGMA[:-3:-1]),
    "target": ({"k": 2, "target": 1.0}, SIGMA[np.argsort(abs(SIGMA - 1))[:2]]),
    "interval": ({"interval": (1, 1.2)}, SIGMA[(SIGMA > 1) & (SIGMA < 1.2)]),
}


def misleading(kind):
    rng = np.random.default_rng(0)
    if kind == "wrong values":
        return pjbd.gsvd(A, L, target=0.45, k=4)
    return {
        "random": rng.standard_normal((N, 7)),
        "zero": np.zeros((N, 2)),
        "dependent": np.outer(rng.standard_normal(N), [1e300, 2, 1e-300, 1j]),
        "null": np.ones(N),
        "none": np.empty((N, 0)),
    }[kind]


@pytest.mark.parallel
@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("kind", ["random", "zero", "dependent", "null", "none", "wrong values"])
def test_the_answer_does_not_depend_on_them(kind, selection):
    options, expected = SELECTIONS[selection]
    assert_lists(expected, A, L, **options, start=misleading(kind))


@pytest.mark.parallel
@pytest.mark.parametrize("phases", [False, True])
@pytest.mark.parametrize("options", [{}, {"target": 1.0}])
def test_a_nearby_pair_takes_fewer_steps(options, phases):
    rng = np.random.default_rng(1)
    pair = [sp.random(330, 300, 0.02, random_state=i).tocsr() + sp.eye(330, 300) for i in (0, 1)]
    pair = with_phases(*pair) if phases else pair
    earlier = pjbd.gsvd(*pair, **options)
    for M in pair:
        M.data *= 1 + 1e-4 * rng.standard_normal(M.nnz)
    cold = pjbd.gsvd(*pair, **options)
    assert np.isclose(cold.sigma[:, None], dense_gsvd(*pair).sigma, 1e-8, 0).any(axis=1).all()
    assert assert_lists(cold.sigma, *pair, **options, start=earlier).steps <= 0.7 * cold.steps


@pytest.mark.parallel
@pytest.mark.parametrize("phases", [False, True])
def test_the_search_after_a_warm_start_is_short_and_finds_what_the_hints_lack(phases):
    # Six copies are more than the random vectors beside wrong hints can bring in.
    values = np.r_[np.full(6, 3.0), np.linspace(2.5, 2, 6), np.linspace(1, 0.1, 288)]
    mixing = sp.diags([2.0, -1.0], [0, 1], (300, 300)).tocsr()
    pair = (sp.diags(values) @ mixing).tocsr(), mixing
    pair = with_phases(*pair) if phases else pair
    assert_lists(values[:6], *pair, k=6, start=pjbd.gsvd(*pair, target=2.2, k=6))
    cold = assert_lists(values[:7], *pair, k=7)
    assert assert_lists(values[:7], *pair, k=7, start=cold).steps <= 0.7 * cold.steps


@pytest.mark.parallel
def test_a_warm_start_resumes_from_its_search(shared_tmp):
    earlier = pjbd.gsvd(A, L)
    steps = pjbd.gsvd(A, L, start=earlier).steps
    with pytest.raises(pjbd.NotConverged):
        pjbd.gsvd(A, L, start=earlier, out=shared_tmp, max_steps=steps - 1, checkpoint_every=1e-9)
    assert_lists(SIGMA[:5], A, L, out=shared_tmp, resume=True)


@pytest.mark.parallel
def test_from_vecs_a_directory_and_a_file(shared_tmp):
    with as_pair(A, L) as pair:
        earlier = pjbd.gsvd(pair.A, pair.L, out=shared_tmp)
        for start in (earlier, earlier.x, shared_tmp, str(shared_tmp / "x.npy")):
            assert assert_lists(SIGMA[:5], A, L, start=start).steps < earlier.steps
        for vec in (*earlier.x, *earlier.u, *earlier.v):
            vec.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.ones((N + 1, 2)), f"{N + 1} x 2, but A has {N} columns"),
        (np.ones((2, N)), f"array with {N} rows"),
        (np.r_[np.ones(N - 1), np.nan], f"NaN at entry {N}"),
        ("no-such-file.npy", "no-such-file"),
        ([["a"]], "numbers"),
    ],
)
def test_bad_vectors_are_refused(start, message):
    with pytest.raises(pjbd.InputError, match=message):
        pjbd.gsvd(A, L, start=start)


def test_the_command_line_starts_from_the_result_that_it_replaces(run_cli, tmp_path):
    common, steps = ("run", "--problem", "grid:21x14", "--out", tmp_path, "--quiet"), []
    for more in ((), ("--start", tmp_path, "--overwrite")):
        assert run_cli(*common, *more).returncode == 0
        np.testing.assert_allclose(pjbd.load_result(tmp_path).sigma, SIGMA[:5], rtol=1e-8)
        steps.append(pjbd.load_result(tmp_path).steps)
    assert steps[1] < steps[0]
