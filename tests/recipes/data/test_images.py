import numpy as np
import pytest
from PIL import Image, features

from torch_fw.recipes.data.images import decode

SHAPE = np.zeros((8, 8), bool)
SHAPE[2:6, 2:6] = True


def on_transparent(mode):
    """A black square on a background that is stored as black too, or nearly, and is transparent."""
    if mode in ("RGBA", "LA", "PA"):
        image = Image.new("RGBA", (8, 8)).convert(mode)
        image.putalpha(Image.fromarray(255 * SHAPE.astype(np.uint8)))
        return image, {}
    grey = Image.fromarray((~SHAPE).astype(np.uint16 if mode == "I;16" else np.uint8))
    return grey.convert(mode), {"transparency": (1, 1, 1) if mode == "RGB" else 1}


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        *((mode, "png") for mode in ("RGBA", "LA", "P", "L", "RGB", "I;16")),
        *((mode, "tiff") for mode in ("RGBA", "LA", "PA")),
        ("P", "gif"),
        ("RGBA", "webp"),
    ],
)
def test_what_is_transparent_is_white(mode, suffix, tmp_path):
    image, options = on_transparent(mode)
    image.save(path := tmp_path / f"shape.{suffix}", lossless=True, **options)
    assert (decode(path, 8) == np.where(SHAPE, 0, 255)).all()


def test_half_transparent_colour_is_blended(tmp_path):
    Image.new("RGBA", (4, 4), (255, 0, 100, 51)).save(tmp_path / "a.png")
    assert decode(tmp_path / "a.png", 4)[:, 0, 0].tolist() == [255, 204, 224]


@pytest.mark.parametrize(
    ("dtype", "low", "high", "suffix"),
    [
        ("f4", 0, 1, "tiff"),
        ("f4", 0, 255, "tiff"),
        ("f4", 0, 65535, "tiff"),
        ("f4", -1, 1, "tiff"),
        ("f4", 0, 1, "pfm"),
        ("u2", 0, 65535, "png"),
        (">u2", 0, 65535, "tiff"),
        ("u2", 0, 65535, "pgm"),
        ("i4", 0, 255, "tiff"),
        ("i4", -1000, 3000, "tiff"),
        ("i4", 0, 2**31 - 1, "tiff"),
    ],
)
def test_every_bit_depth_spans_black_to_white(dtype, low, high, suffix, tmp_path):
    ramp = np.linspace(0, 1, 64).reshape(8, 8)
    Image.fromarray((low + ramp * (high - low)).astype(dtype)).save(path := tmp_path / f"ramp.{suffix}")
    assert np.abs(decode(path, 8) - 255 * ramp).max() <= 1


@pytest.mark.parametrize("suffix", ["png", "tiff", "webp"])
def test_a_photo_is_turned_as_its_exif_says(suffix, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # a quarter turn clockwise
    Image.fromarray(np.array([[0, 50], [100, 150]], np.uint8)).save(
        path := tmp_path / f"a.{suffix}", exif=exif, lossless=True
    )
    assert decode(path, 2)[0].tolist() == [[100, 0], [150, 50]]


def test_missing_values_in_floats_are_black(tmp_path):
    Image.fromarray(np.array([[np.nan, 0.2], [np.inf, 1]], np.float32)).save(tmp_path / "a.tif")
    assert decode(tmp_path / "a.tif", 2)[0].tolist() == [[0, 51], [255, 255]]


@pytest.mark.skipif(not features.check("avif"), reason="this Pillow has no AVIF")
def test_avif_is_read(tmp_path):
    Image.new("RGB", (8, 8), (200, 30, 30)).save(tmp_path / "a.avif")
    assert decode(tmp_path / "a.avif", 8)[:, 0, 0].tolist() == pytest.approx([200, 30, 30], abs=4)


def test_postscript_under_an_image_name_is_not_run(tmp_path):
    Image.new("RGB", (8, 8)).save(tmp_path / "a.png", "EPS")
    with pytest.raises(ValueError, match="cannot identify"):
        decode(tmp_path / "a.png", 8)
