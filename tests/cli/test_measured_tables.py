"""Tables of measurements as b and as weights, from the file to x and its notes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.matrix_files import Files, saved

import pjbd
from pjbd.cli.main import main

pytestmark = pytest.mark.parallel

Y = (22 + 4 * np.sin(np.arange(12))).round(1)
KEPT = np.arange(12) % 5 != 2
GAPS = [str(y) if kept else "" for y, kept in zip(Y, KEPT, strict=True)]


def text(cells):
    return "".join(f"{cell}\n" for cell in cells)


def smoothed(weights):
    W, D = np.diag(1.0 * weights), np.diff(np.eye(12), axis=0)
    return np.linalg.solve(W + D.T @ D, W @ Y)


@pytest.fixture
def run(shared_tmp, comm, monkeypatch, capsys):
    """Gives the stored result, or else the error."""
    monkeypatch.chdir(shared_tmp)
    files = Files(shared_tmp, comm)
    files.put(text(KEPT.astype(int)), "w.txt")
    files.put(saved(np.save, np.eye(12)), "A.npy")

    def run(content, line):
        files.put(content, "b.csv")
        A, *others = line.split()
        code = main(
            ["regularize", A, "diff1", *others, *["--lambda", "1", "--out", "o", "--overwrite"]]
        )
        said = comm.bcast(capsys.readouterr().err)
        assert code in (0, 2), said
        return said if code else pjbd.load_result("o")

    return run


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (text(y or "NaN" for y in GAPS), "b.csv --weights w.txt"),
        (text(GAPS), "b.csv --weights w.txt"),
        (saved(np.save, np.where(KEPT, Y, np.nan)), "b.csv --weights w.txt"),
        (text(["site,y,w", *(f"a,{y},{int(bool(y))}" for y in GAPS)]), "b.csv:y --weights b.csv:3"),
    ],
    ids=["NaN", "blank lines", "npy", "columns"],
)
def test_a_gap_is_allowed_where_its_weight_is_0(run, content, line):
    result = run(content, f"identity {line}")
    assert_allclose(result.x, smoothed(KEPT), rtol=1e-5)
    assert result.notes == ()


def test_any_other_gap_is_named_by_its_line(run):
    content = text(["# run 1", "t,y", *(f"{i},{y}" for i, y in enumerate([*GAPS[:11], ""]))])
    assert "b.csv, line 14 has no value" in run(content, "identity b.csv:y --weights w.txt")
    assert "b.csv, line 5, column 2 has no value" in run(content, "identity b.csv")
    assert "b.csv, line 5 has no value" in run(content, "identity b.csv:t --weights b.csv:y")


def test_a_doubt_is_told_unless_the_size_of_a_settles_it(run):
    timed = text(f"{i},{y}" for i, y in enumerate(Y))
    for A in "identity", "A.npy":
        assert "column 1 looks like a time" in run(timed, f"{A} b.csv").notes[0]
    assert_allclose(run(timed, "identity b.csv:2").x, smoothed(np.ones(12)), rtol=1e-5)
    headed = text([0, *Y])
    assert "header that pandas writes" in run(headed, "identity b.csv").notes[0]
    for line in "A.npy b.csv", "identity b.csv --weights w.txt":
        assert "header that pandas writes" in run(headed, line)
    assert run(text([0, *Y[1:]]), "A.npy b.csv").notes == ()
