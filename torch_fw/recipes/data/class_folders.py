"""Reads images in a folder for each class, with or without folders for the splits above those."""

import hashlib
import os
import re
import sys
import time
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..storage import digest
from .files import files_below, files_in, some_of, subfolders, visible
from .framing import Framing
from .images import decode as _decode
from .images import image_suffixes, only_images, warn_left_out
from .originals import Originals
from .rows import RowFile, cached_rows
from .splits import shuffled

_SPELLINGS = {
    "train": "train(ing)?",
    "validation": "val(id(ation|ate)?)?|dev|eval(uation)?",
    "test": "test(ing)?",
}
_TEST_SHARE = 0.2


class Labelled(NamedTuple):
    images: Tensor | RowFile | Originals
    labels: Tensor
    digest: str


class _Class(NamedTuple):
    folder: Path
    #: Relative paths, joined by zeros: a list of half a million strings would outweigh the model.
    joined: str

    def paths(self) -> Iterator[str]:
        return (os.path.join(self.folder, name) for name in self.joined.split("\0"))

    def count_images(self) -> int:
        return self.joined.count("\0") + 1


def read_splits(
    root: Path, size: int | Framing, with_validation: bool
) -> tuple[dict[str, Labelled], list[str], list[str]]:
    """Return the splits, of which "train" and "test" always exist, the classes' names, and notes."""
    while not split_folders(root) and len(inside := subfolders(root)) == 1 and subfolders(inside[0]):
        if root.resolve().is_relative_to(inside[0].resolve()):
            break
        root = inside[0]  # an archive's own folder
    folders, notes = split_folders(root) or {"train": root}, []
    if "train" not in folders:
        raise ValueError(f"{root} has no train folder with class folders in it; found {found_in(root)}")
    if "test" not in folders and "validation" in folders:
        folders["test"] = folders.pop("validation")
        notes.append(f"{folders['test'].name}/ serves as the test split")
    if not with_validation:
        folders.pop("validation", None)
    if folders["train"] != root and (
        unused := [f.name for f in subfolders(root) if f not in folders.values()]
    ):
        notes.append(f"Not used: {some_of([f'{name}/' for name in unused])}")

    listed = _list_splits(root, folders)
    splits = {name: _read(classes, size) for name, classes in listed.items()}
    if "test" not in splits:
        splits = _with_test_split(splits["train"])
        notes.append(
            f"There is no test folder, so {len(splits['test'].labels):,} images, {_TEST_SHARE:.0%} of each "
            "class, are held out as the test split: the same ones in every run"
        )
    return splits, list(listed["train"]), notes


def split_folders(root: Path) -> dict[str, Path]:
    """Find the splits by their usual names. A folder without folders in it may be a class called "train"."""
    found: dict[str, Path] = {}
    for split, spelling in _SPELLINGS.items():
        word = rf"(?<![a-z])({spelling})(set|data|images)?(?![a-z])"
        matches = [
            each for each in subfolders(root) if re.search(word, each.name.lower()) and subfolders(each)
        ]
        matches = [each for each in matches if each.name == split] or matches
        if len(matches) > 1:
            raise ValueError(
                f"{root}: {some_of([each.name for each in matches])} all look like the {split} split"
            )
        if matches and matches[0] not in found.values():
            found[split] = matches[0]
    return found


def found_in(folder: Path) -> str:
    return some_of(
        [each.name + "/" * each.is_dir() for each in sorted(folder.iterdir()) if visible(each.name)]
    )


def _list_splits(root: Path, folders: dict[str, Path]) -> dict[str, dict[str, _Class]]:
    skipped: Counter[str] = Counter()
    listed = {name: _list_classes(folder, skipped) for name, folder in folders.items()}
    for name in listed.keys() - {"train"}:
        for own, other in (("train", name), (name, "train")):
            if only := sorted(listed[own].keys() - listed[other].keys()):
                where = f"{folders[own].name} but not in {folders[other].name}"
                raise ValueError(f"{root}: the class {some_of(list(map(repr, only)))} is in {where}")
    warn_left_out(root, skipped)
    return listed


def _list_classes(split: Path, skipped: Counter[str]) -> dict[str, _Class]:
    classes = {}
    for folder in subfolders(split):
        images = only_images(folder, files_below(folder), skipped)
        label = unicodedata.normalize("NFC", folder.name)  # macOS decomposes accents
        classes[label] = _Class(folder, "\0".join(images))
    if len(classes) < 2:
        raise ValueError(
            f"{split} must hold a folder for each of two or more classes; found {found_in(split)}"
        )
    loose = [name for name in files_in(split) if name.lower().endswith(image_suffixes())]
    skipped.update("images outside the class folders" for _ in loose)
    return dict(sorted(classes.items()))


def _read(classes: dict[str, _Class], size: int | Framing) -> Labelled:
    counts = [each.count_images() for each in classes.values()]
    images, content = _originals(classes, size) if isinstance(size, Framing) else _decoded(classes, size)
    return Labelled(images, torch.repeat_interleave(torch.tensor(counts)), digest(content, counts))


def _originals(classes: dict[str, _Class], framing: Framing) -> tuple[Originals, str]:
    paths, content = [path for each in classes.values() for path in each.paths()], hashlib.sha256()
    for path in paths:
        with open(path, "rb") as file:
            while block := file.read(1 << 20):
                content.update(block)
    return Originals(paths, framing, torch.arange(len(paths))), content.hexdigest()


def _decoded(classes: dict[str, _Class], size: int) -> tuple[Tensor | RowFile, str]:
    count = sum(each.count_images() for each in classes.values())
    stamps = hashlib.sha256()
    for each in classes.values():
        for path in each.paths():
            status = os.stat(path)
            stamps.update(ascii((path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())

    def decode_all() -> Iterator[np.ndarray]:
        said = time.monotonic()
        for done, path in enumerate(path for each in classes.values() for path in each.paths()):
            yield _decode(path, size)[None]
            if time.monotonic() > said + 10:
                said = time.monotonic()
                print(f"Decoded {done + 1:,} of {count:,} images", file=sys.stderr, flush=True)

    return cached_rows(f"images-{digest(size, stamps.hexdigest())}", decode_all)


def _with_test_split(whole: Labelled) -> dict[str, Labelled]:
    held = torch.zeros(len(whole.labels), dtype=torch.bool)
    for members in torch.arange(len(held)).split(whole.labels.bincount().tolist()):
        count = min(max(1, round(_TEST_SHARE * len(members))), len(members) - 1)
        held[members[shuffled(len(members))[:count]]] = True
    if not held.any():
        raise ValueError("every class has a single image, which leaves none to test on")
    return {
        name: Labelled(whole.images[chosen], whole.labels[chosen], whole.digest)
        for name, chosen in (("train", ~held), ("test", held))
    }
