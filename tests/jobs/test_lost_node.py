"""A job on four hosts under a real SLURM, one of which dies."""

import os
import re

import numpy as np
from support.launch import finish, start
from support.slurm import LOCAL_HOSTS, Cluster, private_slurm

from pjbd import load_result

SIDES = (24, 17)


def test_a_job_that_loses_a_node_ends_on_the_others_with_its_work_kept(tmp_path):
    with private_slurm(3, 4) as home:
        cluster = Cluster(home, tmp_path)
        job, out = cluster.submit_held(
            "run.sbatch",
            *("--problem", "grid:{}x{}".format(*SIDES), "-k", 3, "--checkpoint-every", 0),
            step=8,
            options=["--ntasks=8", "--nodes=3-4"],
            OMPI_MCA_btl="self,vader,tcp",
        )
        assert cluster.tasks(job)[0]["NodeList"] == "node[1-4]"
        # The worst to lose: it runs the script and rank 0, and leaves its claim on the folder.
        killed = finish(start([LOCAL_HOSTS, "kill", home, "node1"]))
        assert killed.returncode == 0, killed.stderr
        assert cluster.outcome(job) == [("COMPLETED", "0:0", 1)], cluster.log()
        assert cluster.tasks(job)[0]["NodeList"] == "node[2-4]"

    assert re.findall(r"began at step (\d+)", cluster.log()) == ["0", "8"]
    assert "claimed by a run on node1" in cluster.log() and "damaged" not in cluster.log()
    assert sorted(os.listdir(out)) == ["result.json", "u.npy", "v.npy", "x.npy"]
    result = load_result(out)
    along = [4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2 for side in SIDES]
    values = np.sort(np.add.outer(*along), axis=None)[1:4]
    np.testing.assert_allclose(result.sigma, (1 - values / 20) / np.sqrt(values), rtol=1e-8)
    np.testing.assert_allclose(result.u.T @ result.u, np.eye(3), atol=1e-7)
    assert result.ranks == 8
