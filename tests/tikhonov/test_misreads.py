"""Edges that are no reflections, and inputs that are easily misread."""

import resource
import subprocess
import sys

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve2d
from support.dense_tikhonov import Dense, distance, grid_operator
from support.launch import ROOT

import pjbd
from pjbd.cli.main import main
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import local_rows
from pjbd.problems.imaging import phantom, sinogram_shape, tomography_operator
from pjbd.problems.psf import doubts, margins
from rule_errors import photograph

RADII = np.hypot(*np.mgrid[-10:11, -10:11])
PSFS = {
    "Gaussian": np.exp(-(RADII**2) / 6),
    "cut short": np.exp(-(RADII**2) / 100),
    "Moffat": (1 + RADII**2 / 4) ** -1.2,
    "disc": 1.0 * (RADII < 9),
    "box": np.ones((7, 7)),
    "ring": 1.0 * (abs(RADII - 9) < 1),
    "diagonal": np.eye(15),
    "measured": np.exp(-(RADII**2) / 6) + np.random.default_rng(0).normal(0, 0.002, (21, 21)),
}


@pytest.mark.parametrize("name", PSFS)
def test_a_clean_psf_raises_no_doubt(name):
    assert doubts(PSFS[name], name) == ()


@pytest.mark.parametrize("name", ["Gaussian", "Moffat", "measured"])
def test_a_background_and_a_centre_in_the_corner_are_named(name):
    psf = PSFS[name]
    (background,), (corner,) = doubts(psf + 0.1, name), doubts(np.fft.ifftshift(psf), name)
    assert "background of 0.1" in background and "corner" in corner
    assert len(doubts(np.fft.ifftshift(psf) + 0.1, name)) == 2


@pytest.mark.parallel
def test_the_scene_outside_the_frame_is_solved_for(comm, shared_tmp):
    psf = np.array([[0, 0, 0, 0], [0, 1, 6, 2], [3, 0, 1, 0]]) / 13
    image = np.random.default_rng(0).random((7, 9, 3))
    if comm.rank == 0:
        np.save(shared_tmp / "psf.npy", psf)
        np.save(shared_tmp / "image.npy", image)
    comm.Barrier()
    line = f"regularize --psf {shared_tmp}/psf.npy {shared_tmp}/image.npy --out {shared_tmp}/out"
    line += " --noise-level 0.2 --resume --quiet"
    assert margins(psf) == ((1, 0), (1, 2))
    assert main([*line.split(), "--time-limit", "0"]) in (0, 4)
    assert main(line.split()) == main(line.split()) == 0
    result = pjbd.load_result(shared_tmp / "out")
    A = np.array([convolve2d(e.reshape(8, 12), psf[1:], "valid").ravel() for e in np.eye(96)]).T
    for b, x, lam in zip(image.reshape(63, 3).T, result.x.T, result.lambda_, strict=True):
        scene = Dense(A, grid_operator((8, 12))[0], b).x(lam).reshape(8, 12)
        assert distance(x, scene[1:, 1:10].ravel()) < 1e-5


def test_a_shaken_photograph_is_improved(tmp_path):
    over_best, over_image = photograph(np.random.default_rng(0), tmp_path, side=32)
    assert over_best < 2 and over_image < 0.9


def test_a_photograph_too_large_for_the_memory_is_refused(tmp_path):
    np.save(tmp_path / "psf.npy", PSFS["Gaussian"])
    np.save(tmp_path / "image.npy", np.ones((2000, 2000), np.uint8))
    done = subprocess.run(
        [sys.executable, "-m", "pjbd", "regularize", "--psf", *sorted(tmp_path.iterdir())[::-1]],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30)),
        capture_output=True,
        text=True,
        cwd=ROOT,
    )
    assert done.returncode == 2 and "pixels would fit" in done.stderr


@pytest.mark.parallel
@pytest.mark.parametrize("size", [12, 20])
def test_a_sinogram_in_the_other_order_is_named(comm, size):
    matrix = tomography_operator(size, comm)
    A = gather_rows(comm, local_rows(matrix).toarray())
    matrix.destroy()
    b = A @ phantom(size, np.arange(size**2))
    sinogram = (b + np.random.default_rng(0).normal(0, 0.02, len(b))).reshape(sinogram_shape(size))
    assert not pjbd.regularize(A, "identity", sinogram, lambda_=0.5).notes
    (note,) = pjbd.regularize(A, "identity", sinogram.T, lambda_=0.5).notes
    assert "column by column" in note


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_under_a_blur_along_one_axis_raise_no_doubt(axis):
    units = np.eye(256).reshape(-1, 16, 16)
    A = gaussian_filter(units, (0, 0, 1.5)).reshape(256, 256).T
    b = A @ (np.indices((16, 16))[axis] // 3 % 2).ravel()
    b += np.random.default_rng(0).normal(0, 0.01, 256)
    assert not pjbd.regularize(A, "grad:16x16", b.reshape(16, 16), lambda_=0.1).notes
