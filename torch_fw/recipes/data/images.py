"""Decodes an image as a viewer shows it, to a square of 8-bit RGB."""

import functools
import importlib.util
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from .files import some_of
from .framing import Framing

# Pillow opens more, but EPS and its like would start other programs.
_FORMATS = {"AVIF", "BMP", "DIB", "GIF", "HEIF", "ICO", "JPEG", "JPEG2000", "MPO", "PCX", "PNG", "PPM"}
_FORMATS |= {"QOI", "TGA", "TIFF", "WEBP"}


@functools.cache
def image_suffixes() -> tuple[str, ...]:
    """Return the endings of the files that can be read here."""
    if importlib.util.find_spec("pillow_heif"):
        importlib.import_module("pillow_heif").register_heif_opener()
    return tuple(sorted(key for key, kind in Image.registered_extensions().items() if kind in _FORMATS))


def only_images(folder: Path, names: list[str], left_out: Counter[str] | None = None) -> list[str]:
    """Return the names of images. The others are counted in `left_out`, or else in a warning."""
    images = [name for name in names if name.lower().endswith(image_suffixes())]
    others = Counter(
        f"{Path(name).suffix.lower() or 'other'} files" for name in sorted(set(names) - set(images))
    )
    if not images:
        raise ValueError(f"the folder {folder} holds no image; found {some_of(names)}{_advice(others)}")
    if left_out is None:
        warn_left_out(folder, others)
    else:
        left_out.update(others)
    return images


def warn_left_out(folder: Path, kinds: Counter[str]) -> None:
    if kinds:
        counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
        warnings.warn(f"{folder}: left out {counts:.500}{_advice(kinds)}", stacklevel=3)


def _advice(kinds: Counter[str]) -> str:
    return "; for HEIC, pip install pillow-heif" if {".heic files", ".heif files"} & set(kinds) else ""


def decode(path: str | Path, size: int | Framing, mode: str = "RGB") -> np.ndarray:
    """Return pixels of shape (channels, size, size): scaled, and cropped to the middle."""
    with _opened(path) as opened:
        ImageOps.exif_transpose(opened, in_place=True)
        image = _flattened(opened).convert(mode)
        if isinstance(size, Framing):
            image = size(image)
        elif image.size != (size, size):
            image = ImageOps.fit(image, (size, size))
        pixels = np.asarray(image)
    return np.atleast_3d(pixels).transpose(2, 0, 1)


def require_readable(path: str) -> None:
    with _opened(path) as opened:
        opened.draft(None, (1, 1))  # a JPEG is then decoded at an eighth of its size
        opened.load()


@contextmanager
def _opened(path: str | Path) -> Iterator[Image.Image]:
    image_suffixes()
    try:
        with Image.open(path, formats=[kind for kind in Image.ID if kind in _FORMATS]) as opened:
            yield opened
    except (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path}: {error}") from None


def _flattened(image: Image.Image) -> Image.Image:
    """Bring the image to 8 bits, and put white behind whatever is transparent."""
    if image.mode == "F" or image.mode.startswith("I"):  # `convert` would clip these rather than scale
        values = np.asarray(image)
        grey = _eight_bits(values, sixteen=image.mode.startswith("I;16"))
        if "transparency" in image.info:
            grey[values == image.info["transparency"]] = 255
        return Image.fromarray(grey)
    if not image.has_transparency_data:
        return image
    image = (image.convert("LA") if image.mode == "La" else image).convert("RGBA")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)


def _eight_bits(values: np.ndarray, sixteen: bool) -> np.ndarray:
    """Scale by the full range of 16-bit files. Others state none, and get the least usual one that fits."""
    if sixteen:
        return (values >> 8).astype(np.uint8)
    finite = values[np.isfinite(values)]
    low, high = float(finite.min(initial=0)), float(finite.max(initial=0))
    if values.dtype.kind == "i" and low >= 0 and high < 2**16:
        return (values >> (8 if high > 255 else 0)).astype(np.uint8)
    # Resampling leaves floats a little outside their range.
    tops = (1, 2**8 - 1, 2**16 - 1) if values.dtype.kind == "f" else (2**31 - 1,)
    top = next((top for top in tops if high <= 1.5 * top), None)
    if top is None or low < -0.25 * top or (values.dtype.kind == "i" and low < 0):
        return _scaled(values, low, high)
    return _scaled(values, 0, top)


def _scaled(values: np.ndarray, low: float, high: float) -> np.ndarray:
    shares = (np.nan_to_num(values.astype(np.float64), posinf=high, neginf=low) - low) / (high - low)
    return (255 * shares.clip(0, 1)).round().astype(np.uint8)
