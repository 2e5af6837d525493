"""Image files in and out, `--psf`, and figures in the shape of the data."""

import json
import struct
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import convolve
from support.dense_tikhonov import Dense, distance, grid_operator

import pjbd
from pjbd.cli.main import main
from pjbd.io.arrays import read_array
from pjbd.io.tikhonov_figures import draw_curve, draw_solution
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.operator import Operator
from pjbd.problems.convolution import convolution_operator

RNG = np.random.default_rng(0)
DEEP = RNG.integers(0, 2**16, (9, 11, 3)).astype(np.uint16)
COLOUR, GREY = (DEEP >> 8).astype(np.uint8), DEEP[..., 0].copy()
FLOATS = (GREY / 7 - 100).astype(np.float32)
PSF = np.array([[0, 10, 0, 0], [20, 255, 90, 30], [0, 40, 0, 0]], np.uint8)


def deep_png(path, pixels, colour_type):
    """Pillow cannot write these."""

    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = struct.pack(">IIBBBBB", *pixels.shape[1::-1], 16, colour_type, 0, 0, 0)
    lines = zlib.compress(b"".join(b"\0" + line.astype(">u2").tobytes() for line in pixels))
    chunks = map(chunk, (b"IHDR" + header, b"IDAT" + lines, b"IEND"))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


def write_samples(folder):
    """The pixels that each argument must give."""
    Image.fromarray(COLOUR).convert("RGBA").save(folder / "rgba.png")
    Image.fromarray(GREY).save(folder / "grey16.png")
    deep_png(folder / "rgb16.png", DEEP, 2)
    deep_png(folder / "la16.png", DEEP[..., :2], 4)
    palette = Image.fromarray(COLOUR).quantize(8)
    palette.save(folder / "palette.png")
    palette.save(folder / "palette.tif")
    Image.fromarray(COLOUR).save(folder / "plain.jpg")
    turned = Image.Exif()
    turned[0x0112] = 6
    Image.fromarray(COLOUR).save(folder / "turned.jpg", exif=turned)
    decoded = np.asarray(Image.open(folder / "plain.jpg"))
    Image.fromarray(GREY).save(folder / "lzw.tif", compression="tiff_lzw")
    Image.fromarray(FLOATS).save(folder / "float.tif", compression="tiff_lzw")
    tifffile.imwrite(folder / "zlib.tif", DEEP, photometric="rgb", compression="zlib", predictor=2)
    planes = {"photometric": "rgb", "planarconfig": "separate", "byteorder": ">"}
    tifffile.imwrite(folder / "planes.tif", np.moveaxis(DEEP, 2, 0), **planes)
    tifffile.imwrite(folder / "stack.tif", np.array([FLOATS] * 5), photometric="minisblack")
    np.save(folder / "colour.npy", np.asfortranarray(DEEP))
    with h5py.File(folder / "two.h5", "w") as file:
        file["scan/data"], file["mask"] = DEEP, FLOATS[:2]
    with h5py.File(folder / "one.h5", "w") as file:
        file["entry/image"], file["title"] = FLOATS, "a scan"
    return {
        **dict.fromkeys(["grey16.png", "la16.png", "lzw.tif"], GREY),
        **dict.fromkeys(["rgb16.png", "zlib.tif", "planes.tif", "colour.npy"], DEEP),
        **dict.fromkeys(["palette.png", "palette.tif"], np.asarray(palette.convert("RGB"))),
        **dict.fromkeys(["float.tif", "one.h5"], FLOATS),
        "rgba.png": COLOUR,
        "plain.jpg": decoded,
        "turned.jpg": np.rot90(decoded, -1),
        "stack.tif": np.array([FLOATS] * 5),
        "two.h5:scan/data": DEEP,
        "two.h5:/mask": FLOATS[:2],
    }


@pytest.mark.parallel
def test_every_format_gives_its_pixels(comm, shared_tmp):
    expected = comm.bcast(write_samples(shared_tmp) if comm.rank == 0 else None)
    for name, pixels in expected.items():
        found = read_array(f"{shared_tmp}/{name}", comm)
        assert found.colour == (pixels.shape[2:] == (3,)), name
        np.testing.assert_array_equal(
            gather_rows(comm, found.local).reshape(found.shape), pixels, name
        )
    if comm.rank == 0:
        for name in ("plain.jpg", "rgb16.png", "zlib.tif", "one.h5"):
            (shared_tmp / f"cut-{name}").write_bytes((shared_tmp / name).read_bytes()[:400])
    comm.Barrier()
    causes = {f"cut-{name}": "damaged" for name in ("plain.jpg", "rgb16.png", "zlib.tif", "one.h5")}
    causes |= {"two.h5": "several.*mask, scan/data", "two.h5:scan": "named 'scan'"}
    for name, cause in causes.items():
        with pytest.raises(pjbd.InputError, match=cause):
            read_array(f"{shared_tmp}/{name}", comm)


def dense_blur(psf, shape):
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return np.array([convolve(unit, psf / psf.sum(), mode="reflect").ravel() for unit in units]).T


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("psf", "shape"),
    [
        (PSF, (5, 7)),
        (FLOATS[:4, :5], (4, 5)),
        (np.diag([1.0, 0, 0]), (4, 3)),
        (PSF[1:2, :2], (1, 2)),
    ],
)
def test_the_blur_reflects_at_the_boundary(comm, psf, shape):
    expected, matrix = dense_blur(1.0 * psf, shape), convolution_operator(1.0 * psf, shape, comm)
    A, x = Operator(matrix), np.random.default_rng(0).random(len(expected))
    for product, dense in ((A.apply, expected), (A.apply_t, expected.T)):
        found = gather_rows(comm, product(x[slice(*A.col_range)].copy()))
        np.testing.assert_allclose(found, dense @ x, rtol=1e-6)
    A.destroy()
    matrix.destroy()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_samples(tmp_path)
    Image.fromarray(PSF).save("psf.png")
    np.save("signs.npy", [[1.0, -1.0]])
    np.save("negative.npy", -1.0 * GREY)


