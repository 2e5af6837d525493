"""With no rule given, GCV's λ is kept where it is sound and replaced where it is not."""

import io

import numpy as np
import pytest
import scipy.linalg as la
from PIL import Image
from scipy.ndimage import convolve1d, gaussian_filter
from scipy.sparse.linalg import LinearOperator
from support.dense_tikhonov import Dense, distance, noisy_equation
from support.regularizing import LARGE, SMALL, regularize, round_by_round

import pjbd
from pjbd.problems.imaging import blur_weights, phantom
from pjbd.problems.inverse import EQUATIONS
from rule_errors import FAILURE, NOISES, errors, measured, noise, ratios


def test_correlated_noise_overrules_gcv_and_plain_gcv_warns():
    A, x = EQUATIONS["gravity"][0](60, np.arange(60))
    b = A @ x + noise("correlated", A @ x, 0.01 * la.norm(A @ x), np.random.default_rng(0))
    safe, plain = pjbd.regularize(A, "identity", b), pjbd.regularize(A, "identity", b, rule="gcv")
    assert safe.rule == "quasi-optimality" and "GCV would take" in safe.notes[0]
    assert plain.rule == "gcv" and "looks too small" in plain.notes[-1]
    assert distance(safe.x, x) < 0.1 and distance(plain.x, x) > 10
    dense = Dense(A, np.eye(60), b)

    def unrest(lam):
        return la.norm(dense.x(1.001 * lam) - dense.x(lam / 1.001)) * dense.residual(lam)

    assert safe.lambda_ == pytest.approx(dense.least(unrest, 0.01, 3), rel=1e-3)
    assert distance(safe.x, dense.x(safe.lambda_)) < 1e-5


def test_a_sound_gcv_is_kept():
    A, L, b, _ = noisy_equation("deriv2", 60)
    dense, result = Dense(A, L, b), pjbd.regularize(A, L, b)
    assert result.rule == "gcv" and not result.notes
    assert result.lambda_ == pytest.approx(dense.least(dense.gcv, 1e-5, 10), rel=1e-4)


def test_the_default_is_near_the_best_under_every_noise():
    found = [
        errors(name, penalty, 0.003, 100, 8, kind, ["default"])
        for name, (_, penalty) in EQUATIONS.items()
        for kind in NOISES
    ]
    ratios = np.concatenate([each["default"] / each["best"] for each in found])
    assert np.median(ratios) < 1.5
    assert np.count_nonzero(ratios > FAILURE) <= 1


def test_a_small_residual_does_not_excuse_a_large_drift():
    # Of so few samples, a small λ fits nearly all the noise, and x is stable there too.
    found = errors("gravity", "identity", 0.01, 32, 8, "correlated", ["default"])
    assert (found["default"] / found["best"]).max() < 3


@pytest.mark.parametrize(
    "family", ["peaks", "steps", "decays", "correlated noise", "inexact model"]
)
def test_the_default_is_near_the_best_on_measurements(family):
    found = ratios(measured(family, 2, np.random.default_rng(0), n=120)[1::2], "default")
    assert np.median(found) < 1.5 and found.max() < FAILURE


STEPS, NOISE = np.repeat([0.0, 2, 1, 3], 30), np.random.default_rng(0).normal(0, 0.005, 120)


@pytest.mark.parallel
@pytest.mark.parametrize("limits", [SMALL, LARGE], ids=["small", "large"])
def test_steps_are_not_taken_for_noise(shared_tmp, limits):
    problem = {"A": np.eye(120), "L": "diff2", "b": STEPS + NOISE}
    result, gcv = regularize(limits, **problem), regularize(limits, **problem, rule="gcv")
    assert la.norm(result.x - STEPS) < 2 * la.norm(NOISE) < la.norm(gcv.x - STEPS) / 5
    assert "keeps the edges" in result.notes[-1] and "edges or peaks" in gcv.notes[-1]
    resumed = round_by_round(shared_tmp, limits, **problem)[0]
    assert resumed.lambda_ == pytest.approx(result.lambda_, rel=0.1)


