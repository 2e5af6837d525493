"""`pjbd run`, called in this process."""

import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from support.full_disk import files_limited_to
from support.pairs.grids import grid_pair

import pjbd
from pjbd.cli import job_command, progress
from pjbd.cli.main import main
from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Progress
from pjbd.parallel.runtime import PETSc

pytestmark = pytest.mark.parallel

A = sp.random(30, 20, density=0.3, random_state=2) + sp.eye(30, 20)


@pytest.fixture
def run(comm, capsys, shared_tmp, monkeypatch):
    """The exit code, and what all ranks together wrote to each stream. A.mtx is at hand."""
    monkeypatch.chdir(shared_tmp)
    monkeypatch.setattr(job_command, "on_terminal", lambda: False)
    on_root(comm, lambda: scipy.io.mmwrite("A.mtx", A))

    def call(line):
        code = main(["run", *line.split()])
        codes, outs, errs = zip(*comm.allgather((code, *capsys.readouterr())), strict=True)
        assert set(codes) == {code}
        return code, "".join(outs), "".join(errs)

    return call


def rows_of(table):
    return [line.split() for line in table.splitlines() if re.match(r" *\d+  ", line)]


def test_bare_run_shows_its_error(run):
    code, out, err = run("")
    assert code == 0 and err.count("built-in problem grid:48x36") == 1
    eigenvalue = 4 * np.sin(np.pi / 96) ** 2
    rows = rows_of(out)
    assert float(rows[0][1]) == pytest.approx((1 - eigenvalue / 20) / eigenvalue**0.5, rel=1e-8)
    assert "true error" in out and len(rows) == 5
    assert max(float(row[6]) for row in rows) < 1e-8


def test_files_factors_and_report(run, comm):
    code, out, err = run("2*A.mtx -k 3 0.1*diff1 --which smallest --out r --json --plot --quiet")
    assert code == 0 and all(line.startswith("pjbd: note") for line in err.splitlines())
    report, stored = json.loads(out, parse_constant=pytest.fail), pjbd.load_result("r")
    first, second = 2 * A.toarray(), -0.1 * np.diff(np.eye(20), axis=0)
    squares = scipy.linalg.eigvalsh(second.T @ second, first.T @ first)[::-1]
    assert report["sigma"] == pytest.approx(squares[:3] ** -0.5, rel=1e-8)
    assert first @ stored.x == pytest.approx(stored.u * stored.c, abs=1e-7)
    assert second @ stored.x == pytest.approx(stored.v * stored.s, abs=1e-7)
    assert report == stored.report
    assert (report["format"], report["status"], report["ranks"]) == (1, "converged", comm.size)
    promised = "c s residual error_estimate converged steps inner_iterations settings versions"
    assert report.keys() >= set(promised.split())
    assert report["figures"] == ["values.png", "convergence.png"]
    with open("r/convergence.png", "rb") as figure:
        assert figure.read(4) == b"\x89PNG"


def test_figures_go_with_the_result_they_show(run, shared_tmp):
    run("--problem a1:9 -k 1 --out r")
    assert run("--problem a1:9 -k 1 --out r --resume --plot")[0] == 0
    assert len(list(shared_tmp.glob("r/*.png"))) == 2
    assert run("--problem a1:9 -k 2 --out r --overwrite")[0] == 0
    assert not list(shared_tmp.glob("r/*.png"))


def test_trivial_values_are_marked(run):
    code, out, _ = run("--problem grid:5x4 -k 2 --include-trivial")
    first, second = rows_of(out)
    assert code == 0 and first[1] == "inf" and first[-3:] == ["-", "v", "undefined"]
    assert float(second[-1]) < 1e-8


def test_exit_codes_3_and_4(run):
    code, out, err = run("--problem a1:500 --max-steps 8")
    assert code == 3 and err.count("pjbd: not converged: ") == 1
    assert rows_of(out)[0][-2:] == ["not", "converged"]
    code, out, err = run("--problem a1:500 --time-limit 0 --json")
    assert (code, json.loads(out)["status"]) == (4, "interrupted")
    assert err.count("stopped by the time limit") == 1


