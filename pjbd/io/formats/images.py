"""PNG, JPEG and TIFF files, through Pillow and tifffile. Nothing here is collective."""

import io
import warnings
from typing import Any

import numpy as np

from pjbd.io.reading.source import Source
from pjbd.parallel.runtime import Array

IMAGE_KINDS = {
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF"),
}
# Pillow's modes whose pixels are numbers as they stand.
_GREY_MODES = ("1", "L", "I", "F")


def image_kind(head: bytes) -> str | None:
    return next((kind for magic, kind in IMAGE_KINDS.items() if head.startswith(magic)), None)


def load_image(source: Source, kind: str) -> tuple[Array, bool]:
    """The pixels as stored, upright and without opacity, and whether the last axis is colour."""
    source.refuse_variable(f"a {kind} file")
    with source.open() as stream:
        content = stream.read()
    with source.library_errors(f"{kind} file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About metadata, and the size of large images.
        if kind == "TIFF":
            return _by_tifffile(source, content)
        pixels = _by_pillow(content)
    return pixels, pixels.ndim == 3


def _by_pillow(content: bytes) -> Array:
    from PIL import Image, ImageOps

    def pixels(image: Any) -> Array:
        image = ImageOps.exif_transpose(image)
        if image.mode.partition(";")[0] not in _GREY_MODES:
            image = image.convert("L" if image.mode == "LA" else "RGB")
        return np.asarray(image)

    image: Any = Image.open(io.BytesIO(content))
    layout = image.tile[0][3] if image.format == "PNG" else ""
    values = pixels(image)
    if layout == "I;16B":
        return values.astype(np.uint16)
    if layout == "LA;16B":
        return values[..., 0] * np.uint16(256) + _reread(content, "RGBA")[..., 1]
    if layout in ("RGB;16B", "RGBA;16B"):
        return values * np.uint16(256) + _reread(content, layout[:-1] + "L")[..., :3]
    return values


def _reread(content: bytes, layout: str) -> Array:
    """Pillow keeps only the high bytes of 16-bit colour; another layout gives the low ones."""
    from PIL import Image, ImageOps

    image: Any = Image.open(io.BytesIO(content))
    tile = image.tile[0]
    image.tile = [tile._replace(args=layout) if hasattr(tile, "_replace") else (*tile[:3], layout)]
    return np.asarray(ImageOps.exif_transpose(image))


def _by_tifffile(source: Source, content: bytes) -> tuple[Array, bool]:
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        series: Any = file.series[0]
        plain = series.keyframe.photometric.name in ("MINISBLACK", "MINISWHITE", "RGB")
        try:
            pixels = series.asarray() if plain else None
        except (ValueError, ImportError, NotImplementedError):
            pixels = None  # It leaves LZW and others to an optional package, and Pillow has them.
        if pixels is None:
            one_image = series.axes.replace("S", "") == "YX"
            if not one_image or ("S" in series.axes and series.dtype.itemsize > 1):
                raise source.error(
                    "this TIFF file is damaged, or its compression needs 'pip install imagecodecs'"
                )
            pixels = _by_pillow(content)
            return pixels, pixels.ndim == 3
        if "S" not in series.axes:
            return pixels, False
        pixels = np.moveaxis(pixels, series.axes.index("S"), -1)
        if series.keyframe.photometric.name == "RGB":
            return pixels[..., :3], True
        opacity = series.keyframe.extrasamples and series.keyframe.extrasamples[0]
        return (pixels[..., 0], False) if opacity else (pixels, True)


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