def test_steps_are_kept_in_several_columns_under_a_bound_and_without_noise():
    smooth = np.sin(np.arange(120) / 20)
    both = pjbd.regularize("identity", "diff2", np.column_stack([STEPS + NOISE, smooth + NOISE]))
    assert la.norm(both.x[:, 0] - STEPS) < 2 * la.norm(NOISE)
    assert [note[:8] for note in both.notes] == ["column 1"]
    bounded = pjbd.regularize("identity", "diff2", STEPS + NOISE, nonneg=True)
    assert la.norm(bounded.x - STEPS) < 2 * la.norm(NOISE)
    assert distance(pjbd.regularize("identity", "diff2", STEPS).x, STEPS) < 1e-4


@pytest.mark.parametrize("kind", ["outliers", "relative"])
def test_spiky_noise_is_not_taken_for_steps(kind):
    i, white = np.arange(400), np.random.default_rng(0).standard_normal(400)
    true = np.exp(-(((i - 150) / 16) ** 2))
    e = 0.1 * white * true if kind == "relative" else 0.005 * white + 0.2 * (i % 150 == 20)
    result = pjbd.regularize("identity", "diff2", true + e)
    assert result.rule == "gcv" and "Unless they are outliers" in result.notes[-1]
    assert la.norm(result.x - true) < 0.8 * la.norm(e)


def test_a_narrow_peak_is_kept_and_the_other_reading_noted():
    i = np.arange(300)
    true = 2 * np.sin(i / 100) + np.exp(-((i - 150) ** 2) / 12)
    b = true + 0.05 * np.random.default_rng(0).standard_normal(300)
    result = pjbd.regularize("identity", "diff2", b)
    assert result.rule == "gcv" and distance(result.x, true) < distance(b, true)
    assert f"two rules disagree. GCV's λ = {result.lambda_:.3g}" in result.notes[0]


def test_a_large_image_with_white_noise_and_as_jpeg():
    true = 40 + 200 * phantom(48, np.arange(48**2))
    T = convolve1d(np.eye(48), blur_weights(48), 0)

    def blur(x):
        return (T @ x.reshape(48, 48) @ T).ravel()

    A, file = LinearOperator((48**2, 48**2), blur, blur, dtype=float), io.BytesIO()
    white = blur(true) + 2 * np.random.default_rng(0).standard_normal(48**2)
    kept, gcv = (pjbd.regularize(A, "grad:48x48", white, rule=r, tol=1e-3) for r in (None, "gcv"))
    assert kept.rule == "gcv" and kept.lambda_ == pytest.approx(gcv.lambda_, rel=0.1)
    assert kept.inner_iterations < gcv.inner_iterations / 2
    Image.fromarray(blur(true).round().astype(np.uint8).reshape(48, 48)).save(file, "JPEG")
    b = np.asarray(Image.open(file))
    safe = pjbd.regularize(A, "grad:48x48", b)
    assert safe.rule == "quasi-optimality"
    assert distance(safe.x, true) < 0.9 * distance(b.ravel(), true)


def test_gcv_is_not_followed_down_once_it_is_overruled_on_a_large_image():
    rng, frequency = np.random.default_rng(0), np.hypot.outer(*2 * [np.fft.fftfreq(96)]).clip(0.01)
    true = np.fft.ifft2(np.fft.fft2(rng.standard_normal((96, 96))) / frequency**1.7).real

    def blur(x):
        return gaussian_filter(x.reshape(96, 96), 3).ravel()

    correlated = gaussian_filter(rng.standard_normal((96, 96)), 0.8).ravel()
    b = blur(true) + 0.03 * np.ptp(true) * correlated
    result = pjbd.regularize(LinearOperator((96**2,) * 2, blur, blur, dtype=float), "grad:96x96", b)
    assert result.rule == "quasi-optimality" and result.inner_iterations < 600
