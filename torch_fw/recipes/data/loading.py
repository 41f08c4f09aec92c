"""Reads the data that a config names."""

from dataclasses import replace
from pathlib import Path

import torch

from ...cache import cache_folder
from ..config.schema import DataConfig
from ..storage import digest
from .cifar import is_for_downloads, read_cifar
from .class_folders import Labelled, read_splits, split_folders
from .framing import Framing
from .splits import Data, Split, channel_values, shuffled
from .text import read_passages


def load_data(config: DataConfig, framing: Framing | None = None) -> Data:
    """Return the splits, on the CPU. A `framing` takes the place of `config.image_size`."""
    config.require_root()
    if config.name == "digits":
        data = _digits()
    else:
        data = read_passages(config) if config.name == "text" else _images(config, framing)
    if not config.subset:
        return data
    splits = {
        name: split.select(shuffled(len(split))[: config.subset]) for name, split in data.splits.items()
    }
    return replace(data, splits=splits)


def _digits() -> Data:
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    digits = load_digits()
    images, labels = (
        torch.tensor(digits.images, dtype=torch.uint8)[:, None],
        torch.tensor(digits.target).long(),
    )
    whole = Split(images, labels, torch.tensor(0.0), torch.tensor(16.0))
    train, test = train_test_split(range(len(labels)), test_size=0.25, stratify=digits.target, random_state=0)
    splits = {"train": whole.select(torch.tensor(train)), "test": whole.select(torch.tensor(test))}
    return Data(splits, 10, list("0123456789"), digest(images, labels))


def _images(config: DataConfig, framing: Framing | None) -> Data:
    found, names, notes = _find_images(config, framing)
    mean, std = channel_values(config.mean), channel_values(config.std)
    splits = {name: Split(each.images, each.labels, mean, std) for name, each in found.items()}
    return Data(splits, len(names), names, digest(names, [each.digest for each in found.values()]), notes)


def _find_images(
    config: DataConfig, framing: Framing | None
) -> tuple[dict[str, Labelled], list[str], list[str]]:
    root = cache_folder() / "downloads"
    if config.root is not None:
        root = Path(config.root).expanduser().absolute()
        if not config.root or not root.is_dir():
            wrong = "is a file" if root.is_file() else "does not exist"
            raise ValueError(f"data.root: the folder {config.root!r} {wrong}")
        if (
            config.name != "folder"
            and not (root / "train").is_dir()
            and (root / config.name / "train").is_dir()
        ):
            root /= config.name
        if config.name == "folder" or split_folders(root) or not is_for_downloads(root):
            return read_splits(root, framing or config.image_size, with_validation=config.validation == 0)
    if framing is None and config.image_size != 32:
        raise ValueError(f"data.image_size must be 32 for torchvision's CIFAR, got {config.image_size}")
    return *read_cifar(config.name, root, framing), []
