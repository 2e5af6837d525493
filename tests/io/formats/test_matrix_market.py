import bz2
import gzip
import lzma

import numpy as np
import pytest
import scipy.sparse as sp
from support import matrix_files as make

from pjbd.io.reading import distribution
from pjbd.io.text import blocks

pytestmark = pytest.mark.parallel

GENERAL = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = GENERAL + "% note\n2 3 3\n1 1 1.5\n2 3 -2e2\n1 2 7\n"
MATRIX = [[1.5, 7, 0], [0, 0, -200]]


@pytest.fixture(autouse=True, params=[None, 16], ids=["whole", "in pieces"])
def block_size(request, monkeypatch):
    """Small blocks and rounds put a boundary at nearly every place in a small file."""
    if request.param:
        monkeypatch.setattr(blocks, "BLOCK", 4 * request.param)
        monkeypatch.setattr(distribution, "ROUND", request.param // 4)


@pytest.mark.parametrize("container", [sp.coo_matrix, np.asarray])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_what_scipy_writes(files, container, symmetry):
    a = make.example(6, 6)
    a = {"general": a[:, :4], "symmetric": a + a.T, "skew-symmetric": a - a.T}[symmetry]
    if container is np.asarray and symmetry == "skew-symmetric":  # old SciPy adds the diagonal
        values = "".join(f"{value}\n" for value in a.T[np.triu_indices(6, 1)])
        files.gives(f"%%MatrixMarket matrix array real {symmetry}\n6 6\n{values}", a)
    else:
        files.gives(make.matrix_market(container(a), symmetry=symmetry), a)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
def test_complex_files(files, symmetry):
    z = make.complex_example(6, 6)
    z = z[:, :4] if symmetry == "general" else make.with_symmetry(z, symmetry)
    files.gives(make.matrix_market(sp.coo_matrix(z), symmetry=symmetry), z)
    listed = z.T[np.triu_indices(6, symmetry == "skew-symmetric")] if z.shape[1] == 6 else z.T
    values = "".join(f"{value.real} {value.imag}\n" for value in listed.ravel())
    files.gives(f"%%MatrixMarket matrix array complex {symmetry}\n6 {z.shape[1]}\n{values}", z)


def test_other_kinds(files):
    for body, expected in {
        "matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1": [[1, 1], [1, 0]],
        "matrix coordinate integer general\n1 2 2\n1 1 -3\n1 2 1.5": [[-3, 1.5]],
        "matrix coordinate real symmetric\n2 2 1\n1 2 5": [[0, 5], [5, 0]],
        "matrix coordinate real general\n2 1 3\n2 1 1\n1 1 4\n2 1 2": [[4], [3]],
        "matrix coordinate real general\n1 2 1\n1.000e+00 2.000e+00 3": [[0, 3]],
        "matrix coordinate real general\n2 1 0": [[0], [0]],
        "vector coordinate real general\n3 1\n2 5": [[0], [5], [0]],
        "vector coordinate complex general\n2 1\n2 5 -1": [[0], [5 - 1j]],
        "vector array complex general\n1\n4 0": [[4 + 0j]],
        "matrix coordinate complex general\n1 1 0": [[0j]],
        "matrix coordinate complex hermitian\n2 2 2\n1 2 5 1\n2 2 3 4": [
            [0, 5 + 1j],
            [5 - 1j, 3 + 4j],
        ],
        "vector array integer general\n2\n4\n5": [[4], [5]],
        "matrix array real general\n1 4\n1.5D+02\n1.5+100\n+1.5\n-.5d-1": [
            [150, 1.5e100, 1.5, -0.05]
        ],
    }.items():
        files.gives(f"%%MatrixMarket {body}\n", expected)


def test_as_people_save_it(files):
    accented = CLEAN.replace("note", "Grüße, café")
    for content in [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.rstrip(),
        CLEAN.upper(),
        CLEAN.lower(),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("\n", "  \n\n   "),
        CLEAN.replace("-", "\u2212").replace("1 1 ", "1\u00a01 "),
        CLEAN.replace("general", "general (café)"),
        "\n% first\n" + CLEAN[1:],
        CLEAN.replace("1.5\n", "1.5 % why\n% between\n") + "% end",
        *(accented.encode(name) for name in ("utf-8-sig", "cp1252", "utf-16", "utf-32")),
        *(accented.encode(name) for name in ("utf-16-le", "utf-16-be")),
        *(module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)),
        gzip.compress(accented.replace("\n", "\r\n").encode("utf-16")),
    ]:
        files.gives(content, MATRIX)


