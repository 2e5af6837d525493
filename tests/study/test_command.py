"""`pjbd study` from the command line."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from pjbd.cli.main import main
from pjbd.study import paper

QUICK = ["--problem", "a2:20", "--max-steps", "4", "--quiet"]


def study(*args):
    return main(["study", *map(str, args)])


def stored(folder):
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


def test_two_ranks_agree_with_one(run_cli, tmp_path, arrays, capsys):
    np.save(tmp_path / "A.npy", arrays[0])
    args = ["inner-error", tmp_path / "A.npy", "diff1", "--tau", 1e-2, "--max-steps", 3, "--json"]
    done = run_cli("study", *args, "--out", tmp_path / "out", ranks=2)
    assert done.returncode == 0 and done.stderr.count("The bound held.") == 1
    report = json.loads(done.stdout)
    assert report == stored(tmp_path / "out") and (report["format"], report["ranks"]) == (1, 2)
    C = np.vstack([arrays[0], np.diff(np.eye(30), axis=0)])
    assert report["kappa"] == pytest.approx(np.linalg.cond(C))
    assert study(*args) == 0
    assert json.loads(capsys.readouterr().out)["g_norm"] == pytest.approx(report["g_norm"])
    assert (tmp_path / "out/inner-error.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out/inner-error.pdf").read_bytes().startswith(b"%PDF")


def test_several_tau_and_the_last_line(capsys):
    assert study("backward-error", *QUICK, "--tau", "1e-6,1e-8", "1e-10", "--tau", "1e-7") == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[-1] == "All 12 bounds held." and any("by dense QR" in line for line in lines)


def test_an_earlier_study_is_replaced_only_when_asked(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pjbd.study.storage.KINDS", ("png",))
    assert study("inner-error", *QUICK, "--out", tmp_path) == 0
    assert study("ritz", *QUICK, "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err and stored(tmp_path)["study"] == "inner-error"
    assert study("ritz", *QUICK, "--out", tmp_path, "--overwrite") == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["result.json", "ritz.png"]


def test_a_failed_inner_solve_costs_only_its_own_run(capsys):
    args = ["--tau", 1e-14, 0.05, "--json", "--", "-pjbd_ksp_max_it", 15]
    assert study("inner-error", *QUICK, *args) == 3
    out, err = capsys.readouterr()
    report = json.loads(out)
    assert report["status"] == "not_converged" and [r["tau"] for r in report["runs"]] == [0.05]
    assert "missed τ = 1.0e-14" in err


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["ritz", "--tau", "2"], "tau must be a number"),
        (["ritz", "--scale", "0"], "scale must be a number"),
        (["ritz", "--max-steps", "0"], "--max-steps must be"),
        (["ritz", "--basis-size", "10"], "only the study cost"),
        (["ritz", "--data", "."], "only the study paper"),
        (["ritz", "missing.mtx", "diff1"], "missing.mtx"),
        (["paper", "--problem", "a2"], "takes no pair"),
        (["paper", "--tau", "1e-8"], "run a single study"),
        (["paper", "--data", "missing"], "not a directory"),
        (["everything"], "invalid choice"),
    ],
)
def test_bad_input(args, message, capsys, comm):
    assert study(*args) == 2
    out, err = capsys.readouterr()
    assert not out and err.count(message) == (comm.rank == 0)


@pytest.fixture
def small_paper(monkeypatch):
    for name in ("a1", "a2"):
        monkeypatch.setitem(paper.PAIRS, name, replace(paper.PAIRS[name], names=(f"{name}:16",)))


def test_paper_without_data(small_paper, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pjbd.study.storage.KINDS", ("png",))
    assert study("paper", "--max-steps", 5, "--out", tmp_path, "--quiet") == 0
    report, page = stored(tmp_path), (tmp_path / "index.html").read_text()
    assert [row["kappa"] for row in report["table"]] == pytest.approx([1e5, 10])
    assert len({section["study"] for section in report["sections"].values()}) == 6
    assert "SuiteSparse" in capsys.readouterr().out and "SuiteSparse" in page
    images = re.findall(r'src="(.*?)"', page)
    assert len(images) == 6 and all((tmp_path / name).is_file() for name in images)
    assert any("JBD shows no ghost" in text for text in report["differences"])


def test_paper_reports_data_that_differ(small_paper, tmp_path, capsys):
    (tmp_path / "swang1").mkdir()
    scipy.io.mmwrite(tmp_path / "swang1/swang1.mtx", sp.diags(np.arange(1.0, 13)))
    assert study("paper", "--data", tmp_path, "--max-steps", 3, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert "inner-error-swang1" in report["sections"] and "illc1850" in report["notes"][0]
    assert any("the paper has 45" in text for text in report["differences"])