def run(line):
    return main(["regularize", *line.split(), "--quiet"])


@pytest.mark.parametrize(
    ("name", "pixels", "written"),
    [
        ("rgba.png", COLOUR, "x.png"),
        ("lzw.tif", GREY, "x.png"),
        ("zlib.tif", DEEP, "x.tif"),
        ("one.h5", FLOATS, "x.tif"),
    ],
)
def test_deblurring_writes_an_image_of_the_same_kind(files, comm, name, pixels, written):
    assert run(f"--psf psf.png {name} --lambda 0.1 --out out") == 0
    A, L = dense_blur(1.0 * PSF, (9, 11)), grid_operator((9, 11))[0]
    expected = np.array([Dense(A, L, 1.0 * b).x(0.1) for b in pixels.reshape(99, -1).T]).T
    assert distance(np.load("out/x.npy").reshape(99, -1), expected) < 1e-6
    image = read_array(f"out/{written}", comm)
    assert (image.shape, image.depth) == (pixels.shape, pixels.dtype)
    if pixels is not FLOATS:
        expected = expected.clip(0, np.iinfo(pixels.dtype).max)
    np.testing.assert_allclose(image.local, expected.ravel(), atol=0.501)


def test_the_image_goes_with_its_result(files, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    (out / "x.png").write_text("mine")
    assert run("identity grad:9x11 grey16.png --lambda 1 --out out") == 2
    assert (out / "x.png").read_text() == "mine"
    assert run("identity grad:9x11 grey16.png --lambda 1 --out out --overwrite") == 0
    assert run("identity diff2:9x11 float.tif --lambda 1 --out out --overwrite") == 0
    assert {path.name for path in out.glob("x.*")} == {"x.npy", "x.tif"}
    assert json.loads((out / "result.json").read_text())["image"] == "x.tif"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--psf grey16.png psf.png", "larger than the image"),
        ("--psf signs.npy grey16.png", "positive sum"),
        ("--psf psf.png", "takes one image"),
        ("--psf psf.png identity diff1 grey16.png", "takes one image"),
        ("identity diff1 grey16.png --edges reflect", "is for --psf"),
        ("--psf psf.png grey16.png --edges unknown --x0 grey16.png", "outside the frame"),
        ("--psf psf.png stack.tif", "only images"),
        ("--psf psf.png grey16.png --weights negative.npy", "no weight may be negative"),
        ("--psf psf.png grey16.png --penalty tv --rule lcurve", "does not apply to --penalty tv"),
        ("identity grad:9x12 grey16.png", "99 entries"),
    ],
)
def test_bad_input(files, capsys, line, cause):
    assert run(line) == 2
    out, err = capsys.readouterr()
    assert not out and cause in err and "Traceback" not in err


@pytest.mark.parametrize(
    ("line", "shapes"),
    [
        ("identity grad:9x11x3 rgba.png", [(9, 11, 3)] * 2),
        ("identity grad:9x11 rgba.png", [(9, 11, 3)] * 2),
        ("identity identity grey16.png", [(9, 11)] * 2),
        ("identity grad:5x9x11 stack.tif", [(9, 11), (5, 11), (5, 9)]),
        ("identity diff1 negative.npy", []),
    ],
)
def test_figures_follow_the_shape_of_the_data(files, monkeypatch, line, shapes):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    assert run(f"{line} --lambda 1 --out out --plot") == 0
    images = [image for axes in drawn[0].axes for image in axes.images]
    assert [image.get_array().shape for image in images] == shapes
    assert shapes or len(drawn[0].axes[0].lines) == 10


def test_a_line_is_drawn_beside_the_data_the_fit_and_the_residual(files, monkeypatch):
    drawn, b = [], np.sin(np.arange(9000) / 900)
    b[4321] = 5
    np.save("line.npy", b)
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    for more in ("", "--resume"):
        assert run(f"2*identity diff2 line.npy --lambda 100 --out out --plot {more}") == 0
        (data, fitted), residual = drawn[-1].axes[1].lines, drawn[-1].axes[2].lines[0]
        kept, x = data.get_xdata().astype(int) - 1, np.load("out/x.npy")
        assert len(kept) == 3000 and 4321 in kept
        np.testing.assert_array_equal(data.get_ydata(), b[kept])
        np.testing.assert_allclose(fitted.get_ydata(), 2 * x[kept])
        np.testing.assert_allclose(residual.get_ydata(), (b - 2 * x)[kept])


def test_figures_of_several_problems(files):
    np.save("frames.npy", np.moveaxis([GREY, FLOATS], 0, -1))
    assert run("identity grad:9x11 frames.npy --noise-level 0.1 --out out") == 0
    stored, curve, solution = pjbd.load_result("out"), Figure(), Figure()
    draw_curve(curve, stored)
    draw_solution(solution, stored, (9, 11), {})
    shown = [line.get_ydata() for line in curve.axes[0].lines[::3]]
    assert [list(each) for each in shown] == [each["residual_norm"] for each in stored.curve]
    images = [axes.images[0].get_array().ravel() for axes in solution.axes if axes.images]
    np.testing.assert_array_equal(images, stored.x.T)
