"""What the studies measure, against the same quantities formed with dense matrices."""

import numpy as np
import pytest
from numpy.linalg import norm

import pjbd
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.jbd.partial import Loss
from pjbd.jbd.process import Process, random_start
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.convert import as_pair
from pjbd.pencil.pencil import Pencil
from pjbd.study import reference
from pjbd.study.experiments.ritz import ghost_step
from pjbd.study.findings import Findings, conclusion

pytestmark = pytest.mark.parallel

TAU, STEPS = 1e-6, 8


def by_hand(arrays, strategy, steps=STEPS):
    with pjbd.JointBidiagonalization(*arrays, tau=TAU, reorthogonalization=strategy) as process:
        process.step(steps)
        return process, process.U, process.U_hat, process.V


@pytest.fixture(params=["dense QR", "estimate"])
def kappa_source(request, monkeypatch):
    if request.param == "estimate":
        monkeypatch.setattr(reference, "DENSE_COLUMNS", 0)
    return request.param


def test_inner_error(study, arrays, kappa_source):
    found = study("inner-error", arrays, tau=[TAU], max_steps=STEPS)
    process, U, _, V = by_hand(arrays, "none")
    Q = np.linalg.qr(np.vstack(arrays))[0]
    G = Q @ Q[: len(U)].T @ U - V[:, :-1] * process.alpha - V[:, 1:] * process.beta
    assert found.reference["kappa"] == kappa_source
    assert found.kappa == pytest.approx(np.linalg.cond(np.vstack(arrays)), rel=1e-5)
    assert found.runs[0]["g_norm"] == pytest.approx(norm(G, axis=0), rel=1e-6)
    assert found.runs[0]["g_bound"] == pytest.approx(3 * found.kappa * TAU)


def test_backward_error_terms(study, arrays):
    run = study("backward-error", arrays, tau=[TAU], max_steps=STEPS).runs[0]
    process, U, U_hat, V = by_hand(arrays, "full")
    B, B_hat, (m, n) = process.B, process.B_hat, arrays[0].shape
    ratios, product = process.beta_hat / process.alpha_hat, np.eye(m + n)
    for k in range(1, STEPS + 1):
        p = np.concatenate([-np.eye(n)[k - 1], U[:, k - 1]])
        product = product @ (np.eye(m + n) - np.outer(p, p))
        B_bar = B_hat[:k, :k] * (-1.0) ** np.arange(k)
        if k > 1:
            f = product[:, :STEPS] @ B[:, k - 1] - np.concatenate([np.zeros(n), V[:m, k - 1]])
            H = B[:k, :k].T @ B[:k, :k] + B_bar.T @ B_bar - np.eye(k)
            assert run["f_norm"][k - 2] == pytest.approx(norm(f), rel=1e-4)
            assert run["H_norm"][k - 2] == pytest.approx(norm(H, 2), rel=1e-4)
        row = (-1) ** k * V[m:, k] @ U_hat[:, :k] - process.beta_hat[k - 1] * np.eye(k)[-1]
        assert run["G_hat_norm"][k - 1] == pytest.approx(norm(row), rel=1e-4)
        assert run["theta"][k - 1] == pytest.approx(np.cumprod(ratios[:k][::-1]).sum())


def test_orthogonality_levels(study, arrays):
    run = study("orthogonality", arrays, tau=[TAU], max_steps=STEPS).runs[0]
    for strategy in ("none", "partial", "full"):
        _, U, U_hat, V = by_hand(arrays, strategy)
        for name, W in {"U": U, "U_hat": U_hat, "V": V[:, :-1]}.items():
            expected = norm(np.eye(STEPS) - W.T @ W, 2)
            assert run[strategy][name][-1] == pytest.approx(expected, rel=1e-4, abs=1e-14)


def test_recurrences_give_the_true_loss_from_the_true_errors(arrays, comm, monkeypatch):
    """With ṽᵀg̃ itself in place of its bound, the recurrences are identities."""
    _, U, _, V = found = by_hand(arrays, "none")
    Q = np.linalg.qr(np.vstack(arrays))[0]
    G = Q @ Q[: len(U)].T @ U - V[:, :-1] * found[0].alpha - V[:, 1:] * found[0].beta
    terms = iter(t for i in range(STEPS) for t in (V[:, i] @ G[:, :i], -G[:, i] @ V[:, : i + 1]))
    monkeypatch.setattr(
        "pjbd.jbd.partial._estimate", lambda known, _, by: np.append((known + next(terms)) / by, 1)
    )
    with as_pair(*arrays, comm) as pair:
        projector, loss = Projector(Pencil(pair.A, pair.L), "none"), Loss()
        start_projector(projector, 1.0, True, need_kappa=False)
        process = Process(projector, "none", random_start(projector, 0))
        for _ in range(STEPS):
            process.step(TAU)
            loss.advance(process, loss.next_mu(process, process.alpha[-1]), process.beta[-1])
        projector.destroy()
    assert abs(loss.nu[:-1]).max() > 1e-9
    assert loss.mu == pytest.approx(U.T @ U[:, -1], abs=1e-12)
    assert loss.nu == pytest.approx(V.T @ V[:, -1], abs=1e-12)


def test_reference_values_leave_out_the_null_space(arrays, comm, kappa_source):
    A, L, gamma = arrays[0], np.diff(np.eye(30), axis=0), 4.0
    Q, R = np.linalg.qr(np.vstack([A, gamma * L]))
    _, c, W = np.linalg.svd(Q[: len(A)])
    with as_pair(A, L, comm) as pair:
        projector = Projector(Pencil(pair.A, pair.L), "none")
        start_projector(projector, gamma, True, need_kappa=False)
        exact = reference.reference_for(projector)
        finite, every = exact.largest(2, trivial=False), exact.largest(2, trivial=True)
        exact.destroy()
        projector.destroy()
    assert every.c == pytest.approx(c[:2], abs=1e-13) and every.s[0] < 1e-13
    assert finite.c == pytest.approx(c[1:3], abs=1e-13)
    assert finite.s == pytest.approx(np.sqrt(1 - c[1:3] ** 2), rel=1e-10)
    assert abs(W[1] @ R @ gather_rows(comm, finite.x)) == pytest.approx(1, abs=1e-12)


def test_a_true_double_value_is_no_ghost():
    ritz = np.array([[0.8, 0.9, 0.9], [0.5, 0.7, 0.9]])
    assert ghost_step(ritz, np.array([0.9, 0.7]), 1e-9) == 3
    assert ghost_step(ritz, np.array([0.9, 0.9]), 1e-9) is None


def test_verdicts():
    findings = Findings("ritz", {}, {})
    findings.check("at the bound", TAU, [1, 2], 2)
    assert findings.report()["bounds_held"] is True
    findings.check("too early", TAU, 3, 2, final=False)
    assert findings.report()["bounds_held"] is None
    findings.check("one step above", TAU, [1, 3], np.array([2, 2.9]))
    findings.check("not a number", TAU, [np.nan], 2)
    assert findings.report()["bounds_held"] is False
    assert conclusion(findings.checks) == "Of 4 bounds: 1 held, 2 exceeded, 1 undecided."
