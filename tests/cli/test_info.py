import argparse
import json

import numpy as np
import pytest
import scipy.sparse as sp
from support import matrix_files as make

from pjbd.cli import info

HEADER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def printed(shared_tmp, comm, capsys):
    """What rank 0 prints about a file; the other ranks must print nothing."""

    def run(content, *options):
        parser = argparse.ArgumentParser()
        info.add_arguments(parser)
        path = make.Files(shared_tmp, comm).put(content)
        assert info.execute(parser.parse_args([str(path), *options])) == 0
        first, *others = comm.allgather(capsys.readouterr().out)
        assert not any(others)
        return first

    return run


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1, 1e300, 1e-300])
def test_json_leaves_out_stored_zeros_at_any_scale(printed, scale):
    content = f"{HEADER}4 3 5\n1 1 {3 * scale}\n4 3 {4 * scale}\n2 2 0\n3 1 1\n3 1 -1\n"
    assert json.loads(printed(content, "--json")) == {
        "format": "matrix-market",
        "rows": 4,
        "cols": 3,
        "nnz": 2,
        "frobenius": pytest.approx(5 * scale, rel=1e-15, abs=0),
        "complex": False,
    }


@pytest.mark.parallel
def test_json_is_strict_when_the_norm_overflows(printed):
    assert json.loads(printed("1.7e308 1.7e308\n", "--json"))["frobenius"] == "inf"


@pytest.mark.parallel
def test_text(printed):
    lines = printed(make.saved(np.save, [[3, 0], [0, 4], [0, 0]])).splitlines()
    assert [" ".join(line.split()) for line in lines] == [
        "format npy, dense",
        "size 3 x 2",
        "nonzeros 2",
        "Frobenius norm 5",
    ]


@pytest.mark.parallel
def test_a_complex_matrix_has_its_own_figures(printed):
    content = (
        HEADER.replace("real general", "complex hermitian") + "3 3 2\n2 1 0 4e300\n3 3 7e300 0"
    )
    facts = json.loads(printed(content, "--json"))
    assert [facts[key] for key in ("rows", "cols", "nnz", "complex")] == [3, 3, 3, True]
    assert facts["frobenius"] == pytest.approx(9e300, rel=1e-15)
    assert "matrix-market, sparse, complex" in printed(content)


def test_a_fault_on_the_last_rank_ends_the_job_with_one_message(run_cli, tmp_path):
    content = make.matrix_market(sp.identity(50, format="coo"), symmetry="general")
    (tmp_path / "a.mtx").write_bytes(content.replace(b"\n50 50 1", b"\n50 0 1"))
    done = run_cli("info", tmp_path / "a.mtx", ranks=2, timeout=60)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("a.mtx, line 53: column index 0") == 1
    assert "Traceback" not in done.stderr
