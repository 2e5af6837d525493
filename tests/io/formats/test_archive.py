"""Tar archives, as the SuiteSparse collection ships them."""

import pytest
import scipy.sparse as sp
from support import matrix_files as make

pytestmark = pytest.mark.parallel

A, B = make.example(), make.example(7, 2, seed=1)
SPARSE, Z = sp.csc_matrix(A), make.complex_example()


def test_collection_archives(files):
    mtx, b = make.matrix_market(SPARSE), make.matrix_market(B)
    members = {"p/._p.mtx": b"\0", "p/p_b.mtx": b, "p/p.mtx": mtx, "p/p_names.txt": b"x"}
    for variable, expected in [(None, A), ("b", B), ("Problem.b", B), ("p_b.mtx", B)]:
        files.gives(make.tar_gz(members), expected, variable)
    files.refuses(make.tar_gz(members), "named 'x'.* p/p_b.mtx, p/p.mtx", variable="x")
    files.refuses(make.tar_gz(members)[:-4], "truncated")
    files.refuses(make.tar_gz({"k.mtx": mtx, "m.mtx": mtx}), "several .* k.mtx, m.mtx")
    files.refuses(make.tar_gz({"p/p.mtx": mtx + b"1 1 1\n"}), r"\(p/p.mtx\), line \d+: .*more")
    rutherford = {"p/p.rb": make.harwell_boeing(A, vectors=(B,)), "p/p.txt": b"notes"}
    files.gives(make.tar_gz(rutherford), A)
    files.gives(make.tar_gz(rutherford), B, "b")
    assert [path.name for path in files.folder.iterdir()] == ["matrix"]