def test_values_are_printed_on_a_full_disk(run):
    with files_limited_to(200):
        code, out, err = run("--problem a1:50 --out r")
    assert code == 2 and len(rows_of(out)) == 5
    assert err.count("error: the result was not saved in r: cannot write x.npy") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A.mtx", "L is missing"),
        ("A.mtx diff1 --problem a1", "not both"),
        ("absent.mtx diff1", "absent.mtx"),
        ("identity A.mtx", "A must be a file"),
        ("A.mtx 0,1*diff1", "finite nonzero factor"),
        ("A.mtx grad:3x3", "9 grid points"),
        ("--problem a3", "unknown problem"),
        ("-k 0", "k must be"),
        ("-k five", "invalid int value"),
        ("--tau tiny", "a number or auto"),
        ("--time-lim 3", "unrecognized arguments"),
        ("--plot", "--plot needs a directory"),
        ("--out A.mtx", "not a directory"),
        ("-- A.mtx", "goes to PETSc"),
    ],
)
def test_bad_input_gets_one_line(run, comm, monkeypatch, line, message):
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", str(comm.rank))
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert err.startswith("pjbd: error: ") and err.count("\n") == 1 and message in err


@pytest.mark.parametrize("command", ["run A L", "study ritz A L", "regularize A L A"])
@pytest.mark.parametrize(
    ("shape", "message"), [((6, 5), "A has 4 columns and L has 5"), ((0, 4), "L is empty")]
)
def test_files_that_make_no_pair(shared_tmp, comm, capsys, command, shape, message):
    paths = {name: str(shared_tmp / f"{name}.npy") for name in "AL"}
    on_root(comm, lambda: (np.save(paths["A"], np.eye(4)), np.save(paths["L"], np.ones(shape))))
    assert main([paths.get(word, word) for word in command.split()]) == 2
    assert comm.rank or message in capsys.readouterr().err


def test_petsc_options_reach_the_inner_solver(run):
    code, _, err = run("--problem a1:50 -- -pjbd_pc_type nonsense")
    assert code == 2 and "PC type nonsense" in err and err.count("pjbd: error: ") == 1
    assert not PETSc.Options().hasName("pjbd_pc_type")


def test_progress_in_a_log_and_on_a_terminal(capsys, monkeypatch):
    def watch(**options):
        clock = iter(range(301))
        monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
        with progress.Display(**options) as display:
            for step in range(1, 301):
                display.progress(Progress(step, 2 * step, step / 300, "text"))
        return capsys.readouterr().err

    log = watch(quiet=False, live=False)
    assert re.findall(r"step (\d+)", log) == ["2", "6", "14", "30", "62", "122", "182", "242"]
    assert "\r" not in log
    bar = watch(quiet=False, live=True)
    assert "\r[##########..........]  50%" in bar and "\n" not in bar and bar.endswith(" \r")
    assert watch(quiet=True, live=True) == ""


@pytest.mark.parametrize(
    "wanted", ["--target 1 -k 3", "--interval 0.8 1.2", "--interval 3 inf", "--which both -k 2"]
)
def test_other_selections_are_stored_drawn_and_checked(run, wanted):
    code, out, err = run(f"--problem grid:16x11 {wanted} --out r --plot")
    stored = pjbd.load_result("r")
    assert code == 0 and len(rows_of(out)) == len(stored.sigma) == stored.x.shape[1] > 0
    assert stored.report["figures"] == ["values.png", "convergence.png"]
    sigma = grid_pair(16, 11)[2]
    assert abs(stored.sigma[:, None] / sigma - 1).min(axis=1).max() < 1e-8
    assert ("the interval holds" in err) == ("interval" in wanted)


def test_an_empty_interval_is_a_result(run):
    code, _, err = run("--problem grid:16x11 --interval 100 200 --out r --plot")
    assert code == 0 and "holds no" in err and pjbd.load_result("r").x.shape == (176, 0)


@pytest.mark.parametrize(
    "wanted", ["--interval 2 1", "--target -1", "--target nan", "--target 1 --which smallest"]
)
def test_bad_selections_exit_2(run, wanted):
    code, out, err = run(f"--problem grid:16x11 {wanted}")
    assert (code, out, err.count("\n")) == (2, "", 1) and wanted.split()[0] in err


def test_a_file_may_hold_a_cross_product(run, comm):
    on_root(comm, lambda: scipy.io.mmwrite("K.mtx", A.T @ A))
    code, out, _ = run("2*gram:K.mtx identity -k 3 --json")
    report = json.loads(out)
    assert code == 0 and report["u"] is None and report["products"]["A"] > 0
    np.testing.assert_allclose(report["sigma"], 2 * scipy.linalg.svdvals(A.toarray())[:3], 1e-8)
    code, out, _ = run("A.mtx gram:K.mtx -k 1")
    assert code == 0 and "undefined" not in out and "Products: " in out
    code, _, err = run("gram:K.mtx identity --method rjbd")
    assert code == 2 and "--method rjbd needs A and L themselves" in err
