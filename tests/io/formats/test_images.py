"""Images give the values that they store, whatever their compression, pages and size."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from support.matrix_files import saved

from pjbd import InputError

pytestmark = pytest.mark.parallel

B = np.arange(1.0, 31).reshape(5, 6)
RGB = np.dstack([B, 2 * B, 200 - B]).astype("u1")


def read(files, content, variable=""):
    return files.array(files.put(content).name + variable)


def pages(*images, **last):
    """A TIFF file that is written page by page. `last` has the tags of its last page."""
    content = io.BytesIO()
    with tifffile.TiffWriter(content) as file:
        for image in images:
            file.write(image, **(last if image is images[-1] else {}))
    return content.getvalue()


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zstd"])
@pytest.mark.parametrize(
    ("pixels", "tags"),
    [
        (B.astype(">f4"), {"byteorder": ">"}),
        ((B * 1.4e8).astype("u4"), {}),
        (B.astype("u1"), {"photometric": "miniswhite"}),
        (B.astype("u1"), {"extratags": [(274, "H", 1, 6)]}),
        (RGB * np.uint16(257), {"photometric": "rgb"}),
    ],
)
def test_compression_changes_no_value(files, pixels, tags, compression):
    content = saved(tifffile.imwrite, pixels, compression=compression, **tags)
    assert_array_equal(read(files, content), pixels)


def test_other_colour_models_become_rgb(files):
    inks = Image.fromarray(np.dstack([RGB, RGB[..., 1]])).tobytes()
    cmyk = Image.frombytes("CMYK", (6, 5), inks)
    assert_allclose(read(files, saved(cmyk.save, "TIFF")), cmyk.convert("RGB"), atol=1)
    flat = np.full((16, 16, 3), (200, 40, 90), "u1")
    assert_allclose(read(files, saved(tifffile.imwrite, flat, compression="jpeg")), flat, atol=2)
    with pytest.raises(InputError, match="its colours are CIELAB"):
        read(files, saved(tifffile.imwrite, RGB, photometric="cielab"))


def test_no_page_is_lost(files):
    stack = [B, B + 50, B + 100]
    assert_array_equal(read(files, pages(*stack)), stack)
    assert_array_equal(read(files, pages(RGB, RGB + 1)), [RGB, RGB + 1])
    assert_array_equal(read(files, pages(B, B[:2, :2], subfiletype=1)), B)
    assert_array_equal(read(files, pages(B, B[:2]), ":2"), B[:2])
    with pytest.raises(InputError, match=r"several.* 1 \(5 x 6\), 2 \(2 x 6\)"):
        read(files, pages(B, B[:2]))
    with pytest.raises(InputError, match="truncated or damaged"):
        read(files, pages(*stack)[: len(pages(*stack[:2]))])
    frames = {"save_all": True, "append_images": [Image.fromarray(RGB + 1)]}
    with pytest.raises(InputError, match="animation of 2 frames"):
        read(files, saved(Image.fromarray(RGB).save, "PNG", **frames))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_is_turned_upright(files, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    content = saved(Image.fromarray(RGB).save, "PNG", exif=exif)
    assert_array_equal(
        read(files, content), ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    )


def test_only_the_memory_limits_the_size(files, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 2)
    content = saved(Image.fromarray(B > 9).save, "PNG")
    assert_array_equal(read(files, content), B > 9)
    header = b"IHDR" + struct.pack(">II", 10**6, 10**6) + content[24:29]
    vast = content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]
    with pytest.raises(InputError, match="1000000 x 1000000 .*(GB of memory|indices)"):
        read(files, vast)
