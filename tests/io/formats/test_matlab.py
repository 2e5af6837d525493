"""MATLAB's files, from v4 to v7.3."""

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
