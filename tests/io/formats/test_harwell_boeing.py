"""Harwell-Boeing and Rutherford-Boeing files."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import matrix_files as make

pytestmark = pytest.mark.parallel

A, B = make.example(), make.example(7, 2, seed=1)
SPARSE, Z = sp.csc_matrix(A), make.complex_example()


def test_harwell_boeing_types(files):
    lower = np.tril(A[:5], -1)
    files.gives(make.harwell_boeing(A), A)
    files.gives(make.harwell_boeing(A, "pra"), A != 0)
    files.gives(make.harwell_boeing(lower + np.eye(5), "RSA"), lower + lower.T + np.eye(5))
    files.gives(make.harwell_boeing(lower, "rza"), lower - lower.T)


def test_complex_harwell_boeing(files):
    files.gives(make.harwell_boeing(Z[:5], "CUA"), Z[:5])
    for kind, symmetry in [("CSA", "symmetric"), ("cha", "hermitian"), ("CZA", "skew-symmetric")]:
        whole = make.with_symmetry(Z[:5], symmetry)
        files.gives(make.harwell_boeing(np.tril(whole), kind), whole)
        files.refuses(make.harwell_boeing(whole, kind), f"says {symmetry}, but both triangles")
    content = make.harwell_boeing(Z, "CRA", vectors=(Z[:, :2], Z[2:, 3:]), vector_kind="F X")
    for variable, expected in [(None, Z), ("b", Z[:, :2]), ("x", Z[2:, 3:])]:
        files.gives(content, expected, variable)
    sparse_side = (
        "T\n9 1 1 2 4\nCRA 2 1 1 0\n(2I2) (1I2) (1F4.1) (2F4.1)\nM 1 1\n"
        " 1 2\n 1\n 1.0\n 2.0\n 1 2\n 2\n 8.5-1.5\n"
    )
    files.gives(sparse_side, [[1 + 2j], [0]])
    files.gives(sparse_side, [[0], [8.5 - 1.5j]], "b")


def test_harwell_boeing_from_scipy(files, comm):
    path, square = files.folder / "a.rua", A[:5] / 3
    if comm.rank == 0:
        scipy.io.hb_write(str(path), sp.csc_matrix(square))
    np.testing.assert_array_equal(files.load(path), square)


def test_harwell_boeing_spellings(files):
    content = make.harwell_boeing(A).decode()
    head, body = content.split("\n", 4)[:4], content.split("\n", 4)[4]
    numbered = "".join(f"{line:72}{n:08}\n" for n, line in enumerate(body.splitlines()))
    rutherford = [head[0], head[1][:56], head[2].lower(), head[3], body]
    for variant in [
        content.replace("E+", "D "),
        content.replace("\n", "\r\n\r\n"),
        content.replace("A title", "Größe").encode("utf-16"),
        content.replace(head[0], "").lower().rstrip(),
        "\n".join([*head, numbered]),
        "\n".join(rutherford),
    ]:
        files.gives(variant, A)


def test_harwell_boeing_vectors(files):
    content = make.harwell_boeing(A, vectors=(B, B[:5], -B[2:]), vector_kind="FGX")
    for variable, expected in [(None, A), ("b", B), ("x0", B[:5]), ("x", -B[2:])]:
        files.gives(content, expected, variable)
    files.refuses(content, "from b, x0, x", variable="c")
    files.refuses(content[:-60], "ends inside its right-hand sides")
    files.refuses(make.harwell_boeing(A), "no right-hand side", variable="b")
    sparse_side = (
        "T\n7 1 1 1 3\nRRA 3 1 1 0\n(2I2) (1I2) (1F4.1) (1F4.1)\nM 1 1\n"
        " 1 2\n 1\n 1.0\n 1 2\n 3\n 8.5\n"
    )
    files.gives(sparse_side, [[0], [0], [8.5]], "b")


def test_bad_harwell_boeing(files):
    sound = "T\n3 1 1 1\nRUA 2 2 3 0\n(3I2) (3I2) (3F5.1)\n 1 3 4\n 1 2 2\n  1.5  2.5  3.5\n"
    files.gives(sound, [[1.5, 0], [2.5, 3.5]])
    for old, new, message in [
        ("RUA", "CUA", "line 7: the file ends inside its values"),
        ("RUA", "RSE", "line 3: .*elemental"),
        ("2 2 3", "2 2 3000000", "line 3: .*more than the file holds"),
        ("(3F5.1)", "(3A5)", "line 4: .*format"),
        (" 1 3 4", " 1 5 4", "line 5: column pointer 2"),
        (" 1 2 2", " 1 0 2", "line 6: row index 0"),
        (" 1 2 2", " 1 2 2 1", "line 6: .*more fields"),
        ("  3.5", "", "line 7: .*field 3 .* holds nothing"),
        ("  3.5", "  NaN", "line 7: .*not finite"),
        ("  3.5", "   35", "line 7: .*no decimal point"),
        ("(3F5.1)", "(1P,3F5.1)", "line 7: .*no exponent"),
        ("  1.5  2.5  3.5\n", "", "line 6: .*truncated"),
        ("3.5\n", "3.5\n  4.5\n", "line 8: .*more lines"),
    ]:
        files.refuses(sound.replace(old, new), message)
    files.refuses(make.harwell_boeing(A.T @ A, "RSA"), "both triangles")
