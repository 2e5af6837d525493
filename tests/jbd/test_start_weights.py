"""The count that a block of random start vectors gives, on pairs whose values are known."""

import numpy as np
import pytest
import scipy.sparse as sp

import pjbd
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.jbd.basis import Basis
from pjbd.jbd.forms import Cross
from pjbd.jbd.forms.form import Materials
from pjbd.parallel.convert import as_pair
from pjbd.parallel.precision import RISK
from pjbd.partial_gsvd.cosines import cosine
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel

GAMMA, CUTOFF, REST = 16.0, 1.3, np.linspace(1.0, 0.05, 300)


def counts(leading, block, phase=1.0, tamper=lambda start: start, resume_at=None, hints=0):
    """After each step: the Ritz values beyond the cutoff, and the chance that there are more."""
    sigma = np.concatenate([leading, REST])
    with as_pair(sp.diags(phase * sigma), sp.eye(len(sigma))) as pair:
        pencil = Pencil(pair.A, pair.L)
        projector, comm, cutoff = Projector(pencil, "cholesky"), pencil.comm, cosine(CUTOFF, GAMMA)
        start_projector(projector, GAMMA, fixed=True)
        materials = Materials(projector, pencil.adopt(Basis(pencil.A)), exact=False)
        form, seen = Cross(materials), []
        drawn = form.random_starts(block - hints, iter(range(9)).__next__)
        start = np.pad(np.hstack(comm.allgather(drawn)), ((hints, 0), (0, 0)))
        start = tamper(start)[:, slice(*pencil.A.col_range)]
        form.start(start[:0], start, 12 + 4 * block)
        for step in range(40):
            form.expand(0.0, [0])
            ritz = form.ritz(np.empty(0))
            if beyond := int((ritz.c > cutoff).sum()):
                seen.append((beyond, ritz.chance_of_more(cutoff)))
            if form.size >= 8 + 3 * block:
                form.restart(np.arange(8))
            if step == resume_at:
                saved, form = form.snapshot(), Cross(materials)
                saved.vectors.update({key: (s, Z.copy()) for key, (s, Z) in saved.vectors.items()})
                form.restore(saved, 12 + 4 * block)
        projector.destroy()
        return comm.bcast(seen)


@pytest.mark.parametrize("phase", [1.0, 1j])
@pytest.mark.parametrize("block", [2, 4])
def test_simple_values_are_counted_across_restarts_and_a_snapshot(block, phase):
    seen = counts([3.0, 2.0, 1.5], block, phase)
    assert seen[-1][1] < RISK and all(beyond == 3 for beyond, chance in seen if chance < 0.1)
    assert counts([3.0, 2.0, 1.5], block, phase, resume_at=9) == seen


@pytest.mark.parametrize("phase", [1.0, 1j])
@pytest.mark.parametrize("weight", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("hidden", [2.0, 2.0 + 1e-7, 2.01, 1.31, 9.0])
def test_the_chance_is_never_below_that_of_a_start_which_hides_a_value(hidden, weight, phase):
    def tamper(start):
        # A copy hides if its weights are parallel to its twin's, and any value if they are small.
        start[:, 3] = weight * start[:, 3] + (hidden == 2.0) * start[:, 1]
        return start

    seen = counts([3.0, 2.0, 1.5, hidden], 2, phase, tamper)
    short = [chance for beyond, chance in seen if beyond < 4]
    assert short and min(short) > weight


@pytest.mark.parametrize("weight", [1e-2, 1e-4])
@pytest.mark.parametrize("hidden", [2.0, 1.31, 9.0])
def test_beside_hints_only_the_random_vectors_lower_the_chance(hidden, weight):
    def tamper(start):
        start[:2] = np.eye(start.shape[1])[:2] + np.eye(start.shape[1])[2]
        start[2:, 3] *= weight
        start[2:, 1] *= weight if hidden == 2.0 else 1
        return start

    seen = counts([3.0, 2.0, 1.5, hidden], 4, tamper=tamper, hints=2)
    short = [chance for beyond, chance in seen if beyond < 4]
    assert short and min(short) > weight**2 and seen[-1][0] == 4


@pytest.mark.parametrize(("copies", "searched"), [(1, False), (2, True), (3, True), (5, True)])
def test_the_search_is_spared_only_for_simple_values(copies, searched):
    n = 400
    line = sp.diags([1.0, -1.0], [0, -1], (n + 1, n))
    result = pjbd.gsvd(sp.eye(copies * n), sp.block_diag([line] * copies), k=6)
    values = 1 / (2 * np.sin(np.pi * np.arange(1, 7) / (2 * n + 2)))
    assert result.sigma == pytest.approx(np.repeat(values, copies)[:6], rel=1e-8)
    assert (result.settings["sweeps"] > 1) is searched
