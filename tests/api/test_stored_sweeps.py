"""Stored checkpoints must resume in every later version, whatever was under way.

They were written on one rank of a real PETSc, those of schema 2 by release 6630d10. A signal
stopped those between two sweeps, and `max_steps` the others.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.pairs.oracle import vector_defects
from support.pairs.stored_runs import LATER_RUNS, RUNS

import pjbd

STORED = Path(__file__).parents[1] / "fixtures"
TOL = 1e-8  # The default, with which the samples were written.
SAMPLES = [(name, 2) for name in RUNS]
SAMPLES += [(name, 3) for name in ("cross", "rjbd-smallest", "shifted-interval", "both-second-end")]
SAMPLES += [(name, 3) for name in LATER_RUNS]


def folder_of(name, schema):
    return STORED / f"run-checkpoint-1-schema{schema}-{name}"


def manifest_of(name, schema):
    (path,) = folder_of(name, schema).glob("checkpoint-*/manifest.json")
    return json.loads(path.read_text("utf-8"))


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "schema"), SAMPLES)
def test_a_sample_resumes_with_the_work_that_it_holds(name, schema, shared_tmp, comm):
    run, stored_steps = (RUNS | LATER_RUNS)[name], manifest_of(name, schema)["step"]
    A, L, _ = run.pair
    if comm.rank == 0:
        for copy in ("capped", "free"):
            shutil.copytree(folder_of(name, schema), shared_tmp / copy)
    comm.Barrier()

    # The cap counts across resumes, so only a run that began anew could stop at step 1.
    with pytest.raises(pjbd.NotConverged) as capped:
        pjbd.gsvd(A, L, **run.options, out=shared_tmp / "capped", resume=True, max_steps=1)
    assert capped.value.result.steps == stored_steps > 1

    result = pjbd.gsvd(A, L, **run.options, out=shared_tmp / "free", resume=True)
    np.testing.assert_allclose(result.sigma, run.expected(), rtol=TOL)
    assert max(vector_defects(A, L, result).values()) <= TOL
    # A new sweep of this form makes several products in a step, and the sample's makes one.
    anew = pjbd.gsvd(A, L, **run.options).steps * (4 if name == "diagonal" else 1)
    assert 0 < result.steps - stored_steps < anew


@pytest.mark.parametrize("name", RUNS)
def test_a_sample_holds_what_it_is_named_for(name):
    run, manifest = RUNS[name], manifest_of(name, 2)
    values = manifest["values"]
    sweep, selection = values["sweep"] or {}, values["queue"][0]
    assert values["schema"] == 2
    assert (sweep.get("form"), sweep.get("goal")) == (run.form, run.goal)
    assert (selection["inside"], selection["swapped"]) == (run.inside, run.swapped)
    assert (len(values["queue"]) > 1, sum(values["listed"]) > 0) == (run.queued, run.listed)
    # There is work to lose: steps of the sweep, or the vectors that the last one left.
    if sweep:
        assert sweep["steps"] > 0
    else:
        assert manifest["vectors"][name.removeprefix("between-sweeps-")]["shape"][1] > 0


def test_the_later_samples_hold_the_optional_entries():
    assert manifest_of("tentative-window", 3)["values"]["queue"][0]["tentative"]
    (small,) = folder_of("counting-block", 3).glob("checkpoint-*/small.npz")
    with np.load(small) as arrays:
        assert any(name.startswith("start_weights") for name in arrays)
