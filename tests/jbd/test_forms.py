"""Every form of the process, driven by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.pairs.random_pairs import difference

from pjbd.inner.metric import start_with_metric
from pjbd.inner.projector import Projector
from pjbd.inner.shifted import Shifted
from pjbd.inner.startup import start_projector
from pjbd.jbd.basis import Basis
from pjbd.jbd.forms import FORMS, Definite, GolubKahan
from pjbd.jbd.forms.form import Goal, Materials, Situation, Stability
from pjbd.parallel.agree import norm
from pjbd.parallel.convert import as_pair
from pjbd.partial_gsvd.cosines import cosine
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel

N, GAMMA = 30, 8.0
# A is the identity, and L the first difference with both ends clamped.
LARGEST = 1 / (2 * np.sin(np.pi / (2 * N + 2)))


@pytest.fixture
def projector():
    with as_pair(sp.eye(N), difference(N + 2, 1).tocsr()[:, 1:-1]) as pair:
        projector = Projector(Pencil(pair.A, pair.L, costly="A"), "cholesky")
        start_projector(projector, GAMMA, fixed=True)
        yield projector
        projector.destroy()


def started(kind, projector, cutoff=0.0):
    pencil = projector.pencil
    assert kind is not GolubKahan or start_with_metric(projector, GAMMA)
    shifted = pencil.adopt(Shifted(projector))
    shifted.move(1.1 * LARGEST)
    materials = Materials(projector, pencil.adopt(Basis(pencil.A)), cutoff=cutoff, shifted=shifted)
    form = kind(materials)
    start = form.search_start(cutoff, lambda: 1) if cutoff else form.random_starts(1, lambda: 1)
    assert form.start(start[:0], start, N) > 0
    return form, materials


@pytest.mark.parametrize("kind", [kind for kind in FORMS if kind is not Definite])
def test_a_form_converges_across_a_restart_and_a_snapshot(kind, projector):
    form, materials = started(kind, projector)
    for step in range(60):
        form.expand(1e-13, [0])
        ritz = form.ritz(np.empty(0))
        if form.size == 24:
            form.restart(np.arange(8))
        if step == 5:
            saved, form = form.snapshot(), kind(materials)
            saved.vectors.update(
                {key: (space, Z.copy()) for key, (space, Z) in saved.vectors.items()}
            )
            form.restore(saved, N)
        elif step > 5 and form.size > 8 and projector.comm.bcast(ritz.residual[0] < 1e-9):
            break
    assert ritz.c[0] == pytest.approx(cosine(LARGEST, GAMMA), rel=1e-10)
    x, pencil = form.vectors(np.arange(1))[0], projector.pencil
    ratio = norm(pencil.comm, pencil.A.apply(x)) / norm(pencil.comm, pencil.L.apply(x))
    assert ratio == pytest.approx(LARGEST, rel=1e-10)


@pytest.mark.parametrize("share", [0.99, 1.01])
def test_the_screen_detects_a_value_only_beyond_its_cutoff(share, projector):
    form, _ = started(Definite, projector, cosine(share * LARGEST, GAMMA))
    for _ in range(20):
        form.expand(0.0, [0])
    ritz = form.ritz(np.empty(0))
    assert ritz.detected is (share < 1) and (ritz.log_coupling < -14) is (share > 1)


@pytest.mark.parametrize(
    ("goal", "stability", "how", "name"),
    [
        (Goal.FIND, Stability.CROSS_PRODUCTS, {}, "cross"),
        (Goal.FIND, Stability.EXACT_PRODUCTS, {}, "residual"),
        (Goal.FIND, Stability.EXACT_PRODUCTS, {"many_infinite": True}, "rjbd"),
        (Goal.FIND, Stability.RECURRENCE, {}, "rjbd"),
        (Goal.FIND, Stability.RECURRENCE, {"shifted": True}, "shifted"),
        (Goal.SEARCH, Stability.EXACT_PRODUCTS, {}, "rjbd"),
        (Goal.SCREEN, Stability.CROSS_PRODUCTS, {}, "definite"),
        (Goal.SCREEN, Stability.CROSS_PRODUCTS, {"fast": False}, "rjbd"),
    ],
)
def test_which_form_applies_first(goal, stability, how, name, projector):
    situation = Situation(projector, goal, stability, **{"fast": True} | how)
    assert next(kind.name for kind in FORMS if kind.applies(situation)) == name
