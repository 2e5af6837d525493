"""Messages name flags on the command line, and keywords in Python."""

import argparse
import logging
import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import pjbd
from pjbd.cli.main import main
from pjbd.spelling import as_keywords, flag

A = np.random.default_rng(2).standard_normal((40, 25))


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("Try --tol 1e-06.", "Try tol=1e-06."),
        ("Raise --max-steps or --basis-size, then", "Raise max_steps or basis_size, then"),
        ("ask for -k 3 (or -k 2)", "ask for k=3 (or k=2)"),
        ("Try --precond auto; leave --scale to auto", 'Try precond="auto"; leave scale to auto'),
        ("(see --include-trivial)", "(see include_trivial=True)"),
        ("--rank-tol 0.001 --target -2.5", "rank_tol=0.001 target=-2.5"),
        ("--interval 0.5 inf or --interval LO HI", "interval=(0.5, np.inf) or interval=(LO, HI)"),
        ("--method rjbd, --penalty l1 --nonneg", 'method="rjbd", penalty="l1" nonneg=True'),
        ("--weights FILE and --lambda 2", "weights and lambda_=2"),
        ("A's --tol and L's --tau", "A's tol and L's tau"),
        ("--tol must be a number, not 'x --tol 3'", "tol must be a number, not 'x --tol 3'"),
    ],
)
def test_flags_become_keywords(flags, keywords):
    assert as_keywords(flags) == keywords
    assert as_keywords(keywords) == keywords


@pytest.mark.parametrize(
    "text", ["runs/--tol 3", "a--tol", "--out/x.npy", "--tol.mtx: bad", "n-k", "`-ksp_type -k`"]
)
def test_paths_and_formulas_stay(text):
    assert as_keywords(text) == text


@pytest.mark.parametrize("command", ["run", "regularize"])
def test_every_switch_and_choice_has_its_python_spelling(command):
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"pjbd.cli.{command}").add_arguments(parser)
    for action in parser._actions:
        if action.nargs == 0 and action.dest not in ("json", "quiet"):
            assert as_keywords(flag(action.dest)) == f"{action.dest}=True"
        for choice in action.choices or ():
            assert as_keywords(f"{flag(action.dest)} {choice}") == f'{action.dest}="{choice}"'


def test_one_mistake_is_named_in_each_callers_spelling(capsys):
    assert main(["run", "--basis-size", "3"]) == 2
    assert "error: --basis-size must be" in capsys.readouterr().err
    calls = {
        "basis_size": lambda: pjbd.gsvd(A, "diff1", basis_size=3),
        "lambda_": lambda: pjbd.regularize(A, "diff1", A[:, 0], lambda_=-1),
        "tau": lambda: pjbd.JointBidiagonalization(A, "diff1", tau=2),
    }
    for keyword, call in calls.items():
        with pytest.raises(pjbd.InputError, match=f"^{keyword} must be"):
            call()


@pytest.mark.parallel
def test_results_name_keywords_and_paths_are_kept(shared_tmp, caplog, comm):
    out = shared_tmp / "my --tol 3 runs"
    with pytest.raises(pjbd.NotConverged, match="max_steps") as capped:
        pjbd.gsvd(A, "diff1", max_steps=6, out=out)
    for result in (capped.value.result, pjbd.load_result(out)):
        text = " ".join([result.message, *result.notes])
        assert "max_steps" in text and "include_trivial=True" in text and "--" not in text
    for path in (out, f"{out}/"):
        with pytest.raises(pjbd.InputError, match="resume=True") as refused:
            pjbd.gsvd(A, "diff1", out=path)
        assert str(out) in str(refused.value)
    with caplog.at_level(logging.WARNING, "pjbd"):
        result = pjbd.gsvd(2 * A, "diff1", out=out, resume=True, overwrite=True)
    assert "include_trivial=True" in result.notes[0]
    assert comm.rank or ("overwrite=True" in caplog.text and str(out) in caplog.text)


def test_a_file_name_is_kept():
    with pytest.raises(pjbd.InputError, match="^no -k 3 here: no such file"):
        pjbd.read_matrix(Path("no -k 3 here"))


def test_public_functions_can_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(pjbd.gsvd)) is pjbd.gsvd