def test_bad_headers(files):
    for content, message in {
        CLEAN.replace("real", "complex"): "line 4: 3 fields .*real part, imaginary part",
        CLEAN.replace("general", "generic"): "line 1: 'generic' is none of",
        CLEAN.replace("general", "general symmetric"): "line 1: expected a line like",
        CLEAN.replace("coordinate real", "array pattern"): "line 1: .*cannot be a pattern",
        CLEAN.replace("general", "symmetric"): "line 3: .*must be square",
        CLEAN.replace("2 3 3", "2 3"): "line 3: expected .*rows, columns, entries",
        CLEAN.replace("2 3 3", "-2 3 3"): "line 3: expected",
        CLEAN.replace("2 3 3", "2 3 999999999999"): "line 3: .*more than .* bytes can hold",
        CLEAN.replace("2 3 3", f"2 {10**20} 3"): "line 3: .*-bit indices",
        GENERAL + "% and no more": "line 2: .*truncated",
    }.items():
        files.refuses(content, message)
    files.refuses(CLEAN.replace(GENERAL, ""), "header is missing", name="a.mtx")
    files.refuses(CLEAN, "holds one matrix and no 'b'", variable="b")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_bad_entry_is_placed_whichever_rank_reads_it(files, end):
    for line, (entry, message) in zip(
        range(4, 31, 3),
        {
            "0 1 1": "row index 0 .*start at 1",
            "1 31 1": "column index 31 is out of the range 1 to 30",
            "1.5 1 1": "row index 1.5 is not a whole number",
            "1 1 1,5": "'1,5' has a comma",
            "1 1 1 1": "4 fields",
            "1 1": "2 fields",
            "1 1 NaN": "'NaN' is not finite",
            "1 1 1e999": "'1e999' is infinite",
            "1 1 1.5x": "'1.5x' is not a number",
        }.items(),
        strict=True,
    ):
        lines = [GENERAL.strip(), "30 30 30", "", *(f"{n} {n} 1" for n in range(1, 30)), "later"]
        lines[line - 1] = entry
        files.refuses(end.join(lines), f"line {line}: {message}")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_count_of_entries_must_match(files, pack):
    body = "".join(f"{n} {n} 1\n\n" for n in range(1, 31))
    for claimed in (0, 3, 17, 29):
        content = pack(f"{GENERAL}30 30 {claimed}\n{body}".encode())
        files.refuses(content, f"line {3 + 2 * claimed}: there are more entries than the {claimed}")
    content = pack(f"{GENERAL}30 30 31\n{body}".encode())
    files.refuses(content, "line 62: the file ends after 30 of 31 entries")


def test_only_one_triangle_may_be_listed(files):
    body = "9 9 9\n2 1 5\n" + "".join(f"{n} {n} 1\n" for n in range(3, 10)) + "1 2 5\n"
    symmetric = GENERAL.replace("general", "symmetric")
    files.refuses(symmetric + body, "both triangles .*above the diagonal on line 11, .* line 3")
    hermitian = GENERAL.replace("real general", "complex hermitian")
    files.refuses(hermitian + "2 2 2\n2 1 0 1\n1 2 0 -1\n", "line 4: .*says hermitian, but both")
    skew = GENERAL.replace("general", "skew-symmetric")
    files.refuses(skew + "2 2 2\n2 1 1\n2 2 1\n", "line 4: .*diagonal entry is not zero")


def test_duplicates_that_overflow(files):
    files.refuses(GENERAL + "2 2 2\n2 1 1e308\n2 1 1e308\n", "row 2, column 1 .* is infinite")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_cut_compressed_file(files, module):
    files.refuses(module.compress(CLEAN.encode())[:-6], "truncated")
