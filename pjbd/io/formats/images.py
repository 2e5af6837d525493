"""PNG, JPEG and TIFF files, through Pillow, tifffile and imagecodecs. Nothing is collective."""

import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from math import prod
from typing import IO, Any

import numpy as np

from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import require_numbers
from pjbd.parallel.runtime import Array

IMAGE_KINDS = {
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF"),
}
# In these modes of Pillow, the pixels are numbers as they stand.
_GREY_MODES = ("1", "L", "I", "F")
_PNG_GREY_AND_OPACITY = 4
_ORIENTATION_TAG = 274
# Each value of that tag says whether to mirror, and then how often to turn left by a quarter.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}
# tifffile only logs these faults, and goes on with fewer pages or with zeros.
_LOST_PAGES = re.compile(
    "page offset|offset to (first )?page|corrupted (file|tag list of page)|series is missing"
    "|series failed|data are zeroed"
)


def image_kind(head: bytes) -> str | None:
    return next((kind for magic, kind in IMAGE_KINDS.items() if head.startswith(magic)), None)


def load_image(source: Source, kind: str, capacity: Capacity) -> tuple[Array, bool]:
    """The pixels as stored, without opacity, and whether the last axis is colour."""
    with source.open() as stream, source.library_errors(f"{kind} file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The libraries warn about odd metadata.
        if kind == "TIFF":
            return _tiff(source, stream, capacity)
        source.refuse_variable(f"a {kind} file")
        pixels = _png_or_jpeg(source, kind, stream.read(), capacity)
    return pixels, pixels.ndim == 3


def _png_or_jpeg(source: Source, kind: str, content: bytes, capacity: Capacity) -> Array:
    """The pixels, turned upright."""
    from imagecodecs import png_decode
    from PIL.JpegImagePlugin import JpegImageFile
    from PIL.PngImagePlugin import PngImageFile

    # `Image.open` would refuse a large image whatever the memory.
    image: Any = (PngImageFile if kind == "PNG" else JpegImageFile)(io.BytesIO(content))
    # The header of a PNG file has the bits of a sample and the colour type at a fixed place.
    bits, colour_type = content[24:26] if kind == "PNG" else (8, None)
    grey = image.mode.partition(";")[0] in _GREY_MODES or colour_type == _PNG_GREY_AND_OPACITY
    shape = image.height, image.width * (1 if grey else 3)
    capacity.check_array(source, shape, np.dtype(float), on_root=True)
    if getattr(image, "n_frames", 1) > 1:
        raise source.error(f"this is an animation of {image.n_frames} frames; save it as TIFF")
    image.load()
    if bits == 16:  # Pillow keeps only the high bytes of 16-bit colour.
        pixels = np.atleast_3d(png_decode(content))[..., 0 if grey else slice(3)]
    elif image.mode in _GREY_MODES:
        pixels = np.asarray(image)
    else:
        pixels = np.asarray(image.convert("L" if grey else "RGB"))
    mirrored, turns = _UPRIGHT.get(image.getexif().get(_ORIENTATION_TAG), (0, 0))
    return np.rot90(pixels[:, ::-1] if mirrored else pixels, turns)


def _tiff(source: Source, stream: IO[bytes], capacity: Capacity) -> tuple[Array, bool]:
    import tifffile

    with _refusing_lost_pages(), tifffile.TiffFile(stream) as file:
        stack = _chosen_series(source, file.series)
        first, page = stack[0], stack[0].keyframe
        shape = len(stack) * page.imagelength, prod(first.shape) // page.imagelength
        capacity.check_array(source, shape, require_numbers(source, first.dtype), on_root=True)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise source.error(f"imagecodecs cannot decode its compression, {page.compression!r}")
        pixels = np.stack([each.asarray() for each in stack]) if stack[1:] else first.asarray()
        if "S" in first.axes:
            pixels = np.moveaxis(pixels, first.axes.index("S") - len(first.axes), -1)
        return _as_grey_or_rgb(source, page, pixels, "S" in first.axes)


def _chosen_series(source: Source, series: list[Any]) -> list[Any]:
    """The series that the variable numbers, or else all but thumbnails.

    A stack that was written page by page has one series for each page.
    """
    numbered = {str(number): each for number, each in enumerate(series, 1)}
    if source.variable in numbered:
        return [numbered[source.variable]]
    whole = [each for each in series if not each.keyframe.is_reduced] or series
    kinds = {(each.shape, each.axes, each.dtype, each.keyframe.photometric) for each in whole}
    if source.variable is None and len(kinds) == 1:
        return whole
    sizes = (" x ".join(map(str, each.shape)) for each in series)
    raise source.choice_error([f"{number} ({size})" for number, size in enumerate(sizes, 1)])


def _as_grey_or_rgb(source: Source, page: Any, pixels: Array, samples: bool) -> tuple[Array, bool]:
    """With `samples`, the last axis holds those of one pixel."""
    model = getattr(page.photometric, "name", page.photometric)
    if model == "RGB" or (model == "YCBCR" and "JPEG" in page.compression.name):
        return pixels[..., :3], True  # JPEG's decoder has converted YCbCr.
    if model == "PALETTE":
        return (page.colormap.T >> 8).astype(np.uint8)[pixels[..., 0] if samples else pixels], True
    if model == "SEPARATED" and page.samplesperpixel >= 4 and pixels.dtype.kind == "u":
        white = np.iinfo(pixels.dtype).max
        rgb = (white - pixels[..., :3]) * (1 - pixels[..., 3:4] / white)
        return np.rint(rgb).astype(pixels.dtype), True
    if model not in ("MINISBLACK", "MINISWHITE"):
        raise source.error(f"its colours are {model}; save it as grey or RGB")
    if samples and page.extrasamples and page.extrasamples[0]:  # The second sample is opacity.
        return pixels[..., 0], False
    return pixels, samples


@contextmanager
def _refusing_lost_pages() -> Iterator[None]:
    logger, kept = logging.getLogger("tifffile"), BufferingHandler(sys.maxsize)
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addHandler(kept)
    try:
        yield
    finally:
        logger.removeHandler(kept)
        logger.setLevel(level)
    for record in kept.buffer:
        if _LOST_PAGES.search(record.getMessage()):
            raise ValueError(record.getMessage().rpartition("> ")[2])


def image_name(shape: tuple[int, ...], depth: Any) -> str:
    """PNG where it can hold pixels of the type `depth`."""
    fits = depth == np.uint8 or (depth == np.uint16 and len(shape) == 2)
    return "x.png" if fits else "x.tif"


def image_file(pixels: Array, depth: Any) -> bytes:
    """The file for `image_name`. Whole numbers are rounded, and clipped to their type's range."""
    import tifffile
    from PIL import Image

    if np.dtype(depth).kind in "iu":
        pixels = np.rint(pixels).clip(np.iinfo(depth).min, np.iinfo(depth).max)
    pixels, content = pixels.astype(depth), io.BytesIO()
    if image_name(pixels.shape, depth).endswith("png"):
        Image.fromarray(pixels).save(content, "PNG")
    else:
        tifffile.imwrite(content, pixels, photometric="rgb" if pixels.ndim == 3 else "minisblack")
    return content.getvalue()
