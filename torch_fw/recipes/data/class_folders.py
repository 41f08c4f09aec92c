"""Reads ROOT/{train,test}/CLASS/* into uint8 tensors, decoding each image once."""

from __future__ import annotations

import os
import unicodedata
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..storage import cached, digest

_SUFFIXES = (".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")


def read_class_folders(root: Path, size: int) -> tuple[list[Tensor], int]:
    """Return train images, train labels, test images and test labels, and the number of classes."""
    train, test = _list_classes(root / "train"), _list_classes(root / "test")
    for own, other, where in ((train, test, "train but not in test"), (test, train, "test but not in train")):
        if only := sorted(own.keys() - other.keys()):
            raise ValueError(f"{root}: the class {', '.join(map(repr, only))} is in {where}")
    return [*_read(train, size), *_read(test, size)], len(train)


def _visible(name: str) -> bool:
    return not name.startswith(".") and name not in ("__MACOSX", "@eaDir")


def _list_classes(split: Path) -> dict[str, list[str]]:
    if not split.is_dir():
        raise ValueError(f"the data folder {split} does not exist")
    classes = {}
    for folder in split.iterdir():
        if folder.is_dir() and _visible(folder.name):
            files = []
            for parent, folders, names in os.walk(folder):
                folders[:] = filter(_visible, folders)
                files += [
                    os.path.join(parent, n) for n in names if _visible(n) and n.lower().endswith(_SUFFIXES)
                ]
            if not files:
                raise ValueError(f"the class folder {folder} holds no image ({', '.join(_SUFFIXES)})")
            classes[unicodedata.normalize("NFC", folder.name)] = sorted(files)  # macOS decomposes accents
    if len(classes) < 2:
        raise ValueError(
            f"{split} must hold a folder for each of two or more classes, found {sorted(classes)}"
        )
    return dict(sorted(classes.items()))


def _read(classes: dict[str, list[str]], size: int) -> tuple[Tensor, Tensor]:
    paths = [path for files in classes.values() for path in files]
    labels = torch.tensor([label for label, files in enumerate(classes.values()) for _ in files])

    def decode_all() -> Tensor:
        images = np.empty((len(paths), 3, size, size), np.uint8)
        for image, path in zip(images, paths, strict=True):
            image[...] = _decode(path, size).transpose(2, 0, 1)
        return torch.from_numpy(images)

    stamps = [(path, status.st_size, status.st_mtime_ns) for path in paths for status in [os.stat(path)]]
    return cached(f"images-{digest(size, stamps)}", decode_all), labels


def _decode(path: str, size: int) -> np.ndarray:
    try:
        with Image.open(path) as opened:
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip rather than scale
                image = Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
            if image.mode == "P":
                image = image.convert("RGBA")
            image = image.convert("RGB")
            return np.asarray(image if image.size == (size, size) else ImageOps.fit(image, (size, size)))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path}: {error}") from None
