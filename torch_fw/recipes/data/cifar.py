"""CIFAR through torchvision, downloaded once however many jobs want it."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from .. import storage
from .class_folders import Labelled
from .files import visible
from .framing import Framing
from .originals import Originals

_ARCHIVES = {"cifar10": "cifar-10-python.tar.gz", "cifar100": "cifar-100-python.tar.gz"}


def is_for_downloads(root: Path) -> bool:
    """Tell whether the folder is empty, or holds torchvision's files for either set."""
    names = [each.name for each in root.iterdir() if visible(each.name)]
    return not names or any(
        name.startswith(("cifar-10-batches-py", "cifar-100-python", "cifar-10-python")) for name in names
    )


def read_cifar(
    name: str, root: Path, framing: Framing | None = None
) -> tuple[dict[str, Labelled], list[str]]:
    """Return the train and test splits, and the names of the classes."""
    try:
        sets = _fetch(name, root)
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{name} is not in {root} and could not be downloaded ({error}); set data.root to a "
            "folder with torchvision's files, or with train/CLASS and test/CLASS folders"
        ) from None
    splits = {}
    for split, each in zip(("train", "test"), sets, strict=True):
        images, labels = (
            torch.from_numpy(each.data).permute(0, 3, 1, 2).contiguous(),
            torch.tensor(each.targets),
        )
        stored = images if framing is None else Originals(images, framing, torch.arange(len(images)))
        splits[split] = Labelled(stored, labels, storage.digest(images, labels))
    return splits, list(map(str, sets[0].classes))


def _fetch(name: str, root: Path) -> list[Any]:
    from torchvision import datasets

    kind = getattr(datasets, name.upper())

    def read() -> list[Any]:
        return [kind(str(root), train=train, download=False) for train in (True, False)]

    with suppress(RuntimeError):  # torchvision's word for files that are absent or damaged
        return read()
    root.mkdir(parents=True, exist_ok=True)
    with storage.locked(root / f".{name}.lock"):
        with suppress(RuntimeError):
            return read()
        # torchvision unpacks in place. Moving whole files in is safe even where there are no locks.
        with tempfile.TemporaryDirectory(dir=root, prefix=".download-") as private:
            with suppress(FileNotFoundError):
                shutil.copy(root / _ARCHIVES[name], private)
            kind(private, train=True, download=True)
            for file in Path(private).glob("*/*"):
                (root / file.parent.name).mkdir(exist_ok=True)
                file.replace(root / file.parent.name / file.name)
    return read()
