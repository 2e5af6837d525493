"""Far more ranks than cores, which is slow."""

import json

import numpy as np
from support.pairs.grids import grid_pair


def test_sixty_four_ranks_of_which_some_own_nothing(run_cli, tmp_path):
    done = run_cli(
        "run", "--problem", "grid:8x7", "--json", "--out", tmp_path, ranks=64, timeout=280
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["ranks"] == 64
    np.testing.assert_allclose(report["sigma"], grid_pair(8, 7)[2][:5], rtol=1e-8)
    u = np.load(tmp_path / "u.npy")
    np.testing.assert_allclose(u.T @ u, np.eye(5), atol=1e-10)


def test_multigrid_takes_hardly_more_steps_on_many_ranks(run_cli):
    def steps(ranks):
        options = ("--problem", "grid:1536x16", "--precond", "amg", "--json")
        done = run_cli("run", *options, ranks=ranks, timeout=280)
        assert done.returncode == 0, done.stderr
        report = json.loads(done.stdout)
        np.testing.assert_allclose(report["sigma"], grid_pair(1536, 16)[2][:5], rtol=1e-8)
        return report["steps"]

    assert steps(24) <= 1.2 * steps(1)
