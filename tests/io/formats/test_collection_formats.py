"""MATLAB, Harwell-Boeing and tar archives: the forms in which collections publish."""

import io
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import matrix_files as make

pytestmark = pytest.mark.parallel

A, B = make.example(), make.example(7, 2, seed=1)
SPARSE, Z = sp.csc_matrix(A), make.complex_example()
versions = pytest.mark.parametrize("version", ["6", "7", "7.3"])


@pytest.mark.parametrize("version", ["4", "6", "7", "7.3"])
def test_matlab_variables(files, version):
    for value, expected in [(A, A), (SPARSE, A), (sp.csc_matrix((2, 3)), np.zeros((2, 3)))]:
        files.gives(make.matlab({"M": value, "n": 7.0, "note": "text"}, version), expected)
    several = make.matlab({"K": A, "M": SPARSE, "Z": A + 1j, "note": "text"}, version)
    files.gives(several, A, variable="M")
    files.refuses(several, r"several matrices; .* K \(7 x 5\), M \(7 x 5\), Z \(7 x 5\)$")
    files.refuses(several, "no numeric matrix named 'note'", variable="note")
    files.gives(several, A + 1j, variable="Z")
    for value in (sp.csc_matrix(Z), Z.astype("c8")):
        files.gives(make.matlab({"Z": value}, version), Z)
    files.refuses(make.matlab({"note": "text"}, version), "no numeric matrix$")


@versions
def test_matlab_problem_struct(files, version):
    problem = {"name": "p", "A": SPARSE, "b": B, "aux": {"coord": B[:3]}}
    content = make.matlab({"Problem": problem}, version)
    for variable, expected in [(None, A), ("Problem", A), ("b", B), ("Problem.b", B)]:
        files.gives(content, expected, variable)
    files.gives(content, B[:3], "Problem.aux.coord")
    files.refuses(content[:-40], "truncated")


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array_element(name, value):
    return make.matlab({name: value}, "6")[128:]


def unnamed(content, name):
    """A variable's element as it stands inside another."""
    return content.replace(struct.pack("<HH4s", 1, len(name), name), element(1, b""), 1)


def matlab_object(name):
    """As MATLAB stores a datetime: no dimensions, three names, and a reference to its contents."""
    reference = unnamed(array_element("r", np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4").T), b"r")
    names = b"".join(element(1, text) for text in (name, b"MCOS", b"datetime"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_are_passed_over(files, compressed):
    def mat_file(*variables):
        if compressed:
            packed = map(zlib.compress, variables)
            variables = [struct.pack("<II", 15, len(data)) + data for data in packed]
        return make.matlab({}, "6") + b"".join(variables)

    contents = unnamed(array_element("w", np.arange(40, dtype="u1")), b"w")
    first, last = matlab_object(b"when"), matlab_object(b"until")
    content = mat_file(first, array_element("M", SPARSE), last, contents)
    files.gives(content, A)
    files.refuses(content, r"named 'when'.* from M \(7 x 5\)$", variable="when")
    record = array_element("S", {"when": 1.0, "K": A})[8:]
    scalar = unnamed(array_element("w", 1.0), b"w")
    assert scalar in record
    files.gives(mat_file(element(14, record.replace(scalar, matlab_object(b""))), contents), A)


def test_matlab_doubles_whose_real_parts_are_stored_as_integers(files):
    z = np.array([[2**24 + 1 + 0.1j, -3]])
    doubles, integers = element(9, z.real.tobytes()), element(5, z.real.astype("i4").tobytes())
    alone = array_element("z", z)[8:]
    inner, record = unnamed(alone, b"z"), array_element("S", {"z": z})[8:]
    assert doubles in inner and element(14, inner) in record
    nested = record.replace(element(14, inner), element(14, inner.replace(doubles, integers)))
    for body in (alone.replace(doubles, integers), nested):
        files.gives(make.matlab({}, "6") + element(14, body), z)


def test_matlab_73_objects_are_passed_over(files):
    h5py = pytest.importorskip("h5py")
    content = io.BytesIO(make.matlab({"M": A, "span": B, "model": {"state": B}}, "7.3"))
    with h5py.File(content, "r+") as file:
        for name, kind in [("span", "interval"), ("model", "pendulum")]:
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    files.gives(content.getvalue(), A)


def test_files_that_matlab_itself_wrote(files):
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy comes without its test files")
    corner = np.zeros((3, 5))
    corner[0], corner[:, 0] = range(1, 6), range(1, 4)
    for name in ("testmatrix_4.2c_SOL2.mat", "testsparse_4.2c_SOL2.mat"):  # Big-endian.
        files.gives((folder / name).read_bytes(), corner)
    for version in ("4.2c_SOL2", "6.1_SOL2", "7.4_GLNX86"):
        circle = files.load(folder / f"testcomplex_{version}.mat")
        np.testing.assert_allclose(circle, [np.exp(0.25j * np.pi * np.arange(9))], atol=1e-15)
        content = (folder / f"testsparsecomplex_{version}.mat").read_bytes()
        files.gives(content, corner + 1j * np.outer([1, 0, 0], [1, 0, 0, 0, 0]))
    for name in ("parabola.mat", "testobject_7.4_GLNX86.mat"):
        files.gives((folder / name).read_bytes() + array_element("M", A), A)


def test_damaged_matlab_4(files):
    sound = make.matlab({"M": A, "K": SPARSE}, "4")
    for content in (sound[:-1], sound + b"tail", sound[:4] + b"\xff\xff\xff\x7f" + sound[8:]):
        files.refuses(content, "truncated or damaged .* are no variable", variable="M")
    wild = bytearray(make.matlab({"K": SPARSE}, "4"))
    wild[22:30] = struct.pack("<d", 99)  # The first row index.
    files.refuses(bytes(wild), "damaged")


def test_damage_that_would_crash_scipy(files):
    content = bytearray(make.matlab({"M": A}, "6"))
    content[-A.nbytes - 8] = 99  # the type of the values
    files.refuses(bytes(content), "damaged .*type 99")
    wild = SPARSE.copy()
    wild.indices[-1] = 10**9
    files.refuses(make.matlab({"M": wild}, "6"), "damaged")


def test_matlab_73_without_h5py(files, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    files.refuses(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", "needs h5py")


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
